"""What the unrolled layers share: a graph with no branch on a value, around their stages."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_scsa.engine._driver import calibrated, run_fixed
from torch_scsa.engine._input import Input
from torch_scsa.engine._loop import repeat, unroll
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._sensing import Sensing
from torch_scsa.linear._traced import joined, prepare_weighted, reweighted
from torch_scsa.nn._fixed import Fixed, _after_load

# Earlier pickles name the hook under this module.
__all__ = ["Stages", "Unrolled", "_after_load"]

# The step from k and a state to the state after stage k, and the first state. A state has an x.
Stages = tuple[Callable[[int, Any], Any], Any]


class Unrolled(Fixed):
    """A layer of learnable stages. Subclasses give `_stages`, and call `_unroll` when built."""

    def _unroll(self, depth: int, checkpointed: bool) -> None:
        self._checkpointed = checkpointed
        self._fix(depth)

    def _stages(self, problem: Problem) -> Stages:
        raise NotImplementedError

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
