"""A for `auto` at a fixed length: built as in `_traced`, and with the survey that `auto` reads."""

import math
import sys

import torch
from torch import Tensor

from torch_scsa._base.rows import largest
from torch_scsa._base.tensors import is_traced, real_dtype
from torch_scsa.linear._joint import joint
from torch_scsa.linear._maps import OperatorMap, form
from torch_scsa.linear._resolvents import Resolvents
from torch_scsa.linear._sensing import GRID, LARGEST_FORMED, WORKSPACE, Sensing
from torch_scsa.linear._survey import survey, with_void
from torch_scsa.linear._traced import orthogonal, prepare_traced, prepare_weighted, reweighted
from torch_scsa.operators import Operator


def as_matrix(A: Tensor | Operator, dtype: torch.dtype, device: torch.device) -> Tensor | None:
    """A's matrix, unless its rows are orthogonal as they are or it is too large to factor."""
    if isinstance(A, Tensor):
        return A
    n, m = math.prod(A.out_shape), math.prod(A.in_shape)
    if A.row_gain() is not None or min(n, m) > LARGEST_FORMED or n * m > WORKSPACE:
        return None
    one = torch.ones(1, 1, dtype=real_dtype(dtype), device=device)
    return form(OperatorMap(A, one, None), n, m, dtype, device)


def _retabulated(A: Sensing) -> Sensing:
    """A with `auto`'s tables over ρ. Those from `_traced` suit only `SCSANet`."""
    assert A.resolvents is not None
    return A.knowing(resolvents=Resolvents.of(A.resolvents.spectrum, A.n, A.m, GRID))


def _surveyed(A: Sensing) -> Sensing:
    with torch.no_grad():
        found = survey(A.map, A.n, A.m, A.dtype, A.scale.device)
    mixes = not is_traced() and not found.mixes.is_meta and bool(found.mixes.all())
    return _retabulated(A).knowing(survey=found, mixes=mixes)


def prepare_surveyed(A: Tensor | Operator, dtype: torch.dtype, device: torch.device) -> Sensing:
    """A with the unit columns that `auto` gives it, so that λ means the same at any length."""
    if isinstance(A, Operator) and A.row_gain() is not None:
        if (norms := A.column_norms()) is not None:
            norms = largest(norms.to(device, real_dtype(dtype)).reshape(1, -1))
        return _surveyed(orthogonal(A, dtype, device, True, norms))
    matrix = as_matrix(A, dtype, device)
    return _surveyed(prepare_traced(A if matrix is None else matrix, dtype, device, True))


def weighted_matrix(matrix: Tensor, weights: Tensor, dtype: torch.dtype) -> Sensing:
    """w∘A, factored for each row of weights."""
    return _surveyed(prepare_weighted(matrix, weights, dtype, True))


def weighted_operator(base: Sensing, weights: Tensor) -> Sensing:
    """w∘A from products. Its columns are taken to be as alike as those of `base`."""
    found = with_void(base.survey, weights == 0)
    return _retabulated(reweighted(base, weights)).knowing(survey=found, mixes=surely_mixes(base))


def surveyed_joint(single: Sensing, signals: int) -> Sensing:
    """`joint`, with everything derived at once."""
    whole = joint(single, signals)
    # There is no doing without the tables, whatever their size.
    whole.memory_limit = sys.maxsize
    return whole.knowing(
        squared_norm=whole._squared_norm(),
        resolvents=whole._resolvents(),
        survey=whole._survey(),
        sketch=single.sketch,
        mixes=surely_mixes(single),
    )


def surely_mixes(A: Sensing) -> bool:
    """Whether the host has seen `survey.mixes` hold, so that a graph can do without a check."""
    return bool(A.known.get("mixes", False))


def is_exact(A: Sensing) -> bool:
    """Whether the resolvents are A's own, and do not merely take its singular values as equal."""
    return A.sketch.tridiagonal is None and A.sketch.gains is None
