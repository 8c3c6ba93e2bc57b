"""A prepared A, kept between calls while A has the values that it was made from."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_scsa._base.holds import holds
from torch_scsa.nn._prepared import Prepared
from torch_scsa.operators import Operator

_UNSEEN = (
    "A was overwritten through .data, which a layer on CUDA cannot follow; write to it under "
    "torch.no_grad(), or assign layer.A"
)


def tensors_of(A: Tensor | Operator) -> list[Tensor]:
    """The data that A holds."""
    return [A] if isinstance(A, Tensor) else [*A.parameters(), *A.buffers()]


def is_transformed(tensor: Tensor) -> bool:
    """Whether it carries a batch or a derivative of `torch.func` or of forward mode."""
    wrapped = torch._C._functorch.is_functorch_wrapped_tensor(tensor)
    return wrapped or unpack_dual(tensor).tangent is not None


def _parts(A: Tensor | Operator) -> list[Any]:
    return [] if isinstance(A, Tensor) else list(A.modules())


def _stamp(tensor: Tensor) -> tuple[int, int]:
    return tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version


def _leaves(record: Any) -> list[Tensor]:
    if isinstance(record, tuple):
        return [leaf for field in record for leaf in _leaves(field)]
    return [record] if isinstance(record, Tensor) else []


def _filled(record: Any, leaves: list[Tensor]) -> Any:
    """`record` with its tensors taken from the front of `leaves`."""
    if isinstance(record, tuple):
        return type(record)(*[_filled(field, leaves) for field in record])
    return leaves.pop(0) if isinstance(record, Tensor) else record


class Kept:
    """`prepared`, with a copy of the values that it was made from."""

    def __init__(self, A: Tensor | Operator, prepared: Prepared, dtype: torch.dtype) -> None:
        # `torch.cond` takes no two tensors that share memory.
        self.prepared: Prepared = _filled(prepared, [leaf.clone() for leaf in _leaves(prepared)])
        self._dtype, self._parts = dtype, _parts(A)
        # While these are held, no other tensor can come to have their addresses.
        self._sources = [tensor.detach() for tensor in tensors_of(A)]
        self._stamps = [_stamp(tensor) for tensor in tensors_of(A)]
        self._copies = [tensor.clone() for tensor in self._sources]

    def fits(self, A: Tensor | Operator, dtype: torch.dtype, device: torch.device) -> bool:
        """Whether A and the call differ from those that were prepared in values at most."""
        parts, data = _parts(A), tensors_of(A)
        return (
            (dtype, device) == (self._dtype, self.prepared.scale.device)
            and (len(parts), len(data)) == (len(self._parts), len(self._copies))
            and all(now is then for now, then in zip(parts, self._parts, strict=True))
            and all(
                (now.shape, now.dtype, now.device) == (then.shape, then.dtype, then.device)
                for now, then in zip(data, self._copies, strict=True)
            )
        )

    def is_current(self, A: Tensor | Operator) -> bool:
        """Whether an A that fits has the same values. Only a write through `.data` needs them."""
        stamps = [_stamp(tensor) for tensor in tensors_of(A)]
        return stamps == self._stamps and holds(self._equal(A), _UNSEEN)

    def or_else(self, A: Tensor, prepare: Callable[[], Prepared]) -> Prepared:
        """In a traced graph, which sees no addresses or versions: branch on the values."""

        def copied(prepared: Prepared) -> tuple[Tensor, ...]:
            # The branches must agree in shapes and strides, and return none of their inputs.
            pairs = zip(_leaves(prepared), _leaves(self.prepared), strict=True)
            return tuple([leaf.flatten().clone().view(like.shape) for leaf, like in pairs])

        leaves = torch.cond(
            self._equal(A), lambda: copied(self.prepared), lambda: copied(prepare()), ()
        )
        prepared: Prepared = _filled(self.prepared, list(leaves))
        return prepared

    def _equal(self, A: Tensor | Operator) -> Tensor:
        equal = self.prepared.scale.new_ones((), dtype=torch.bool)
        for now, then in zip(tensors_of(A), self._copies, strict=True):
            equal = equal & (now == then).all()
        return equal
