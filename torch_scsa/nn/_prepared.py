"""A, prepared for a fixed-depth layer. Nothing here reads a value on the host."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.linalg import linalg
from torch_scsa._base.rows import changed, largest, power_of_two, total
from torch_scsa._base.tensors import real_dtype
from torch_scsa.linear._maps import JointMap, Map, MatrixMap, OperatorMap, WeightedMap
from torch_scsa.linear._resolvents import Resolvents
from torch_scsa.linear._scaling import matrix_scale, safe_norm
from torch_scsa.linear._spectrum import Spectrum, factorise_by_svd, gram
from torch_scsa.nn._quadrature import FEWEST_STEPS, PROBES, lanczos, signs
from torch_scsa.operators import Operator

# The values of ρ that `SCSANet` weighs. Its stored parameters were trained with these.
_GRID = (-5, 2, 48)
# Probes with this many entries in all find the mean of a spectrum to a few per cent.
_PROBED_ROWS = 1024


class Prepared(NamedTuple):
    """A with columns of mean square norm 1.

    Attributes:
        scale: What the columns were divided by, `(K, m)` or `(K, 1)`.
        squared_norm: ‖A‖², `(K, 1)`.
        resolvents: Exact for a matrix. For an operator they treat all singular values as equal.
        tridiagonal: What Lanczos steps show of an operator's true ones, `(K, probes, k, k)`.
        gains: In its place, the squared norms of orthogonal rows that differ, `(K, n)`.
    """

    map: Map
    scale: Tensor
    squared_norm: Tensor
    resolvents: Resolvents | None
    tridiagonal: Tensor | None = None
    gains: Tensor | None = None

    def take(self, index: Tensor) -> "Prepared":
        """One matrix for each sample, if A is a stack of them."""
        if self.map.is_shared():
            return self
        resolvents = None if self.resolvents is None else self.resolvents.take(index)
        return Prepared(
            self.map.take(index), self.scale[index], self.squared_norm[index], resolvents
        )

    def joined(self, signals: int, m: int) -> "Prepared":
        """With `map` and `scale` for runs of this many signals. The resolvents stay each one's."""

        def by_set(values: Tensor) -> Tensor:
            rows = values.repeat(signals, 1) if self.map.is_shared() else values
            return rows.reshape(-1, signals * values.shape[-1])

        if self.resolvents is not None:
            scale = by_set(self.scale.expand(-1, m))
            return changed(self, map=JointMap(self.map, signals), scale=scale)
        if self.map.is_shared():
            return changed(self, map=JointMap(self.map, signals))
        # The norm of a group needs all its entries in one unit.
        scale = safe_norm(by_set(self.scale)) / math.sqrt(signals)
        shares = by_set(self.scale) / scale
        linear = WeightedMap(self.map, shares.reshape(-1, 1), scale.new_ones(1, 1))
        squared_norm = largest(by_set(self.squared_norm) * shares.square())
        return Prepared(JointMap(linear, signals), scale, squared_norm, None)


def _positive(value: Tensor) -> Tensor:
    return torch.where(value > 0, value, 1)


def _tabulate(spectrum: Spectrum, n: int, m: int, rows: Tensor | None) -> Resolvents:
    """The resolvents of an A of whose n rows only `rows`, `(K, 1)`, are measurements."""
    if rows is None:
        return Resolvents.of(spectrum, n, m, _GRID)
    # ρ is then tabulated as if the other rows were not there.
    share = rows.clamp(max=m) / min(n, m)
    tables = Resolvents.of(changed(spectrum, eigenvalues=spectrum.eigenvalues * share), n, m, _GRID)
    return changed(tables, spectrum=spectrum, rho=tables.rho / share)


def measurements(weights: Tensor) -> Tensor:
    """How many of each sample's weights are not 0, but at least 1: `(K, 1)`."""
    return total(weights.detach().sign()).clamp(min=1)


def _prepare_matrix(
    A: Tensor, dtype: torch.dtype, factor: bool, rows: Tensor | None = None
) -> Prepared:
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
    resolvents = _tabulate(spectrum, n, m, rows)
    return Prepared(MatrixMap(matrix), scale, largest(spectrum.eigenvalues), resolvents)


def _prepare_operator(
    A: Operator, dtype: torch.dtype, device: torch.device, factor: bool
) -> Prepared:
    n, m = math.prod(A.out_shape), math.prod(A.in_shape)
    flat = torch.full((1, 1), m / n, dtype=real_dtype(dtype), device=device)
    gain = A.row_gain()
    if gain is not None:
        linear = OperatorMap(A, flat.rsqrt() * math.sqrt(gain), flat)
        T, squared_norm = None, flat
    else:
        start = signs(PROBES, n, dtype, device)
        norms = A.column_norms() if factor else None
        if norms is None:
            seen = A.adjoint(start.reshape(-1, *A.out_shape)).reshape(1, -1)
            scale = _positive(safe_norm(seen) / math.sqrt(seen.shape[-1]))
        else:
            norms = norms.to(flat).reshape(1, m)
            scale = torch.where(norms > 0, norms, power_of_two(largest(norms)))
        linear = OperatorMap(A, scale, None)
        with torch.no_grad():
            T = lanczos(linear, signs(PROBES, min(n, m), dtype, device), n > m)[None]
        # Lanczos approaches the largest eigenvalue from below.
        squared_norm = _positive(1.05 * largest(linalg(torch.linalg.eigvalsh, T).flatten(1)))
        flat = _mean_eigenvalue(T) * (min(n, m) / n)
    resolvents = Resolvents.of(Spectrum(None, linear, flat, n), n, m, _GRID) if factor else None
    return Prepared(linear, linear.scale, squared_norm, resolvents, T)


def _mean_eigenvalue(T: Tensor) -> Tensor:
    return _positive(T[..., 0, 0].mean(-1, keepdim=True))


def prepare(
    A: Tensor | Operator, dtype: torch.dtype, device: torch.device, factor: bool
) -> Prepared:
    """Prepare A. With `factor`, each column gets unit norm and the resolvents are made."""
    if isinstance(A, Tensor):
        return _prepare_matrix(A, dtype, factor)
    return _prepare_operator(A, dtype, device, factor)


def prepare_weighted(A: Tensor, weights: Tensor, dtype: torch.dtype, factor: bool) -> Prepared:
    """Prepare w∘A, for K rows of weights and one matrix or K."""
    matrix = A.to(dtype) * (
        weights[0, :, None] if A.ndim == 2 and weights.shape[0] == 1 else weights[..., None]
    )
    return _prepare_matrix(matrix, dtype, factor, measurements(weights))


def reweighted(base: Prepared, weights: Tensor, m: int, dtype: torch.dtype) -> Prepared:
    """w∘A from a prepared operator A, for weights `(K, n)`, at the cost of few products or none."""
    count, n = weights.shape
    unit = power_of_two(largest(weights))
    # Exact where each column is as strong in every row, as in `Fourier` and `Sense`.
    size = unit * _positive((weights / unit).square().mean(-1, keepdim=True)).sqrt()
    weights = weights / size
    linear, scale = WeightedMap(base.map, weights.to(dtype), size.new_ones(1, 1)), base.scale * size
    # Exact for orthogonal rows, and otherwise a bound.
    squared_norm = _positive(base.squared_norm * largest(weights).square())
    if base.resolvents is None:
        return Prepared(linear, scale, squared_norm, None)
    rows, T, gains = measurements(weights), None, None
    if base.tridiagonal is None:
        flat, gains = m / rows, base.squared_norm * weights.square()
    else:
        probes, tall = min(PROBES, math.ceil(_PROBED_ROWS / min(n, m))), n > m
        each = weights.repeat_interleave(probes, 0)
        start = signs(probes, min(n, m), dtype, weights.device).repeat(count, 1)
        start = start if tall else start * each.detach().sign()
        T = lanczos(WeightedMap(base.map, each.to(dtype), linear.scale), start, tall, FEWEST_STEPS)
        T = T.unflatten(0, (count, probes))
        flat = _mean_eigenvalue(T) * (m / rows if tall else 1)
    resolvents = _tabulate(Spectrum(None, linear, flat, rows), n, m, rows)
    return Prepared(linear, scale, squared_norm, resolvents, T, gains)
