"""An operator from a linear torch callable."""

import math
from itertools import chain

import torch
from torch import Tensor

from torch_scsa._base.tensors import real_dtype
from torch_scsa.operators._base import Operator, derived_adjoint
from torch_scsa.operators._norms import measuring, probes
from torch_scsa.operators._support import (
    Map,
    Shape,
    ShapeLike,
    as_shape,
    by_parts,
    following,
    over_batch,
    require_finite,
    store,
)

_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def first_result(apply: Map, shape: Shape, device: torch.device) -> Tensor:
    """What `apply` returns for one random sample in the narrowest dtype that it accepts."""
    errors = []
    for dtype in _DTYPES:
        try:
            with measuring(device):
                result = apply(probes((1, *shape), dtype, device))
        except (RuntimeError, TypeError, ValueError, IndexError, AssertionError) as error:
            errors.append(error)
            continue
        if not isinstance(result, Tensor):
            raise TypeError(f"the operator must return one tensor, got {type(result).__name__}")
        if result.ndim < 2 or len(result) != 1:
            raise ValueError(
                f"the operator maps a batch of shape {(1, *shape)} to {tuple(result.shape)}; it "
                "must keep the batch dimension first and treat every sample alike"
            )
        return result.to(following(result.dtype, dtype))
    raise ValueError(
        f"the operator fails on a batch of shape {(1, *shape)} on {device}, in every dtype; "
        f"check the shape and the device. In float32: {errors[0]}"
    ) from errors[0]


class FromFunction(Operator):
    """The operator x ↦ forward(x), for any linear torch callable.

    The callables always receive a batch with exactly one leading dimension. They are tried on a
    random sample to learn `out_shape` and `dtype`. Real ones never see complex input, and ones
    that work in a single precision are called in that precision.

    Args:
        forward: Maps `(B, *in_shape)` to `(B, *out_shape)`. An `nn.Module` is registered, so its
            parameters train and move with the operator.
        in_shape: The shape of one input.
        adjoint: Maps back. Derived by autograd if omitted, at the cost of a forward pass a call.
        row_gain: The number c, if you know that A·Aᴴ = c·I. `check_adjoint` verifies it.
        device: Where the callables expect their input. By default, where a module keeps its
            tensors, or else the CPU.

    Example:
        >>> A = FromFunction(lambda x: x.cumsum(-1), 3)
        >>> A.adjoint(torch.ones(3))
        tensor([3., 2., 1.])
    """

    def __init__(
        self,
        forward: Map,
        in_shape: ShapeLike,
        *,
        adjoint: Map | None = None,
        row_gain: float | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("forward and adjoint must be callables; for a matrix use as_operator")
        if row_gain is not None and not 0 < row_gain < math.inf:
            raise ValueError(f"row_gain must be a positive number or None, got {row_gain!r}")
        super().__init__(in_shape, in_shape)
        self.function = forward
        self.adjoint_function = adjoint
        self._row_gain = None if row_gain is None else float(row_gain)
        # A closure has no tensors of its own by which to remember its device.
        store(self, "_anchor", torch.empty(0, dtype=torch.int8, device=device), persistent=False)
        result = first_result(forward, self.in_shape, self._device)
        require_finite(result, "the operator's result")
        self.out_shape = as_shape(result.shape[1:], "the shape of the result")
        self._dtype = result.dtype
        self._any_precision = self._serves_other_precision()

    def forward(self, x: Tensor) -> Tensor:
        return self._map(self.function, x, self.in_shape, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        apply = self._derived if self.adjoint_function is None else self.adjoint_function
        return self._map(apply, y, self.out_shape, self.in_shape)

    def row_gain(self) -> float | None:
        return self._row_gain

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    def _derived(self, batch: Tensor) -> Tensor:
        return derived_adjoint(self.function, batch, (batch.shape[0], *self.in_shape))

    def _map(self, apply: Map, x: Tensor, old: Shape, new: Shape) -> Tensor:
        def call(batch: Tensor) -> Tensor:
            # A copy, since the callable may write to its argument.
            result = apply(batch.to(batch.dtype if self._any_precision else self.dtype, copy=True))
            if result.shape != (batch.shape[0], *new):
                raise ValueError(
                    f"the callable maps {tuple(batch.shape)} to {tuple(result.shape)}, expected "
                    f"{(batch.shape[0], *new)}; forward and adjoint must mirror each other's shapes"
                )
            return result.to(batch.dtype)

        whole = call if self.dtype.is_complex else lambda batch: by_parts(call, batch)
        return over_batch(whole, x, old, new, self.dtype)

    def _serves_other_precision(self) -> bool:
        other = torch.float32 if real_dtype(self.dtype) == torch.float64 else torch.float64
        dtype = following(other, self.dtype)
        try:
            with measuring(self._device):
                result = self.function(probes((1, *self.in_shape), dtype, self._device))
                if self.adjoint_function is not None:
                    self.adjoint_function(result.to(dtype))
        except Exception:
            return False
        return True

    def _held_dtypes(self) -> list[torch.dtype]:
        return [t.dtype for t in chain(self.parameters(), self.buffers())]

    def _apply(self, fn: Map, recurse: bool = True) -> "FromFunction":
        before = self._held_dtypes()
        super()._apply(fn, recurse)
        # Casting changes the precision of a module, but not that of a closure.
        for old, new in zip(before, self._held_dtypes(), strict=True):
            if new != old:
                self._dtype = following(new, self.dtype) if self.dtype.is_complex else new
        return self
