"""What the fixed-depth layers share: a graph with no read on the host, around their iterations."""

import math
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torch_scsa._tensors import no_autocast, working_dtype
from torch_scsa.nn._layer import Layer
from torch_scsa.nn._prepared import Prepared, prepare
from torch_scsa.operators import Operator, check_adjoint
from torch_scsa.solvers.batch import Layout, check_pair, largest, power_of_two, zero_nonfinite

Result = TypeVar("Result")
_Self = TypeVar("_Self", bound="Unrolled")
_CACHES = ("_ahead", "_ahead_key", "_compiled_call_impl")


class Batch(NamedTuple):
    """b as `(B, n)`, divided per sample by `unit`."""

    prepared: Prepared
    b: Tensor
    unit: Tensor
    layout: Layout


def _after_load(layer: "Unrolled", incompatible_keys: Any) -> None:
    layer._refresh()


class Unrolled(Layer):
    """A layer of fixed depth. Subclasses give `_iterates`, and call `_unroll` when built.

    An A that may change is prepared inside every `forward`, because a compiled graph could not
    tell whether it has. Any other A is prepared ahead.
    """

    _factor: bool
    _depth = 0
    _ahead: Prepared | None = None
    _ahead_key: tuple[Any, ...] = ()

    def _unroll(self, depth: int, checkpointed: bool) -> None:
        self._depth, self._checkpointed = depth, checkpointed
        if isinstance(self.A, Operator) and not self.A.trusted:
            check_adjoint(self.A)
        if isinstance(self.A, Tensor):
            self.to(self.A.device)
        self.register_load_state_dict_post_hook(_after_load)  # type: ignore[no-untyped-call]
        self._refresh()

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
        if self._checkpointed and torch.is_grad_enabled():
            result: Result = checkpoint(
                function, *arguments, use_reentrant=False, preserve_rng_state=False
            )
            return result
        return function(*arguments)

    def _data(self) -> list[Tensor]:
        if isinstance(self.A, Tensor):
            return [self.A]
        return list(chain(self.A.parameters(), self.A.buffers()))

    def _may_change(self) -> bool:
        # Code that is not ours may read values that are no part of the layer.
        if not isinstance(self.A, Tensor) and not getattr(self.A, "trusted", False):
            return True
        return any(t.requires_grad or isinstance(t, nn.Parameter) for t in self._data())

    def _refresh(self) -> None:
        self._ahead, self._ahead_key = None, ()
        if self._depth and self.transform is None and not self._may_change():
            device = self.A.device if isinstance(self.A, Tensor) else self.A._device
            self._remember(self.A, working_dtype(self.A.dtype or torch.float32), device)

    def _remember(self, A: Tensor | Operator, dtype: torch.dtype, device: torch.device) -> Prepared:
        versions = [(id(t), 0 if t.is_inference() else t._version) for t in self._data()]
        key = (dtype, device, id(self.A), *versions)
        if self._ahead is None or key != self._ahead_key:
            with torch.inference_mode(False), torch.no_grad(), no_autocast(device):
                self._ahead, self._ahead_key = prepare(A, dtype, device, self._factor), key
        return self._ahead

    def _prepared_for(self, A: Tensor | Operator, layout: Layout) -> Prepared:
        wanted = layout.dtype, layout.device
        if self._may_change():
            return prepare(A, *wanted, self._factor)
        if torch.compiler.is_compiling():
            if self._ahead is not None and self._ahead_key[:2] == wanted:
                return self._ahead
            return prepare(A, *wanted, self._factor)
        return self._remember(A, *wanted)

    def _apply(self: _Self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Self:
        before = [(t.dtype, t.device) for t in self._data()]
        super()._apply(fn, recurse)
        if before != [(t.dtype, t.device) for t in self._data()]:
            self._refresh()
        return self

    def _run(self, b: Any, every_stage: bool) -> Tensor:
        A, rows, layout = check_pair(self.A, b)
        with no_autocast(layout.device):
            prepared = self._prepared_for(A, layout).take(layout.matrices(A))
            rows, finite = zero_nonfinite(rows)
            unit = power_of_two(largest(rows))
            iterates = self._iterates(Batch(prepared, rows / unit, unit, layout))
            x = torch.stack(iterates) if every_stage else iterates[-1]
            return layout.signals(torch.where(finite, x * unit / prepared.scale, math.nan))

    def iterates(self, b: Any) -> Tensor:
        """x after each stage or layer, `(depth, ..., m)`, for deep supervision."""
        if not self._depth:
            raise ValueError("exact mode has no fixed stages; pass stages and iters to SCSAFIT")
        return self._run(b, every_stage=True)
