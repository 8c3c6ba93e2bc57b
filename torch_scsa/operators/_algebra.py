"""Operators made from other operators."""

import math

import torch
from torch import Tensor

from torch_scsa.operators._base import Operator
from torch_scsa.operators._support import Shape, common_dtype, reshape


def _product(a: float | None, b: float | None) -> float | None:
    return None if a is None or b is None else a * b


def same_layout(a: Shape, b: Shape) -> bool:
    """Whether one shape is the other flattened, or differs from it only by axes of size 1."""
    a, b = (tuple(n for n in shape if n > 1) for shape in (a, b))
    return a == b or (math.prod(a) == math.prod(b) and min(len(a), len(b)) == 1)


class Composition(Operator):
    """x ↦ left(right(x))."""

    def __init__(self, left: Operator, right: Operator) -> None:
        super().__init__(right.in_shape, left.out_shape)
        if not same_layout(left.in_shape, right.out_shape):
            raise ValueError(
                f"cannot compose: the right operator returns {right.out_shape} but the left one "
                f"takes {left.in_shape}; in A @ B, B acts first"
            )
        self.left = left
        self.right = right
        self.trusted = left.trusted and right.trusted

    def forward(self, x: Tensor) -> Tensor:
        return self.left(reshape(self.right(x), self.right.out_shape, self.left.in_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        middle = reshape(self.left.adjoint(y), self.left.in_shape, self.right.out_shape)
        return self.right.adjoint(middle)

    def squared_norm(self) -> float:
        # Only in these two cases is the product of the norms tight.
        if (gain := self.right.row_gain()) is not None:
            return gain * self.left.squared_norm()
        if (gain := self.left._column_gain()) is not None:
            return gain * self.right.squared_norm()
        return super().squared_norm()

    def row_gain(self) -> float | None:
        return _product(self.left.row_gain(), self.right.row_gain())

    def column_norms(self) -> Tensor | None:
        if isinstance(self.right, Reshape):
            norms = self.left.column_norms()
            return None if norms is None else norms.reshape(self.in_shape)
        gain = self.left._column_gain()
        if gain is None or (norms := self.right.column_norms()) is None:
            return None
        return math.sqrt(gain) * norms

    @property
    def dtype(self) -> torch.dtype | None:
        return common_dtype(self.left.dtype, self.right.dtype)

    def _column_gain(self) -> float | None:
        return _product(self.left._column_gain(), self.right._column_gain())

    def _fixed(self, dtype: torch.dtype) -> Operator:
        left, right = self.left._fixed(dtype), self.right._fixed(dtype)
        return self if left is self.left and right is self.right else Composition(left, right)


class Adjoint(Operator):
    """y ↦ Aᴴy."""

    def __init__(self, inner: Operator) -> None:
        super().__init__(inner.out_shape, inner.in_shape)
        self.inner = inner
        self.trusted = inner.trusted

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner(y)

    def squared_norm(self) -> float:
        return self.inner.squared_norm()

    def row_gain(self) -> float | None:
        return self.inner._column_gain()

    def column_norms(self) -> Tensor | None:
        if (gain := self._column_gain()) is None:
            return None
        return torch.full(self.in_shape, math.sqrt(gain), dtype=torch.float32, device=self._device)

    @property
    def dtype(self) -> torch.dtype | None:
        return self.inner.dtype

    def _column_gain(self) -> float | None:
        return self.inner.row_gain()


def adjoint_of(A: Operator) -> Operator:
    """Aᴴ, without wrapping an adjoint twice."""
    return A.inner if isinstance(A, Adjoint) else Adjoint(A)


class Reshape(Operator):
    """The same entries in another shape."""

    trusted = True

    def forward(self, x: Tensor) -> Tensor:
        return reshape(x, self.in_shape, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return reshape(y, self.out_shape, self.in_shape)

    def row_gain(self) -> float:
        return 1.0

    def _column_gain(self) -> float:
        return 1.0
