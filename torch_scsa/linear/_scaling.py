"""The divisors that bring A's columns to order 1."""

import math

import torch
from torch import Tensor

from torch_scsa._base.layout import Layout
from torch_scsa._base.modes import is_differentiating
from torch_scsa._base.rows import largest, norm, power_of_two, squared
from torch_scsa._base.tensors import real_dtype
from torch_scsa.linear._maps import Map, OperatorMap, form, unit_vectors
from torch_scsa.linear._spectrum import matrix_bytes
from torch_scsa.operators import Operator
from torch_scsa.operators._algebra import Composition
from torch_scsa.operators._base import Orthogonal
from torch_scsa.operators._norms import estimate_squared_norm, probes

_PROBES = 64
_EXACT_ROWS = 256


def safe_norm(x: Tensor) -> Tensor:
    """The norm of each row, even where its square would leave the dtype's range."""
    unit = power_of_two(largest(x))
    return norm(x / unit) * unit


def _divisors(norms: Tensor, unit_columns: bool) -> Tensor:
    common = power_of_two(largest(norms))
    return torch.where(norms > 0, norms, common) if unit_columns else common


def matrix_scale(matrix: Tensor, unit_columns: bool) -> Tensor:
    """The column norms of K matrices, `(K, m)`, or one power of two for each, `(K, 1)`."""
    return _divisors(safe_norm(matrix.mT).reshape(-1, matrix.shape[-1]), unit_columns)


def _probed_norms(A: Operator, layout: Layout, memory_limit: int) -> Tensor:
    """Column norms from ‖aᵢ‖² = E|(Aᴴz)ᵢ|², or exactly if A can be formed or has few rows."""
    n, m = math.prod(layout.out_shape), math.prod(layout.in_shape)
    kind, width = (layout.dtype, layout.device), max(1, min(16, 2**17 // max(n, m)))
    norms = torch.zeros(m, dtype=real_dtype(layout.dtype), device=layout.device)
    linear = OperatorMap(A, norms.new_ones(1, 1), None)
    if matrix_bytes(n, m, layout.dtype) <= memory_limit:
        return safe_norm(form(linear, n, m, *kind).mT)[:, 0]
    exact = n <= _EXACT_ROWS
    random = (
        probes((min(width, _PROBES - first), n), *kind, first) / math.sqrt(_PROBES)
        for first in range(0, _PROBES, width)
    )
    for z in unit_vectors(n, width, *kind) if exact else random:
        norms = torch.hypot(norms, safe_norm(linear.adjoint(z).mT)[:, 0])
    live = norms > 0
    if exact or int(live.sum()) < 2:
        return norms
    # Keep only the spread that chance does not explain, so that equal norms stay equal.
    logs = norms[live].log()
    chance = 1 / (_PROBES * (4 if layout.dtype.is_complex else 2))
    kept = (1 - 1.5 * chance / logs.var()).clamp(min=0)
    norms = norms.masked_scatter(live, torch.lerp(logs.mean(), logs, kept).add(chance).exp())
    if not (isinstance(A, Composition) and isinstance(A.right, Orthogonal)):
        return norms
    # Coefficients in an orthogonal basis share their units, so a faint column is a part of the
    # signal that is hardly measured: fine detail under a blur, or beyond a coil's reach. Scaled up
    # further than the mean column, it would take in noise, and slow the descent.
    return norms.maximum(safe_norm(norms) / math.sqrt(m))


def operator_scale(
    A: Operator, layout: Layout, unit_columns: bool, memory_limit: int
) -> tuple[Tensor, Tensor | None]:
    """The divisors, `(1, m)` or `(1, 1)`, and c if the scaled operator has A·Aᴴ = c·I."""
    real = real_dtype(layout.dtype)
    n, m = math.prod(layout.out_shape), math.prod(layout.in_shape)
    gain, norms = A.row_gain(), A.column_norms()
    if norms is None and gain is not None:
        # Scaling columns apart would cost the orthogonality, so they share their mean norm.
        norms = torch.full((1,), math.sqrt(gain * n / m), dtype=real, device=layout.device)
    elif norms is None and unit_columns and (known := A.row_spectrum()) is not None:
        norms = (known[1].detach().mean() * (n / m)).sqrt()
    elif norms is None and unit_columns:
        norms = _probed_norms(A, layout, memory_limit)
    elif norms is None:
        z = probes((1, *layout.out_shape), layout.dtype, layout.device)
        norms = largest(A.adjoint(z).flatten(1))
    norms = norms.to(layout.device, real).reshape(1, -1)
    top = largest(norms)
    if norms.is_meta or ((norms == 0) | (norms > top * (1 - 1e-5))).all():
        # Columns that are trained may part, so the gradient keeps to their own norms.
        norms = norms if is_differentiating() else top
    scale = _divisors(norms, unit_columns)
    if gain is None or scale.numel() > 1:
        return scale, None
    return scale, squared(math.sqrt(gain) / scale)


def lanczos_squared_norm(A: Map, m: int, dtype: torch.dtype, device: torch.device) -> float:
    """An upper bound on ‖A‖² from products alone."""
    return estimate_squared_norm(A.apply, A.adjoint, (m,), dtype, device)


def scaled_squared_norm(A: OperatorMap, dtype: torch.dtype) -> float:
    """An upper bound on ‖A‖² after scaling."""
    if A.scale.numel() == 1:
        return A.operator.squared_norm() / float(A.scale) ** 2
    return lanczos_squared_norm(A, math.prod(A.operator.in_shape), dtype, A.scale.device)
