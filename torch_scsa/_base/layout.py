"""The caller's shapes and dtype, and the flat form in which the steps see them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import changed
from torch_scsa._base.tensors import real_dtype

Shape = tuple[int, ...]


class Layout(NamedTuple):
    """The caller's shapes and dtype, and the way between them and flat `(B, ·)` tensors."""

    batch: Shape
    in_shape: Shape
    out_shape: Shape
    dtype: torch.dtype
    result: torch.dtype
    device: torch.device

    @property
    def size(self) -> int:
        """The number of samples."""
        return math.prod(self.batch)

    def joined(self) -> "Layout":
        """The layout in which the signals along the last batch dimension are one sample."""
        if not self.batch or self.batch[-1] == 0:
            raise ValueError(
                f"joint=True needs b of shape (..., L, {', '.join(map(str, self.out_shape))}) with "
                f"L ≥ 1 signals that share a support, but b has shape {self.batch + self.out_shape}"
            )
        batch, signals = self.batch[:-1], self.batch[-1:]
        return changed(
            self, batch=batch, in_shape=signals + self.in_shape, out_shape=signals + self.out_shape
        )

    def rows(self, values: Tensor, shape: Shape) -> Tensor:
        """`(..., *shape)` to `(B, prod(shape))`."""
        return values.expand(self.batch + shape).reshape(self.size, math.prod(shape))

    def per_sample(self, value: float | Tensor | None, name: str) -> Tensor | None:
        """A number, or one for each sample, as `(B, 1)`."""
        if isinstance(value, Tensor) and value.ndim == len(self.batch) + 1 and value.shape[-1] == 1:
            value = value[..., 0]
        return self._spread(value, name, (), real_dtype(self.dtype))

    def per_entry(self, value: float | Tensor | None, name: str) -> Tensor | None:
        """A value for each entry of x, as `(B, m)`."""
        dtype = self.dtype if name == "x0" else real_dtype(self.dtype)
        return self._spread(value, name, self.in_shape, dtype)

    def per_measurement(self, value: float | Tensor | None, name: str) -> Tensor | None:
        """A value for each entry of b, as `(B, n)`."""
        return self._spread(value, name, self.out_shape, real_dtype(self.dtype), "b")

    def matrices(self, A: Any) -> Tensor:
        """Which of A's matrices, counted through its leading dimensions, each sample uses."""
        if not isinstance(A, Tensor) or not (stack := tuple(A.shape[:-2])):
            return torch.zeros(self.size, dtype=torch.long, device=self.device)
        numbers = torch.arange(math.prod(stack), device=self.device)
        return self.rows(numbers.reshape(stack), ())[:, 0]

    def signals(self, x: Tensor) -> Tensor:
        """`(..., B, m)` back to the caller's shape and dtype."""
        return x.reshape(x.shape[:-2] + self.batch + self.in_shape).to(self.result)

    def _spread(
        self,
        value: float | Tensor | None,
        name: str,
        shape: Shape,
        dtype: torch.dtype,
        of: str = "x",
    ) -> Tensor | None:
        if value is None:
            return None
        if not isinstance(value, Tensor):
            return torch.full((self.size, math.prod(shape)), value, dtype=dtype, device=self.device)
        if value.is_complex() and not dtype.is_complex:
            raise ValueError(f"{name} is complex but A and b are real; pass its real part")
        if broadcast(tuple(value.shape), self.batch + shape) != self.batch + shape:
            wanted = f"entry of {of}, {shape} or" if shape else "sample,"
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}; pass a number or one value per {wanted} "
                f"{self.batch + shape}"
            )
        return self.rows(value.to(dtype).to(self.device), shape)


def broadcast(first: Shape, second: Shape) -> Shape | None:
    ndim = max(len(first), len(second))
    first, second = ((1,) * (ndim - len(first)) + first, (1,) * (ndim - len(second)) + second)
    if any(i != j and i != 1 and j != 1 for i, j in zip(first, second, strict=True)):
        return None
    return tuple(j if i == 1 else i for i, j in zip(first, second, strict=True))
