"""A matrix held in full."""

from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.tensors import working_dtype
from torch_scsa.operators._base import Operator
from torch_scsa.operators._norms import root, unit_of
from torch_scsa.operators._support import as_data, by_parts, like, over_batch, store


def _times(batch: Tensor, matrix: Tensor) -> Tensor:
    matrix = like(matrix, batch)
    return batch @ matrix if matrix.is_complex() else by_parts(lambda part: part @ matrix, batch)


class Dense(Operator):
    """Multiplication by an `(n, m)` matrix: `(..., m)` to `(..., n)`.

    Args:
        matrix: A tensor, array or nested list, which is copied, or an `nn.Parameter`.

    Example:
        >>> Dense([[1, 2, 0], [0, 1, 1]])(torch.ones(3))
        tensor([3., 2.])
    """

    trusted = True
    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        matrix = as_data(matrix, "the matrix")
        if matrix.ndim != 2 or matrix.numel() == 0:
            raise ValueError(
                f"an operator needs one non-empty (n, m) matrix, got shape {tuple(matrix.shape)}; "
                "to apply an operator A to a tensor x, write A(x)"
            )
        super().__init__(matrix.shape[1], matrix.shape[0])
        store(self, "matrix", matrix)

    def forward(self, x: Tensor) -> Tensor:
        return over_batch(self._forward, x, self.in_shape, self.out_shape, self.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return over_batch(self._adjoint, y, self.out_shape, self.in_shape, self.dtype)

    def column_norms(self) -> Tensor:
        modulus = self.matrix.to(working_dtype(self.dtype)).abs()
        unit = unit_of(modulus.amax(0))
        return unit * root((modulus / unit).square().sum(0))

    @property
    def dtype(self) -> torch.dtype:
        return self.matrix.dtype

    def _forward(self, batch: Tensor) -> Tensor:
        return _times(batch, self.matrix.T)

    def _adjoint(self, batch: Tensor) -> Tensor:
        # Conjugating the vectors spares a copy of the matrix.
        return _times(batch.conj_physical(), self.matrix).conj_physical()
