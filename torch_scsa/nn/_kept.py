"""A prepared A, kept between calls while A has the values that it was made from."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torch_scsa._base.holds import holds
from torch_scsa._base.private import is_func_wrapped, version
from torch_scsa._base.tensors import is_traced
from torch_scsa.linear._sensing import Sensing
from torch_scsa.operators import Operator

UNSEEN = (
    "A has changed where a layer cannot follow: in an exported program or a CUDA graph, or on CUDA "
    "through .data; export or capture again, or write to A under torch.no_grad()"
)


def tensors_of(A: Tensor | Operator) -> list[Tensor]:
    """The data that A holds."""
    return [A] if isinstance(A, Tensor) else [*A.parameters(), *A.buffers()]


def is_transformed(tensor: Tensor) -> bool:
    """Whether it carries a batch or a derivative of `torch.func` or of forward mode."""
    return is_func_wrapped(tensor) or unpack_dual(tensor).tangent is not None


class Source(NamedTuple):
    """All that a prepared A depends on.

    Attributes:
        call: The dtype and device of the call, and anything else that entered.
        parts: The objects that make up an operator. Their `id` would not do: it may be used again.
        values: Tensors that change whenever A does.
    """

    call: tuple[Any, ...]
    parts: list[Any]
    values: list[Tensor]


def parts_of(A: Any) -> list[Any]:
    """The `parts` of a `Source`."""
    return [] if isinstance(A, Tensor) else list(A.modules()) if isinstance(A, nn.Module) else [A]


def _stamp(tensor: Tensor) -> tuple[int, int]:
    return tensor.data_ptr(), version(tensor)


def _equal_on_host(a: Tensor, b: Tensor) -> bool:
    # NumPy compares several times faster, which shows in the solve of a single signal.
    if a.is_cpu and a.dtype in (torch.float32, torch.float64) and not is_traced():
        return np.array_equal(a.numpy(force=True), b.numpy(force=True))
    return torch.equal(a, b)


def are_equal(values: list[Tensor], copies: list[Tensor], like: Tensor) -> Tensor:
    """Whether two lists hold the same, as a tensor on the device of `like`."""
    equal = like.new_ones((), dtype=torch.bool)
    for now, then in zip(values, copies, strict=True):
        equal = equal & (now == then).all()
    return equal


class Kept:
    """`sensing`, with a copy of the values that it was made from.

    A solve asks `is_equal`, which waits for the device. A layer of fixed depth must not wait, so
    it passes `fixed_depth` and asks `is_current`.
    """

    def __init__(self, sensing: Sensing, source: Source, fixed_depth: bool = False) -> None:
        self.hold(sensing, source, fixed_depth)

    def hold(self, sensing: Sensing, source: Source, fixed_depth: bool) -> None:
        """Keep these in place of what was kept."""
        self.sensing = sensing
        self.source = source._replace(values=[value.detach().clone() for value in source.values])
        stamped = source.values if fixed_depth else []
        self._stamps = [_stamp(value) for value in stamped]
        # While these are held, no other tensor can come to have their addresses.
        self._stamped = [value.detach() for value in stamped]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a deep copy holds None in its place."""
        return type(None), ()

    def fits(self, source: Source) -> bool:
        """Whether `source` differs from the one that was prepared in values at most."""
        old = self.source
        return (
            source.call == old.call
            and (len(source.parts), len(source.values)) == (len(old.parts), len(old.values))
            and all(now is then for now, then in zip(source.parts, old.parts, strict=True))
            and all(
                (now.shape, now.dtype, now.device) == (then.shape, then.dtype, then.device)
                for now, then in zip(source.values, old.values, strict=True)
            )
        )

    def is_equal(self, source: Source) -> bool:
        """Whether a source that fits has the same values."""
        return all(map(_equal_on_host, source.values, self.source.values))

    def is_current(self, values: list[Tensor]) -> bool:
        """The same by addresses and versions. Only a write through `.data` needs the values."""
        if [_stamp(value) for value in values] != self._stamps:
            return False
        return holds(are_equal(values, self.source.values, self.sensing.scale), UNSEEN)
