"""Exactly what adding, removing or swapping whole groups of columns does to a squared residual.

The sum of the changes of single columns will not do. Close columns with values of opposite sign
explain much together, and next to nothing alone.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.linalg import linalg
from torch_scsa._base.rows import squared
from torch_scsa.linear._maps import MatrixMap, WeightedMap
from torch_scsa.objective._groups import Groups


class Factors(NamedTuple):
    """A least-squares fit on the `columns`, `(B, k)`, whose factorisation is QR.

    Attributes:
        live: Which of those columns take part.
        inverse: R⁻¹, `(B, k, k)`.
        inside: QᴴA, `(B, k, m)`.
        x: The values, `(B, k)`.
        correlation: Aᴴ times the residual, `(B, m)`.
    """

    columns: Tensor
    live: Tensor
    inverse: Tensor
    inside: Tensor
    x: Tensor
    correlation: Tensor


def _whitened(gram: Tensor, values: Tensor) -> Tensor:
    """L⁻¹·values, where LLᴴ is `gram` with a ridge above its rounding."""
    diagonal = gram.diagonal(0, -2, -1).real
    ridge = 4 * gram.shape[-1] * torch.finfo(diagonal.dtype).eps * diagonal.clamp(min=1)
    factor, failed = linalg(torch.linalg.cholesky_ex, gram + torch.diag_embed(ridge))
    solved: Tensor = linalg(torch.linalg.solve_triangular, factor, values, upper=False)
    return solved.masked_fill(failed[..., None, None] > 0, 0)


def _gains(
    A: MatrixMap | WeightedMap,
    fit: Factors,
    U: Tensor,
    leaving: Tensor,
    correlation: Tensor,
    members: Tensor,
) -> Tensor:
    """What each group in `members`, `(G, w)`, takes off the residual once another has left."""
    index = members.flatten().expand(1 if A.is_shared() else len(U), -1)
    columns = A.columns(index).unflatten(1, members.shape)
    inside, freed = fit.inside[..., members].transpose(1, 2), U[..., members]
    # The Gram matrix of what the group's columns have outside the span of those that stay.
    gram = columns.conj() @ columns.mT - inside.mH @ inside
    regained = leaving @ (freed.conj()[..., None] * freed[..., None, :]).flatten(2)
    gram = gram[:, None] + regained.unflatten(2, gram.shape[1:])
    return squared(_whitened(gram, correlation[..., members, None])).sum(-2)


def group_changes(A: MatrixMap | WeightedMap, fit: Factors, groups: Groups, widest: int) -> Tensor:
    """`Projection.change`, where each column moves with its group.

    No group of more than `widest` columns may enter.
    """
    assert groups.labels is not None
    labels, (_, k, m) = groups.labels[fit.columns], fit.inside.shape
    same = (labels[..., None] == labels[:, None]) & fit.live[:, None]
    # Taking out a group frees the span of its rows of R⁻¹. U and c hold the products of an
    # orthonormal basis of that with A and b.
    gram = fit.inverse @ fit.inverse.mH * same
    basis = _whitened(gram, torch.cat([fit.inverse, fit.x[..., None]], -1))
    U, c = basis[..., :-1] @ fit.inside, basis[..., -1:]
    # `leaving` marks the columns of each group of the support, and in a last row none.
    first = fit.live & ~same.tril(-1).any(-1)
    present, leaders = first.long().topk(max(int(first.sum(1).max()), 1))
    leaving = pad(same.gather(1, leaders[..., None].expand(-1, -1, k)), (0, 0, 0, 1)).to(U.dtype)
    correlation = fit.correlation[:, None] + leaving @ (U.conj() * c)
    gain = torch.full_like(correlation.real, -math.inf)
    for members in groups.by_size:
        if members.shape[1] <= widest:
            gain[..., members] = _gains(A, fit, U, leaving, correlation, members)
    change = leaving.real @ squared(c) - pad(gain, (0, 1))
    # Each column gets its group's row, or the last if the other groups span its own.
    own = (labels[..., None] == labels.gather(1, leaders)[:, None]) * present[:, None]
    row = pad(pad(own, (0, 0, 0, 1)), (0, 1), value=1).argmax(-1)
    return change.gather(1, row[..., None].expand(-1, -1, m + 1))
