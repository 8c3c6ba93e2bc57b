"""A, prepared for a fixed-depth layer. Nothing here reads a value on the host."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._linalg import linalg
from torch_scsa._tensors import real_dtype
from torch_scsa.nn._quadrature import Quadrature, quadrature, signs
from torch_scsa.operators import Operator
from torch_scsa.solvers.batch import largest, power_of_two, total
from torch_scsa.solvers.sensing import (
    Map,
    MatrixMap,
    OperatorMap,
    Resolvents,
    Spectrum,
    factorise_by_svd,
    gram,
    matrix_scale,
    safe_norm,
)

# The values of ρ that `SCSANet` weighs. Its stored parameters were trained with these.
_GRID = (-5, 2, 48)


class Prepared(NamedTuple):
    """A with columns of mean square norm 1.

    Attributes:
        scale: What the columns were divided by, `(K, m)` or `(K, 1)`.
        squared_norm: ‖A‖², `(K, 1)`.
        resolvents: Exact for a matrix and for orthogonal rows. For another operator they treat
            all singular values as equal, and `quadrature` describes the true ones.
    """

    map: Map
    scale: Tensor
    squared_norm: Tensor
    resolvents: Resolvents | None
    quadrature: Quadrature | None = None

    def take(self, index: Tensor) -> "Prepared":
        """One matrix for each sample, if A is a stack of them."""
        if self.map.is_shared():
            return self
        resolvents = None if self.resolvents is None else self.resolvents.take(index)
        return Prepared(
            self.map.take(index), self.scale[index], self.squared_norm[index], resolvents
        )


def _positive(value: Tensor) -> Tensor:
    return torch.where(value > 0, value, 1)


def _prepare_matrix(A: Tensor, dtype: torch.dtype, factor: bool) -> Prepared:
    n, m = A.shape[-2:]
    matrix = A.to(dtype) if A.ndim == 2 else A.to(dtype).flatten(0, -3)
    if factor:
        scale = matrix_scale(matrix, unit_columns=True)
    else:
        scale = _positive(safe_norm(matrix.reshape(-1, n * m)) / math.sqrt(m))
    matrix = matrix / (scale if A.ndim == 2 else scale[:, None])
    if not factor:
        squared_norm = linalg(torch.linalg.eigvalsh, gram(matrix))[..., -1].reshape(-1, 1)
        return Prepared(MatrixMap(matrix), scale, _positive(squared_norm), None)
    spectrum = factorise_by_svd(matrix)
    resolvents = Resolvents.of(spectrum, n, m, _GRID)
    return Prepared(MatrixMap(matrix), scale, largest(spectrum.eigenvalues), resolvents)


def _prepare_operator(
    A: Operator, dtype: torch.dtype, device: torch.device, factor: bool
) -> Prepared:
    n, m = math.prod(A.out_shape), math.prod(A.in_shape)
    flat = torch.full((1, 1), m / n, dtype=real_dtype(dtype), device=device)
    gain = A.row_gain()
    if gain is not None:
        linear = OperatorMap(A, flat.rsqrt() * math.sqrt(gain), flat)
        nodes, squared_norm = None, flat
    else:
        start = signs(n, dtype, device)
        norms = A.column_norms() if factor else None
        if norms is None:
            seen = A.adjoint(start.reshape(-1, *A.out_shape)).reshape(1, -1)
            scale = _positive(safe_norm(seen) / math.sqrt(seen.shape[-1]))
        else:
            norms = norms.to(flat).reshape(1, m)
            scale = torch.where(norms > 0, norms, power_of_two(largest(norms)))
        linear = OperatorMap(A, scale, None)
        with torch.no_grad():
            nodes = quadrature(linear, start)
        # Lanczos approaches the largest eigenvalue from below.
        squared_norm = _positive(1.05 * largest(nodes.nodes))
        flat = _positive(total(nodes.nodes * nodes.weights))
    resolvents = Resolvents.of(Spectrum(None, linear, flat, n), n, m, _GRID) if factor else None
    return Prepared(linear, linear.scale, squared_norm, resolvents, nodes)


def prepare(
    A: Tensor | Operator, dtype: torch.dtype, device: torch.device, factor: bool
) -> Prepared:
    """Prepare A. With `factor`, each column gets unit norm and the resolvents are made."""
    if isinstance(A, Tensor):
        return _prepare_matrix(A, dtype, factor)
    return _prepare_operator(A, dtype, device, factor)
