"""The stepwise search from a start to its best support, and least squares on that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import norm, squared, strongest, take, total
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._maps import Dense, JointMap
from torch_scsa.linear._sensing import WORKSPACE
from torch_scsa.steps._criterion import PATIENCE, Sample
from torch_scsa.steps._projection import LARGEST, Projection, positive_fit, project
from torch_scsa.steps._search import SearchData, SearchState, search_move


class Found(NamedTuple):
    """Least squares on a support.

    Attributes:
        losses: For each entry of the support, what leaving out its group would add to ‖b − Ax‖²,
            over wⱼ², `(B, m)`; inf for the other entries.
        margins: The same, if the best other group may take its place.
        hidden: How much of ‖x‖² would be missing, if the residual were all signal.
        exact: Whether only rounding is left of b.
        crowded: Whether the support leaves a quarter or less of what its nearest column alone
            leaves of some other column.
    """

    x: Tensor
    score: Tensor
    losses: Tensor
    margins: Tensor
    hidden: Tensor
    exact: Tensor
    crowded: Tensor
    n_iter: Tensor


def _data(problem: Problem, most: Tensor, enough: Tensor) -> SearchData:
    A, signals = problem.sensing.dense, problem.sensing.signals
    assert A is not None
    m, count, ones = (
        problem.sensing.m // signals,
        problem.groups.count,
        torch.ones_like(problem.start().real),
    )
    groups = problem.groups.of_one(m, ones.device)
    cost = problem.weighted(ones)[:, :m].square()
    free = total(cost == 0).to(most)
    sample = Sample(
        rows=problem.rows / signals,
        columns=m - free,
        free=free,
        width=problem.full(m / (count or m)),
        variance=problem.full(0) if problem.noise_std is None else problem.noise_std.square(),
        energy=norm(problem.b).square(),
        most=most,
        enough=enough,
    )
    nonneg = problem.objective.is_nonneg()
    return SearchData(problem.b, A.lengths() * ones, cost, sample, groups, signals, nonneg)


def _is_crowded(A: Dense, fit: Projection, support: Tensor) -> Tensor:
    """See `Found`. For joint signals the nearest column is that of the first."""
    index = fit.columns
    if isinstance(A, JointMap):
        A = A.inner.take(torch.arange(len(index), device=index.device) * A.signals)
    nearest = squared(A.after(A.columns(index).conj() * fit.used[..., None])).amax(1)
    return ((4 * fit.outside < 1 - nearest) & ~support).any(-1, keepdim=True)


def _fitted(A: Dense, data: SearchData, support: Tensor, value: Tensor, n_iter: Tensor) -> Found:
    fit = project(A, data.b, support, data.lengths, data.nonneg, data.groups)
    change = fit.change[:, :-1]

    def by_entry(values: Tensor) -> Tensor:
        values = values.clamp(min=0).where(fit.used, math.inf)
        values = torch.full_like(data.cost, math.inf).scatter(1, fit.columns, values) / data.cost
        return values.nan_to_num(math.inf, math.inf).repeat(1, data.signals)

    x = positive_fit(A, data.b, fit.x, data.lengths) if data.nonneg else fit.x
    rss = norm(data.b - A.apply(x)).square() if data.nonneg else fit.rss
    n, m, size, reach = data.sample.rows, support.shape[-1], total(support), total(fit.outside)
    return Found(
        x=x,
        score=value,
        losses=by_entry(change[..., -1]),
        margins=by_entry(change.amin(-1)),
        hidden=rss * n / (n - size) * (m - size) / reach,
        # b itself was rounded, perhaps several times.
        exact=rss <= 16 * fit.rounding,
        crowded=_is_crowded(A, fit, support),
        n_iter=n_iter,
    )


def _search(problem: Problem, start: Tensor, most: Tensor, enough: Tensor, n_iter: Tensor) -> Found:
    A, data = problem.sensing.dense, _data(problem, most, enough)
    assert A is not None
    size = start.abs().nan_to_num(0).unflatten(1, (data.signals, -1)).sum(1)
    size = data.groups.mean(size).masked_fill(data.cost == 0, math.inf)
    left_out = ~strongest(size, most) | (size == 0)
    support, count = data.groups.sum(left_out.long()) == 0, problem.full(0, torch.long)
    # A support that was left before the last new best scores worse than it, and is no danger.
    visited = count.expand(-1, 2 * PATIENCE) - 1
    worst = problem.full(math.inf)
    state = SearchState(support, visited, support, worst, count, n_iter - 1, count > 0)
    end = problem.runner.eager().run(search_move, A, data, state, every=1)
    return _fitted(A, data, end.best, end.best_score, end.n_iter + ~end.done)


def search(
    problem: Problem, start: Tensor, most: Tensor, n_iter: Tensor, enough: Tensor | None = None
) -> Found:
    """Search among supports of at most `most` columns, from the largest entries of `start`.

    It seeks the likeliest, or else the smallest that leaves a squared residual of `enough`.
    """
    n, m = problem.sensing.n, problem.sensing.m
    # A group's moves take a Gram matrix where a single column's take a number.
    widest = min(max(problem.groups.kinds[0]) // problem.sensing.signals, LARGEST)
    each = (int(most.max()) + 1) * (n + m * widest)
    given = (start, most, problem.full(-1) if enough is None else enough, n_iter)
    parts = [
        _search(problem.take(index), *take(given, index))
        for index in torch.arange(len(start), device=start.device).split(max(WORKSPACE // each, 1))
    ]
    return Found(*map(torch.cat, zip(*parts, strict=True)))
