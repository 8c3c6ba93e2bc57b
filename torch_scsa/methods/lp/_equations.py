"""Ax = b in the form that the simplex method takes: independent, orthonormal rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm, total
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.linear._scaling import matrix_scale
from torch_scsa.linear._spectrum import factorise


class Equations(NamedTuple):
    """The equations of samples whose matrices have one rank r.

    Attributes:
        A: The matrix with its columns divided by their norms, `scale`.
        V, c: Vx = c, with r orthonormal rows, holds where Ax is closest to b.
        distance: That least ‖Ax − b‖, `(B, 1)`.
    """

    A: MatrixMap
    scale: Tensor
    b: Tensor
    V: MatrixMap
    c: Tensor
    distance: Tensor


class RowSpace:
    """The factors of one matrix, or of one for each sample.

    Attributes:
        rank: `(K, 1)` for K matrices. A direction that rounding errors of relative size `eps` in
            the entries could explain does not count.
    """

    def __init__(self, matrix: Tensor, eps: float) -> None:
        self._scale = matrix_scale(matrix, unit_columns=True)
        self._A = MatrixMap(matrix / (self._scale if matrix.ndim == 2 else self._scale[:, None]))
        spectrum = factorise(self._A, matrix.shape[-2])
        assert spectrum is not None
        self._spectrum = spectrum
        singular = spectrum.eigenvalues.sqrt()
        cutoff = max(2 * eps, max(matrix.shape[-2:]) * torch.finfo(matrix.dtype).eps)
        self.rank = total(singular > cutoff * largest(singular))

    def equations(self, index: Tensor, rank: int, b: Tensor) -> Equations:
        """For the samples `index`, whose matrices have this rank and whose data are b."""
        basis, rows, eigenvalues, *_ = self._spectrum.take(index)
        assert isinstance(basis, MatrixMap)
        assert isinstance(rows, MatrixMap)
        # Wherever the rank is not full, the directions come in falling order.
        U, singular = MatrixMap(basis.matrix[..., :rank]), eigenvalues[:, :rank].sqrt()
        V = rows.matrix[..., :rank, :]
        V = V / singular.reshape(*V.shape[:-1], 1)
        inside = U.adjoint(b)
        scale = self._scale if V.ndim == 2 else self._scale[index]
        distance = norm(b - U.apply(inside))
        return Equations(self._A.take(index), scale, b, MatrixMap(V), inside / singular, distance)
