"""Building a `Sensing` for a layer of fixed depth: with its graph, and no branch on a value.

On CUDA `svd` and `eigvalsh` wait for the device, so layers prepare A ahead of the call if they can.

The columns get a mean square norm of 1, and with `factor` each gets unit norm. Stored parameters
were trained with these scalings. The resolvents of an operator take all its singular values as
equal, and its `Sketch` says how they differ.
"""

import math

import torch
from torch import Tensor

from torch_scsa._base.linalg import largest_eigenvalue
from torch_scsa._base.rows import changed, largest, power_of_two, total
from torch_scsa._base.tensors import real_dtype
from torch_scsa.linear._joint import Joint, joint
from torch_scsa.linear._maps import Map, MatrixMap, OperatorMap, WeightedMap
from torch_scsa.linear._quadrature import FEWEST_STEPS, PROBES, Sketch, lanczos, signs
from torch_scsa.linear._resolvents import Resolvents
from torch_scsa.linear._scaling import matrix_scale, safe_norm
from torch_scsa.linear._sensing import Sensing
from torch_scsa.linear._spectrum import Spectrum, factorise_by_svd, gram
from torch_scsa.operators import Operator

# The values of ρ that `SCSANet` weighs. Its stored parameters were trained with these.
_GRID = (-5, 2, 48)
# Probes with this many entries in all find the mean of a spectrum to a few per cent.
_PROBED_ROWS = 1024


def assemble(
    linear: Map,
    scale: Tensor,
    size: tuple[int, int],
    dtype: torch.dtype,
    squared_norm: Tensor,
    resolvents: Resolvents | None = None,
) -> Sensing:
    """A `Sensing` of `size` (n, m) that has nothing left to derive, and so needs no memory."""
    sensing = Sensing(linear, scale, size[0], size[1], dtype, memory_limit=0)
    return sensing.knowing(squared_norm=squared_norm, resolvents=resolvents)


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
) -> Sensing:
    n, m = A.shape[-2:]
    matrix = A.to(dtype) if A.ndim == 2 else A.to(dtype).flatten(0, -3)
    if factor:
        scale = matrix_scale(matrix, unit_columns=True)
    else:
        scale = _positive(safe_norm(matrix.reshape(-1, n * m)) / math.sqrt(m))
    matrix = matrix / (scale if A.ndim == 2 else scale[:, None])
    if not factor:
        squared_norm = largest_eigenvalue(gram(matrix)).reshape(-1, 1)
        return assemble(MatrixMap(matrix), scale, (n, m), dtype, _positive(squared_norm))
    spectrum = factorise_by_svd(matrix)
    squared_norm, resolvents = largest(spectrum.eigenvalues), _tabulate(spectrum, n, m, rows)
    sensing = assemble(MatrixMap(matrix), scale, (n, m), dtype, squared_norm, resolvents)
    return sensing.knowing(sketch=Sketch(rows))


def _flat(
    linear: OperatorMap, dtype: torch.dtype, squared_norm: Tensor, eigenvalue: Tensor | None
) -> Sensing:
    """An operator, with resolvents if all its squared singular values are to be `eigenvalue`."""
    n, m = math.prod(linear.operator.out_shape), math.prod(linear.operator.in_shape)
    resolvents = None
    if eigenvalue is not None:
        resolvents = Resolvents.of(Spectrum(None, linear, eigenvalue, n), n, m, _GRID)
    return assemble(linear, linear.scale, (n, m), dtype, squared_norm, resolvents)


def orthogonal(
    A: Operator, dtype: torch.dtype, device: torch.device, factor: bool, norm: Tensor | None = None
) -> Sensing:
    """Prepare an operator with orthogonal rows, whose columns count as having this `norm`."""
    n, m, gain = math.prod(A.out_shape), math.prod(A.in_shape), A.row_gain()
    assert gain is not None
    if norm is None:
        flat = torch.full((1, 1), m / n, dtype=real_dtype(dtype), device=device)
        norm = flat.rsqrt() * math.sqrt(gain)
    else:
        flat = gain / norm.square()
    return _flat(OperatorMap(A, norm, flat), dtype, flat, flat if factor else None)


def _prepare_operator(
    A: Operator, dtype: torch.dtype, device: torch.device, factor: bool
) -> Sensing:
    n, m = math.prod(A.out_shape), math.prod(A.in_shape)
    if (norms := A.column_norms() if factor else None) is None:
        seen = A.adjoint(signs(PROBES, n, dtype, device).reshape(-1, *A.out_shape)).reshape(1, -1)
        scale = _positive(safe_norm(seen) / math.sqrt(seen.shape[-1]))
    else:
        norms = norms.to(device, real_dtype(dtype)).reshape(1, m)
        scale = torch.where(norms > 0, norms, power_of_two(largest(norms)))
    linear = OperatorMap(A, scale, None)
    with torch.no_grad():
        T = lanczos(linear, signs(PROBES, min(n, m), dtype, device), n > m)[None]
    # Gershgorin's bound takes no factorisation, but stored step factors go with the eigenvalue.
    # Lanczos approaches that from below.
    top = total(T.abs()) if factor else largest_eigenvalue(T)
    flat = _mean_eigenvalue(T) * (min(n, m) / n) if factor else None
    sensing = _flat(linear, dtype, _positive(1.05 * largest(top.flatten(1))), flat)
    return sensing.knowing(sketch=Sketch(tridiagonal=T))


def _mean_eigenvalue(T: Tensor) -> Tensor:
    return _positive(T[..., 0, 0].mean(-1, keepdim=True))


def prepare_traced(
    A: Tensor | Operator, dtype: torch.dtype, device: torch.device, factor: bool
) -> Sensing:
    """Prepare A. With `factor`, each column gets unit norm and the resolvents are made."""
    if isinstance(A, Tensor):
        return _prepare_matrix(A, dtype, factor)
    build = _prepare_operator if A.row_gain() is None else orthogonal
    return build(A, dtype, device, factor)


def prepare_weighted(A: Tensor, weights: Tensor, dtype: torch.dtype, factor: bool) -> Sensing:
    """Prepare w∘A, for K rows of weights and one matrix or K."""
    matrix = A.to(dtype) * (
        weights[0, :, None] if A.ndim == 2 and weights.shape[0] == 1 else weights[..., None]
    )
    return _prepare_matrix(matrix, dtype, factor, measurements(weights))


def reweighted(base: Sensing, weights: Tensor) -> Sensing:
    """w∘A from a prepared operator A, for weights `(K, n)`, at the cost of few products or none."""
    count, n, m, dtype = weights.shape[0], base.n, base.m, base.dtype
    unit = power_of_two(largest(weights))
    # Exact where each column is as strong in every row, as in `Fourier` and `Sense`.
    size = unit * _positive((weights / unit).square().mean(-1, keepdim=True)).sqrt()
    weights = weights / size
    linear, scale = WeightedMap(base.map, weights.to(dtype), size.new_ones(1, 1)), base.scale * size
    # Exact for orthogonal rows, and otherwise a bound.
    squared_norm = _positive(base.squared_norm * largest(weights).square())
    if base.resolvents is None:
        return assemble(linear, scale, (n, m), dtype, squared_norm)
    rows, T, gains = measurements(weights), None, None
    if base.sketch.tridiagonal is None:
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
    sensing = assemble(linear, scale, (n, m), dtype, squared_norm, resolvents)
    return sensing.knowing(sketch=Sketch(rows, T, gains))


def joined(single: Sensing, signals: int) -> Joint:
    """`joint`, for an A from the builders above. The resolvents stay those of `single`."""
    squared_norm = single.squared_norm
    if single.resolvents is None and not single.shared:
        # The norm of a group needs all its entries in one unit.
        scales = single.scale.reshape(-1, signals)
        common = safe_norm(scales) / math.sqrt(signals)
        shares, scale = (scales / common).reshape(-1, 1), common.expand(-1, signals).reshape(-1, 1)
        linear = WeightedMap(single.map, shares, common.new_ones(1, 1))
        squared_norm = squared_norm * shares.square()
        single = assemble(linear, scale, (single.n, single.m), single.dtype, squared_norm)
    squared_norm = squared_norm if single.shared else largest(squared_norm.reshape(-1, signals))
    return joint(single, signals).knowing(squared_norm=squared_norm, resolvents=None)
