"""A layer that can run at a fixed depth, and has A prepared ahead so that no call waits for it."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_scsa._base.onnx import is_for_onnx
from torch_scsa._base.private import constant_when_compiled, is_exporting
from torch_scsa._base.tensors import is_compiling, is_traced, working_dtype
from torch_scsa.engine._pair import check_sensing
from torch_scsa.linear._sensing import Sensing
from torch_scsa.linear._traced import prepare_traced
from torch_scsa.nn._followed import Builder, Followed, snapshot
from torch_scsa.nn._held import keep
from torch_scsa.nn._kept import Source, is_transformed, parts_of, tensors_of
from torch_scsa.nn._layer import Layer
from torch_scsa.operators import Operator, check_adjoint

_Self = TypeVar("_Self", bound="Fixed")
# Older compilers prepare A in the graph.
_CAN_FOLLOW = torch.__version__ >= "2.13"


def _after_load(layer: Fixed, incompatible_keys: Any) -> None:
    layer._refresh()


@constant_when_compiled
def _refreshed(layer: Fixed) -> bool:
    """A strict export runs this on the real layer, before it takes the prepared A as constants."""
    for kept in layer._kept.values():
        if isinstance(kept, Followed):
            kept.current(tensors_of(layer.A))
    return True


class Fixed(Layer):
    """A layer whose `_depth`, unless that is 0, was set by `_fix`.

    An A that is trained is prepared inside every call. Any other is prepared ahead, and again
    whenever its values have changed.
    """

    _factor: bool
    _depth = 0

    def _fix(self, depth: int) -> None:
        self._depth = depth
        self._settings_for({})
        if isinstance(self.A, Operator) and not self.A.trusted:
            check_adjoint(self.A)
        if isinstance(self.A, Tensor):
            self.to(self.A.device)
        self.register_load_state_dict_post_hook(_after_load)  # type: ignore[no-untyped-call]
        self._refresh()

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "A" or not self._depth:
            super().__setattr__(name, value)
            return
        # A call takes A as it finds it, so a new one is read as the constructor reads it.
        value = check_sensing(value)
        if isinstance(value, Tensor) != isinstance(getattr(self, name, value), Tensor):
            delattr(self, name)
            keep(self, name, value)
        else:
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._refresh()

    def _apply(self: _Self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Self:
        def kinds() -> list[tuple[torch.dtype, torch.device]]:
            held = isinstance(self.A, Tensor | Operator)
            return [(t.dtype, t.device) for t in tensors_of(self.A)] if held else []

        before = kinds()
        super()._apply(fn, recurse)
        if before != kinds():
            self._refresh()
        return self

    def _builder(self) -> Builder:
        return partial(prepare_traced, factor=self._factor)

    def _is_free(self, A: Operator) -> bool:
        """Whether preparing this operator takes no product."""
        return A.row_gain() is not None

    def _is_own(self) -> bool:
        """Whether A's tensors say all about it. Code that is not ours may read other values."""
        A = self.A
        return isinstance(A, Tensor) or (getattr(A, "trusted", False) and not self._is_free(A))

    def _is_trained(self) -> bool:
        return any(t.requires_grad or isinstance(t, nn.Parameter) for t in tensors_of(self.A))

    def _refresh(self) -> None:
        """Prepare A now, since a compiled call cannot keep what it prepares."""
        self._kept = {}
        if self._depth and self._tight_frame() is None and self._is_own():
            device = self.A.device if isinstance(self.A, Tensor) else self.A._device
            # After `to_empty`, A holds whatever the memory did until a state is loaded.
            if not self._is_trained() and all(
                t.is_meta or t.isfinite().all() for t in tensors_of(self.A)
            ):
                self._prepared_for(self.A, working_dtype(self.A.dtype or torch.float32), device)

    def _kept_for(self, source: Source) -> Followed | None:
        kept = self._kept.get(self._factor)
        return kept if isinstance(kept, Followed) and kept.fits(source) else None

    def _ahead(self, A: Tensor | Operator, source: Source) -> Sensing | None:
        """A as it was prepared outside the call, or None if the call has to prepare it."""
        if is_compiling() and not torch.compiler.is_dynamo_compiling():
            # ONNX has no factorisations, and no training.
            frozen = is_for_onnx() or not self._is_trained()
            return snapshot(self._builder(), A, source.call) if frozen else None
        if self._is_trained() or (is_compiling() and not _CAN_FOLLOW):
            return None
        if any(is_transformed(value) for value in source.values):
            return None
        exporting = is_compiling() and is_exporting() and _refreshed(self)
        kept = self._kept_for(source)
        if is_traced():
            if kept is None:
                return None
            if is_compiling():
                return kept.exported(A) if exporting else kept.compiled(A)
            return kept.sensing if kept.is_current(source.values) else None
        # The replicas of `nn.DataParallel` share what is kept, so it is replaced and not changed.
        if kept is None or not kept.is_current(source.values):
            kept = Followed(self._builder(), source)
            self._kept = {self._factor: kept}
        return kept.sensing

    def _prepared_for(
        self, A: Tensor | Operator, dtype: torch.dtype, device: torch.device
    ) -> Sensing:
        ahead = None
        if self._is_own():
            ahead = self._ahead(A, Source((dtype, device), parts_of(A), tensors_of(A)))
        return self._builder()(A, dtype, device) if ahead is None else ahead
