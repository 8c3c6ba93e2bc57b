"""A prepared A, kept between calls while A has the values that it was made from."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torch_scsa._base.holds import holds
from torch_scsa._base.private import is_func_wrapped, version
from torch_scsa._base.tensors import is_traced
from torch_scsa.linear._sensing import Sensing
from torch_scsa.linear._traced import assemble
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


def _leaves(record: Any) -> list[Tensor]:
    if isinstance(record, tuple):
        return [leaf for field in record for leaf in _leaves(field)]
    return [record] if isinstance(record, Tensor) else []


def _filled(record: Any, leaves: list[Tensor]) -> Any:
    """`record` with its tensors taken from the front of `leaves`."""
    if isinstance(record, tuple):
        return type(record)(*[_filled(field, leaves) for field in record])
    return leaves.pop(0) if isinstance(record, Tensor) else record


def _tensors(A: Sensing) -> list[Tensor]:
    """All the tensors of a matrix from `prepare_traced`."""
    return _leaves((A.map, A.scale, A.squared_norm, A.resolvents))


def _with_tensors(A: Sensing, tensors: list[Tensor]) -> Sensing:
    """The inverse of `_tensors`."""
    fields = (A.map, A.scale, A.squared_norm, A.resolvents)
    linear, scale, squared_norm, resolvents = [_filled(field, tensors) for field in fields]
    return assemble(linear, scale, (A.n, A.m), A.dtype, squared_norm, resolvents)


class Kept:
    """`sensing`, with a copy of the values that it was made from.

    A solve asks `is_equal`, which waits for the device. A layer of fixed depth must not wait, so
    it passes `fixed_depth` and asks `is_current`, or in a traced graph calls `or_else`.
    """

    def __init__(self, sensing: Sensing, source: Source, fixed_depth: bool = False) -> None:
        if fixed_depth and sensing.is_matrix:
            # `torch.cond` takes no two tensors that share memory.
            sensing = _with_tensors(sensing, [tensor.clone() for tensor in _tensors(sensing)])
        self.sensing = sensing
        self._source = source._replace(values=[value.detach().clone() for value in source.values])
        stamped = source.values if fixed_depth else []
        self._stamps = [_stamp(value) for value in stamped]
        # While these are held, no other tensor can come to have their addresses.
        self._stamped = [value.detach() for value in stamped]

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a deep copy holds None in its place."""
        return type(None), ()

    def fits(self, source: Source) -> bool:
        """Whether `source` differs from the one that was prepared in values at most."""
        old = self._source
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
        return all(map(_equal_on_host, source.values, self._source.values))

    def is_current(self, source: Source) -> bool:
        """The same by addresses and versions. Only a write through `.data` needs the values."""
        stamps = [_stamp(value) for value in source.values]
        return stamps == self._stamps and holds(self._equal(source), _UNSEEN)

    def or_else(self, source: Source, prepare: Callable[[], Sensing]) -> Sensing:
        """For a matrix in a traced graph, which sees no addresses: branch on the values."""

        def copied(sensing: Sensing) -> tuple[Tensor, ...]:
            # The branches must agree in shapes and strides, and return none of their inputs.
            pairs = zip(_tensors(sensing), _tensors(self.sensing), strict=True)
            return tuple([tensor.flatten().clone().view(like.shape) for tensor, like in pairs])

        tensors = torch.cond(
            self._equal(source), lambda: copied(self.sensing), lambda: copied(prepare()), ()
        )
        return _with_tensors(self.sensing, list(tensors))

    def _equal(self, source: Source) -> Tensor:
        equal = self.sensing.scale.new_ones((), dtype=torch.bool)
        for now, then in zip(source.values, self._source.values, strict=True):
            equal = equal & (now == then).all()
        return equal
