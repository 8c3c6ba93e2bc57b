"""What kind of A a sample has, which decides the proposals that apply to it."""

from typing import Any, cast

import torch
from torch import Tensor

from torch_scsa._base.rows import norm, total
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._sensing import Sensing

# Message passing confuses columns that are more correlated than this.
_COHERENT = 0.75
# It also rests on averages over rows and columns, and needs this many of each.
ENOUGH = 48
# Forming more entries than this takes longer than the whole path. Only a coherent A repays it.
_FORMED = 2048**2
# The variance of A's eigenvalues may miss that of a random matrix by this share.
_SPREAD = 0.125


def _suits(A: Sensing, coherence: Any, rows: Any) -> Any:
    """For tensors or numbers."""
    least = ENOUGH * A.signals
    return (coherence <= _COHERENT) & (rows >= (least if A.m >= least else torch.inf))


def is_incoherent(problem: Problem) -> Tensor:
    """Whether A is incoherent and large enough for the theory of message passing."""
    return cast(Tensor, _suits(problem.sensing, problem.sensing.survey.coherence, problem.rows))


def is_factored(problem: Problem) -> bool:
    """Whether (AAᴴ + ρ)⁻¹ is at hand."""
    return problem.sensing.resolvents is not None


def is_searchable(problem: Problem) -> Tensor:
    """Whether A is a matrix, or an operator that is worth forming as one."""
    A = problem.sensing
    large = not A.is_matrix and A.n * A.m >= _FORMED * A.signals**2
    worth = ~is_incoherent(problem) | (is_factored(problem) and not large)
    return worth & (bool(worth.any()) and A.dense is not None)


def _measured(problem: Problem) -> Tensor:
    """Each sample's number of rows, without those that only say 0 = 0."""
    return problem.sensing.n - total(problem.sensing.survey.void & (problem.b == 0))


def is_wide(problem: Problem) -> Tensor:
    """Whether there are fewer measurements than unknowns."""
    return _measured(problem) < problem.sensing.m


def is_separable(problem: Problem) -> Tensor:
    """Whether some rows can be used up while the others are not, as in a wide A of blocks."""
    return is_wide(problem) & ~problem.sensing.survey.mixes


def _mixes(A: Sensing) -> bool:
    """Whether all samples share one wide, incoherent A whose columns all correlate alike."""
    if not (A.shared and A.n < A.m):
        return False
    coherence, mixes, _ = A.mixing
    return bool(mixes and _suits(A, coherence, int(A.n)))


def is_like_random(A: Sensing) -> bool:
    """Whether all samples share one wide, factored A that behaves like a random matrix."""
    factors = A.resolvents if A.shared and A.n < A.m else None
    return factors is not None and factors.spectrum.full_rank and _mixes(A)


def has_random_spectrum(A: Sensing) -> bool:
    """Whether A is one wide matrix whose spectrum looks like that of independent entries.

    The eigenvalues of A·Aᵀ have the relative variance n/m + interference − 1, which is then n/m.
    """
    return A.is_matrix and _mixes(A) and abs(A.mixing[2] - 1) < _SPREAD * A.n / A.m


def independent_rows(problem: Problem) -> Tensor:
    """Each sample's number of measurements. A row copied with its noise is none."""
    if (A := problem.sensing.resolvents) is not None and A.spectrum.full_rank:
        return problem.full(problem.sensing.n)
    rows = _measured(problem).to(problem.rows)
    if A is None or (live := A.spectrum.eigenvalues > 0).all():
        return rows
    y = A.spectrum.rotate(problem.b)
    unexplained = A.spectrum.outside(problem.b, y) + norm(y * ~live).square()
    copied = (unexplained.sqrt() <= 100 * problem.eps * norm(problem.b)) & (total(~live) > 0)
    rank = total(live).clamp(min=1)
    # Unless A is wide, an exact b and a redundant column look the same, but a copy repeats its
    # entry of b.
    distinct = total(problem.b.abs().sort().values.diff(prepend=problem.full(0)) > 0)
    rank = torch.where(is_wide(problem), rank, rank.maximum(distinct))
    return torch.where(copied, rank, rows)
