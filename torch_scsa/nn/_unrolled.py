"""What the fixed-depth layers share: a graph with no read on the host, around their iterations."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_scsa._base.checks import check_groups
from torch_scsa._base.layout import Layout
from torch_scsa._base.rows import changed, largest, power_of_two, weigh, zero_nonfinite
from torch_scsa._base.tensors import full_precision, is_compiling, is_traced, working_dtype
from torch_scsa.engine._input import Settings, check_objective, weights_by_entry
from torch_scsa.engine._pair import check_pair, check_sensing
from torch_scsa.engine._recompute import recomputed
from torch_scsa.nn._configured import keep
from torch_scsa.nn._kept import Kept, is_transformed, tensors_of
from torch_scsa.nn._layer import Layer
from torch_scsa.nn._prepared import Prepared, measurements, prepare, prepare_weighted, reweighted
from torch_scsa.objective._groups import Groups
from torch_scsa.objective._objective import Objective
from torch_scsa.operators import Operator, check_adjoint

Result = TypeVar("Result")
_Self = TypeVar("_Self", bound="Unrolled")
_CACHES = ("_kept", "_compiled_call_impl")
# `torch.cond` is a prototype, and changes between releases. Older ones prepare A in the graph.
_CAN_BRANCH = torch.__version__ >= "2.13"


class Batch(NamedTuple):
    """B samples with their settings. With `joint`, a sample is `signals` signals laid end to end.

    Attributes:
        b: w∘b, `(B, n)`, divided per sample by `unit`.
        rows: How many measurements each signal has, `(K, 1)`, if not all.
    """

    prepared: Prepared
    b: Tensor
    unit: Tensor
    layout: Layout
    settings: Settings
    objective: Objective
    signals: int
    rows: Tensor | None


def _after_load(layer: "Unrolled", incompatible_keys: Any) -> None:
    layer._refresh()


class Unrolled(Layer):
    """A layer of fixed depth. Subclasses give `_iterates`, and call `_unroll` when built.

    An A that is trained is prepared inside every call. Any other is prepared ahead, and again
    whenever its values have changed.
    """

    _factor: bool
    _depth = 0
    _kept: Kept | None = None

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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _CACHES}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of format 1 hold a cache under these names.
        state = {name: v for name, v in state.items() if name not in ("_frame", "_frame_key")}
        super().__setstate__(state)
        self._refresh()

    def _iterates(self, batch: Batch) -> list[Tensor]:
        raise NotImplementedError

    def _stage(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Run one stage, to be computed again in the backward pass if that was asked for."""
        return recomputed(function, *arguments) if self._checkpointed else function(*arguments)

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
        self._kept = None
        if self._depth and self._tight_frame() is None and self._is_worth_keeping():
            device = self.A.device if isinstance(self.A, Tensor) else self.A._device
            self._prepared_for(self.A, working_dtype(self.A.dtype or torch.float32), device)

    def _prepared_for(
        self, A: Tensor | Operator, dtype: torch.dtype, device: torch.device
    ) -> Prepared:
        def anew() -> Prepared:
            return prepare(A, dtype, device, self._factor)

        if not self._is_worth_keeping():
            return anew()
        kept = self._kept if self._kept is not None and self._kept.fits(A, dtype, device) else None
        if is_compiling():
            # Not every operator's code can be traced inside a branch.
            if _CAN_BRANCH and kept is not None and isinstance(A, Tensor):
                return kept.or_else(A, anew)
            return anew()
        if any(map(is_transformed, tensors_of(A))):
            return anew()
        if kept is not None and kept.is_current(A):
            return kept.prepared
        if is_traced():
            return anew()
        with torch.inference_mode(False), torch.no_grad(), full_precision(device):
            self._kept = kept = Kept(A, anew(), dtype)
        return kept.prepared

    def _apply(self: _Self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Self:
        def kinds() -> list[tuple[torch.dtype, torch.device]]:
            held = isinstance(self.A, Tensor | Operator)
            return [(t.dtype, t.device) for t in tensors_of(self.A)] if held else []

        before = kinds()
        super()._apply(fn, recurse)
        if before != kinds():
            self._refresh()
        return self

    def _run(self, b: Any, call: dict[str, Any], every_stage: bool) -> Tensor:
        settings = self._checked_settings_for(call)
        A, rows, single = check_pair(self.A, b)
        weights = single.per_measurement(settings.row_weights, "row_weights")
        layout, signals = (single.joined(), single.batch[-1]) if settings.joint else (single, 1)
        objective, m = self._objective(settings, single), math.prod(single.in_shape)
        by_entry = weights_by_entry(settings.weights, objective.groups, single.in_shape)
        settings = changed(settings, weights=by_entry)
        with full_precision(layout.device):
            rows = weigh(rows, weights).reshape(layout.size, signals * rows.shape[-1])
            prepared, weights = self._weighted(A, single, weights, settings.row_weights)
            if settings.joint:
                prepared = prepared.joined(signals, m)
                objective = objective.grouped(objective.groups.joined(signals, m, layout.device))
            rows, finite = zero_nonfinite(rows)
            unit = power_of_two(largest(rows))
            count = None if weights is None else measurements(weights)
            iterates = self._iterates(
                Batch(prepared, rows / unit, unit, layout, settings, objective, signals, count)
            )
            x = torch.stack(iterates) if every_stage else iterates[-1]
            return layout.signals(torch.where(finite, x * unit / prepared.scale, math.nan))

    def _objective(self, settings: Settings, layout: Layout) -> Objective:
        """`check_objective` without reading the labels, which were numbered when set."""
        objective = check_objective(changed(settings, groups=None), layout)
        if settings.groups is None:
            return objective
        if settings.groups.shape != layout.in_shape:
            check_groups(settings.groups, layout.in_shape)
        numbers = settings.groups.flatten().to(layout.device)
        return objective.grouped(Groups(numbers, self._group_count))

    def _weighted(
        self, A: Tensor | Operator, layout: Layout, weights: Tensor | None, given: Any
    ) -> tuple[Prepared, Tensor | None]:
        """w∘A, and w with one row for each of its matrices."""
        if weights is None or layout.size == 0:
            return self._prepared_for(A, layout.dtype, layout.device).take(layout.matrices(A)), None
        stacked = isinstance(A, Tensor) and A.ndim > 2
        if not stacked and not (isinstance(given, Tensor) and given.ndim > len(layout.out_shape)):
            weights = weights[:1]
        if isinstance(A, Tensor):
            matrix = A.flatten(0, -3)[layout.matrices(A)] if stacked else A
            return prepare_weighted(matrix, weights, layout.dtype, self._factor), weights
        base = self._prepared_for(A, layout.dtype, layout.device)
        return reweighted(base, weights, math.prod(layout.in_shape), layout.dtype), weights

    def iterates(self, b: Any, **settings: Any) -> Tensor:
        """x after each stage or layer, `(depth, ..., m)`, for deep supervision."""
        if not self._depth:
            raise ValueError("exact mode has no fixed stages; pass stages and iters to SCSAFIT")
        return self._run(b, settings, every_stage=True)
