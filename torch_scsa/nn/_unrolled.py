"""What the fixed-depth layers share: a graph with no read on the host, around their iterations."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_scsa._base.tensors import full_precision, is_compiling, is_traced, working_dtype
from torch_scsa.engine._driver import calibrated, run_fixed
from torch_scsa.engine._input import Input
from torch_scsa.engine._loop import repeat, unroll
from torch_scsa.engine._pair import check_sensing
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._sensing import Sensing, reusable
from torch_scsa.linear._traced import joined, prepare_traced, prepare_weighted, reweighted
from torch_scsa.nn._configured import keep
from torch_scsa.nn._kept import Kept, Source, is_transformed, parts_of, tensors_of
from torch_scsa.nn._layer import Layer
from torch_scsa.operators import Operator, check_adjoint

_Self = TypeVar("_Self", bound="Unrolled")
# `torch.cond` is a prototype, and changes between releases. Older ones prepare A in the graph.
_CAN_BRANCH = torch.__version__ >= "2.13"


# The step from k and a state to the state after stage k, and the first state. A state has an x.
Stages = tuple[Callable[[int, Any], Any], Any]


def _after_load(layer: Unrolled, incompatible_keys: Any) -> None:
    layer._refresh()


class Unrolled(Layer):
    """A layer of fixed depth. Subclasses give `_stages`, and call `_unroll` when built.

    An A that is trained is prepared inside every call. Any other is prepared ahead, and again
    whenever its values have changed.
    """

    _factor: bool
    _depth = 0

    def _unroll(self, depth: int, checkpointed: bool) -> None:
        self._depth, self._checkpointed = depth, checkpointed
        self._settings_for({})
        if isinstance(self.A, Operator) and not self.A.trusted:
            check_adjoint(self.A)
        if isinstance(self.A, Tensor):
            self.to(self.A.device)
        self.register_load_state_dict_post_hook(_after_load)  # type: ignore[no-untyped-call]
        self._refresh()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "A" and self._depth:
            # A call takes A as it finds it, so a new one is read as the constructor reads it.
            value = check_sensing(value)
            if isinstance(value, Tensor) != isinstance(getattr(self, name, value), Tensor):
                delattr(self, name)
                keep(self, name, value)
                return
        super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._refresh()

    def _stages(self, problem: Problem) -> Stages:
        raise NotImplementedError

    def _is_worth_keeping(self) -> bool:
        A = self.A
        # Code that is not ours may read values that are no part of the layer.
        if not isinstance(A, Tensor) and not getattr(A, "trusted", False):
            return False
        if not isinstance(A, Tensor) and A.row_gain() is not None:
            return False
        return not any(t.requires_grad or isinstance(t, nn.Parameter) for t in tensors_of(A))

    def _refresh(self) -> None:
        """Prepare A now, since a compiled call cannot keep what it prepares."""
        self._kept = {}
        if self._depth and self._tight_frame() is None and self._is_worth_keeping():
            device = self.A.device if isinstance(self.A, Tensor) else self.A._device
            self._prepared_for(self.A, working_dtype(self.A.dtype or torch.float32), device)

    def _prepared_for(
        self, A: Tensor | Operator, dtype: torch.dtype, device: torch.device
    ) -> Sensing:
        def anew() -> Sensing:
            return prepare_traced(A, dtype, device, self._factor)

        # Not every operator's code can be traced inside a branch.
        branches = _CAN_BRANCH and isinstance(A, Tensor)
        if not self._is_worth_keeping() or (is_compiling() and not branches):
            return anew()
        source = Source((dtype, device), parts_of(A), tensors_of(A))
        kept = self._kept.get(self._factor)
        kept = kept if kept is not None and kept.fits(source) else None
        if is_compiling():
            return anew() if kept is None else kept.or_else(source, anew)
        if any(map(is_transformed, source.values)):
            return anew()
        if kept is not None and kept.is_current(source):
            return kept.sensing
        if is_traced():
            return anew()
        with reusable(), full_precision(device):
            kept = Kept(anew(), source, fixed_depth=True)
        self._kept = {self._factor: kept}
        return kept.sensing

    def _apply(self: _Self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Self:
        def kinds() -> list[tuple[torch.dtype, torch.device]]:
            held = isinstance(self.A, Tensor | Operator)
            return [(t.dtype, t.device) for t in tensors_of(self.A)] if held else []

        before = kinds()
        super()._apply(fn, recurse)
        if before != kinds():
            self._refresh()
        return self

    def _sensing(self, data: Input) -> Sensing:
        """w∘A, in the order of the samples."""
        if data.frame is not None:
            return calibrated(data)
        layout, weights = data.single, data.row_weights
        A = data.A if weights is None else data.own_matrices()
        if weights is None:
            sensing = self._prepared_for(A, layout.dtype, layout.device).take(layout.matrices(A))
        elif isinstance(A, Tensor):
            sensing = prepare_weighted(A, weights, layout.dtype, self._factor)
        else:
            sensing = reweighted(self._prepared_for(A, layout.dtype, layout.device), weights)
        return joined(sensing, layout.batch[-1]) if data.is_joint() else sensing

    def _run(self, b: Any, call: dict[str, Any], every_stage: bool) -> Tensor:
        def run(problem: Problem) -> Tensor:
            loop = (*self._stages(problem), self._depth, self._checkpointed)
            if every_stage:
                return torch.stack([state.x for state in unroll(*loop)])
            x: Tensor = repeat(*loop).x
            return x

        settings = self._settings_for(call)
        data = self._checked(self.A, b, settings)
        return run_fixed(run, data, settings, self._sensing, unit_columns=self._factor)

    def iterates(self, b: Any, **settings: Any) -> Tensor:
        """x after each stage or layer, `(depth, ..., m)`, for deep supervision."""
        if not self._depth:
            raise ValueError("exact mode has no fixed stages; pass stages and iters to SCSAFIT")
        return self._run(b, settings, every_stage=True)
