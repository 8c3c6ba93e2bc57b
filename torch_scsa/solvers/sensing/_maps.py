"""A as the iterations see it: a linear map on batches of flat vectors."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.operators import Operator

# The most entries that one call of an operator is given while it is formed.
_BLOCK = 2**20


class MatrixMap(NamedTuple):
    """One matrix `(n, m)` for all samples, or one for each, `(B, n, m)`."""

    matrix: Tensor

    def apply(self, x: Tensor) -> Tensor:
        """`(B, m)` to `(B, n)`."""
        return _rows_times(x, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, n)` to `(B, m)`."""
        return _rows_times(y, self.matrix.conj() if self.matrix.is_complex() else self.matrix)

    # Not a property, which older compilers cannot trace on a named tuple.
    def is_shared(self) -> bool:
        """Whether all samples have the same A."""
        return self.matrix.ndim == 2

    def take(self, index: Tensor) -> "MatrixMap":
        """The map for a subset of the samples."""
        return self if self.is_shared() else MatrixMap(self.matrix[index])


def _rows_times(rows: Tensor, matrix: Tensor) -> Tensor:
    return rows @ matrix if matrix.ndim == 2 else torch.bmm(rows[:, None], matrix)[:, 0]


class OperatorMap(NamedTuple):
    """An operator whose columns are divided by `scale`, `(1, 1)` or `(1, m)`.

    `row_gain`, `(1, 1)`, is c if the scaled operator has A·Aᴴ = c·I.
    """

    operator: Operator
    scale: Tensor
    row_gain: Tensor | None

    def apply(self, x: Tensor) -> Tensor:
        """`(B, m)` to `(B, n)`."""
        y = self.operator((x / self.scale).reshape(x.shape[0], *self.operator.in_shape))
        return y.flatten(1)

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, n)` to `(B, m)`."""
        x = self.operator.adjoint(y.reshape(y.shape[0], *self.operator.out_shape))
        return x.flatten(1) / self.scale

    def is_shared(self) -> bool:
        """Whether all samples have the same A."""
        return True

    def take(self, index: Tensor) -> "OperatorMap":
        """The map for a subset of the samples."""
        return self


Map = MatrixMap | OperatorMap


def unit_vectors(
    size: int, width: int, dtype: torch.dtype, device: torch.device
) -> Iterator[Tensor]:
    """The rows of the identity, `width` at a time."""
    places = torch.arange(size, device=device)
    return ((places == part[:, None]).to(dtype) for part in places.split(width))


def form(A: OperatorMap, n: int, m: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix of an operator, by its rows or its columns, whichever are fewer."""
    blocks = unit_vectors(min(n, m), max(1, _BLOCK // max(n, m)), dtype, device)
    if n < m:
        return torch.cat([A.adjoint(block) for block in blocks]).conj_physical()
    return torch.cat([A.apply(block) for block in blocks]).mT.contiguous()
