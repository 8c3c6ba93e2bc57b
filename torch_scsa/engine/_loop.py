"""The two loops that repeat a step: until each sample is done, and a fixed number of times."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import torch

from torch_scsa._base.modes import innermost, is_mapped
from torch_scsa._base.rows import changed, put, read, take, write
from torch_scsa._base.tensors import is_on_host
from torch_scsa.engine._fuse import Result, fused_call
from torch_scsa.engine._recompute import recomputed

# A named tuple whose tensors have one row per sample. Among them are `n_iter` and `done`, `(B, 1)`.
State = TypeVar("State", bound=Any)
Carry = TypeVar("Carry")
Function = TypeVar("Function", bound=Callable[..., Any])

# For some functions, a quicker form. That of a step is its whole loop, and is also given the budget
# and `every`.
Kernels = dict[Callable[..., Any], Callable[..., Any]]

# A run may overdraw a budget by this share, rather than wait to learn how much of it is left.
_SLACK = 0.01
# To carry this share of finished rows along takes less time than to copy the others.
_IDLE = 0.1


class Runner(NamedTuple):
    """How to run steps: the budget of each sample, compiled or not, and who is told."""

    max_iter: int
    fused: bool = False
    report: Callable[[int], None] | None = None
    kernels: Kernels | None = None

    def eager(self) -> "Runner":
        """The same runner, for steps that compiling would not repay."""
        return self._replace(fused=False) if self.fused else self

    def quickest(self, function: Function) -> Function:
        """The function's kernel if there is one, or else itself."""
        return cast(Function, (self.kernels or {}).get(function, function))

    def call(self, function: Callable[..., Result], A: Any, *records: Any) -> Result:
        """`function(A, *records)`, compiled if the runner is fused and has a batch to run."""
        fused = self.fused and len(records[0][0]) > 1
        return fused_call(function, A, *records) if fused else self.quickest(function)(A, *records)

    def run(
        self,
        step: Callable[..., State],
        A: Any,
        data: Any,
        state: State,
        every: int = 8,
        first: int = 0,
        holds_still: bool = False,
    ) -> State:
        """Repeat `state = step(A, data, state)` on the samples not `done`, within the budget.

        `data` is a named tuple of per-sample constants, and each step adds 1 to `n_iter` for
        every sample that is not done. The host looks at `done` after `first` steps, and then only
        after each `every`, so a step that must stop a sample on the spot holds it still itself. If
        it `holds_still`, no result depends on the looks, and the loop fits them to the device.
        """
        if len(state.done) == 0:
            return state
        if self.kernels is not None and step in self.kernels:
            return cast(State, self.kernels[step](A, data, state, self.max_iter, every))
        if is_mapped(state.done):
            return self._together(step, A, data, state)
        # On a CPU a look waits for nothing.
        if holds_still and is_on_host(state.done):
            every, first = 2, first // 2
        rows = torch.arange(len(state.done), device=state.done.device)
        # No sample has taken more than `spent` iterations.
        result, tick, spent = None, 0, self.max_iter
        for _ in range(self.max_iter + every + 1):
            if tick == 0 and 0 < first <= _SLACK * self.max_iter:
                leaving, left, spent = state.done, 0, self.max_iter - first
            elif spent < self.max_iter:
                leaving, left = state.done, int(state.done.sum())
                left = 0 if holds_still and left < _IDLE * len(rows) else left
            else:
                leaving = state.n_iter >= self.max_iter
                # A look forced by one sample's budget must not stop another: answers would then
                # depend on batch mates.
                if tick >= first and (tick - first) % every == 0:
                    leaving = leaving | state.done
                busiest = state.n_iter.masked_fill(leaving, 0).max()
                left, spent = read(leaving.sum(), busiest)
            staying = len(rows) - left
            if staying == 0:
                break
            # The compiler specialises on strides and aliases, so it gets fresh copies at first.
            if staying < len(rows) or (self.fused and tick == 0):
                order = leaving[:, 0].to(torch.uint8).argsort(stable=True)
                keep, gone = order[:staying], order[staying:]
                if result is None:
                    result = put(state)
                else:
                    write(result, rows[gone], take(state, gone))
                # It also specialises on a batch of one, so a lone sample runs twice.
                if self.fused and staying == 1:
                    keep = keep.repeat(2)
                rows, A, data, state = rows[keep], A.take(keep), take(data, keep), take(state, keep)
            if self.report:
                self.report(int(state.n_iter.max()))
            ahead = first - tick if tick < first else every - (tick - first) % every
            for _ in range(min(ahead, self.max_iter - spent)):
                state = self.call(step, A, data, state)
                tick, spent = tick + 1, spent + 1
        return state if result is None else write(result, rows, state)

    def _together(self, step: Callable[..., State], A: Any, data: Any, state: State) -> State:
        """Under `torch.vmap` no sample can be dropped, so all go on until the last is done."""
        for _ in range(self.max_iter):
            if innermost(state.done).all():
                break
            state = step(A, data, state)
        return state


class FixedRunner(Runner):
    """Runs every sample for `max_iter` steps, whether or not it is done, and reads nothing."""

    def run(
        self,
        step: Callable[..., State],
        A: Any,
        data: Any,
        state: State,
        every: int = 8,
        first: int = 0,
        holds_still: bool = False,
    ) -> State:
        # The last step alone decides who is done.
        return repeat(
            lambda _, now: step(A, data, changed(now, done=state.done)), state, self.max_iter
        )


def unroll(
    step: Callable[[int, Carry], Carry], state: Carry, length: int, checkpoint: bool = False
) -> list[Carry]:
    """The state after each `state = step(k, state)`, for k from 0 to `length` − 1.

    It reads nothing on the host, so it traces as one graph, and gradients go back through every
    step. With `checkpoint` the backward pass computes each step again from its state.
    """
    states = []
    for k in range(length):
        state = recomputed(step, k, state) if checkpoint else step(k, state)
        states.append(state)
    return states


def repeat(
    step: Callable[[int, Carry], Carry], state: Carry, length: int, checkpoint: bool = False
) -> Carry:
    """The last state of `unroll`, without keeping the earlier ones in memory."""
    for k in range(length):
        state = recomputed(step, k, state) if checkpoint else step(k, state)
    return state
