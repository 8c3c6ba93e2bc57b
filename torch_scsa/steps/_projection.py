"""Least squares on a support, and exactly what each addition, removal and swap would change."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.linalg import linalg, qr
from torch_scsa._base.rows import norm, squared, total
from torch_scsa.linear._maps import Dense, JointMap, MatrixMap
from torch_scsa.objective._groups import SINGLES, Groups
from torch_scsa.steps._group_moves import Factors, group_changes

# A move costs a product for each column of the support, so none has more columns than this.
LARGEST = 128


class Projection(NamedTuple):
    """The fit on the `columns`, `(B, k)`, of which those that are not `used` are padding.

    Attributes:
        dependent: Which of them the columns before already span. They take no part.
        rss: ‖b − Ax‖².
        rounding: The `rss` that rounding alone would leave.
        spread: ‖x − E x‖² under unit noise: the trace of the inverse Gram matrix.
        outside: ‖aⱼ‖² of what each column has outside their span, `(B, m)`.
        change: What each move adds to `rss`, `(B, k + 1, m + 1)`. Entry (i, j) takes out
            `columns[i]` and puts in column j; the last row and column take out and put in nothing.
            A column moves with its whole group.
    """

    columns: Tensor
    used: Tensor
    dependent: Tensor
    x: Tensor
    rss: Tensor
    rounding: Tensor
    spread: Tensor
    outside: Tensor
    change: Tensor


def project(
    A: Dense,
    b: Tensor,
    support: Tensor,
    lengths: Tensor | float = 1.0,
    nonneg: bool = False,
    groups: Groups = SINGLES,
) -> Projection:
    """Factor the support's columns afresh, so that no error carries over. `lengths` is ‖aⱼ‖².

    With `nonneg`, a single column that would enter with a negative value gains nothing.
    """
    if isinstance(A, JointMap):
        return _jointly(A, b, support, lengths, nonneg, groups)
    eps = torch.finfo(b.dtype).eps
    used, index = support.to(b.real.dtype).topk(max(int(total(support).max()), 1))
    columns = (A.columns(index) * used[..., None]).mT
    Q, R = qr(columns)
    dependent = (R.diagonal(0, 1, 2).abs() <= 16 * eps) & (used > 0)
    live = used * ~dependent
    Q, R = Q * live[:, None], R * (live[:, None] * live[..., None]) + torch.diag_embed(1 - live)
    inverse = linalg(
        torch.linalg.solve_triangular, R, torch.diag_embed(live).to(R.dtype), upper=True
    )
    basis, dual = MatrixMap(Q), MatrixMap(inverse)
    x = dual.apply(basis.adjoint(b))
    # A second pass removes the rounding errors of the first.
    residual = b - MatrixMap(columns).apply(x)
    inside = basis.adjoint(residual)
    x, residual = x + dual.apply(inside), residual - basis.apply(inside)

    fit = Factors(index, live > 0, inverse, A.after(Q.mH.contiguous()), x, A.adjoint(residual))
    outside = (lengths - squared(fit.inside).sum(1)).clamp(min=4 * eps)
    if groups.labels is None:
        change = _changes(fit, outside[:, None], nonneg)
    else:
        change = group_changes(A, fit, groups, min(b.shape[-1], LARGEST))
    change[..., :-1].masked_fill_(support[:, None], math.inf)
    return Projection(
        index,
        used > 0,
        dependent,
        torch.zeros_like(fit.correlation).scatter(1, index, x),
        norm(residual).square(),
        (eps / 2 * (norm(b) + norm(x))).square(),
        norm(inverse.flatten(1)).square(),
        outside,
        change,
    )


def _changes(fit: Factors, outside: Tensor, nonneg: bool) -> Tensor:
    """`Projection.change` for single columns."""
    # Taking out column i frees one unit vector. U and c hold its products with A and b.
    length = norm(fit.inverse).clamp(min=torch.finfo(outside.dtype).eps)
    U = pad(fit.inverse / length, (0, 0, 0, 1)) @ fit.inside
    c, g = pad(fit.x[..., None] / length, (0, 0, 0, 1)), fit.correlation[:, None]
    # This is |c|² − |g + Ūc|²/(outside + |U|²), in a form that a large c cannot spoil.
    change = torch.addcmul(-squared(g), squared(c), outside) - 2 * (U * g * c.conj()).real
    change = change.div_(squared(U).add_(outside))
    if nonneg:
        change = change.where(torch.addcmul(g, U, c) > 0, squared(c))
    return torch.cat([change, squared(c)], -1)


def _jointly(
    A: JointMap, b: Tensor, support: Tensor, lengths: Tensor | float, nonneg: bool, groups: Groups
) -> Projection:
    """Fit each signal of a sample on the one support. Their residuals add up."""
    lengths = A.apart(lengths) if isinstance(lengths, Tensor) else lengths
    support = support.repeat_interleave(A.signals, 0)
    each = project(A.inner, A.apart(b), support, lengths, nonneg, groups)
    columns, used, dependent, x, *sums = (f.unflatten(0, (-1, A.signals)) for f in each)
    rss, rounding, spread, outside, change = (value.sum(1) for value in sums)
    first = (columns[:, 0], used[:, 0], dependent.all(1), x.flatten(1))
    return Projection(*first, rss, rounding, spread, outside / A.signals, change)


def positive_fit(A: Dense, b: Tensor, x: Tensor, lengths: Tensor) -> Tensor:
    """Fit again without the entries of x that are negative, until none is."""
    if isinstance(A, JointMap):
        return A.together(positive_fit(A.inner, *map(A.apart, (b, x, lengths))))
    while (x < 0).any():
        x = project(A, b, x > 0, lengths).x
    return x
