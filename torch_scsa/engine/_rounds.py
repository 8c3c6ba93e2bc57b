"""Work on some of a problem's samples, once or in rounds. Schedules are made of these."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_scsa._base.rows import put, take
from torch_scsa.engine._loop import State
from torch_scsa.engine._problem import Problem


def _chosen(chosen: Tensor, problem: Problem, state: State) -> Tensor:
    able: Tensor = state.n_iter <= problem.runner.max_iter
    return (chosen & able)[:, 0].nonzero()[:, 0]


def _on_rows(
    index: Tensor, work: Callable[..., State], problem: Problem, state: State, *extra: Any
) -> State:
    if len(index) == len(problem.b):
        return work(problem, state, *extra)
    return put(state, (index, work(problem.take(index), take(state, index), *take(extra, index))))


def on_subset(
    chosen: Tensor, work: Callable[..., State], problem: Problem, state: State, *extra: Any
) -> State:
    """`work(problem, state, *extra)` on the chosen samples that have iterations left."""
    index = _chosen(chosen, problem, state)
    return _on_rows(index, work, problem, state, *extra) if len(index) else state


def in_rounds(
    going: Callable[..., Tensor],
    work: Callable[..., State],
    problem: Problem,
    state: State,
    *extra: Any,
    most: int,
) -> State:
    """Repeat `on_subset` on the samples for which `going(problem, state, *extra)` holds."""
    for _ in range(most):
        if not len(index := _chosen(going(problem, state, *extra), problem, state)):
            break
        state = _on_rows(index, work, problem, state, *extra)
    return state


def unfinished(problem: Problem, state: Any, *extra: Any) -> Tensor:
    """The usual `going`: the samples that are not `done`."""
    done: Tensor = state.done
    return ~done
