"""A search over supports, by the best addition, removal or swap of a column.

It sees what is left of each column outside the span of the support, so offsets and nearly parallel
columns do not mislead it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.rows import norm, strongest, total
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._maps import Dense
from torch_scsa.steps._criterion import PATIENCE, may_add, price, progress, score
from torch_scsa.steps._projection import Projection, positive_fit, project

# The most entries in a table of moves, which a group of samples shares.
_ENTRIES = 2**23
# The search moves single columns. Completing their groups may multiply their number by this.
_COMPLETED = 4
_PRIME = 2**31 - 1


class _Data(NamedTuple):
    b: Tensor
    lengths: Tensor
    cost: Tensor  # wⱼ², since a weight scales a threshold
    sample: Tensor  # as `score` takes it, side by side
    signals: int
    nonneg: bool


def keys(m: int, device: torch.device) -> Tensor:
    """A scrambled number for each column, and 0 for none. A support is known by their sum."""
    numbers = pad(torch.arange(1, m + 1, device=device) * 48271**2 % _PRIME, (0, 1))
    return numbers * numbers % _PRIME * numbers % _PRIME


def _neighbours(
    data: _Data, support: Tensor, fit: Projection, chance: Tensor
) -> tuple[Tensor, ...]:
    """Staying, and the moves worth scoring: the column out, the column in, and the score.

    Each column that may leave, and none, is paired with its best replacement and with none. The
    column m stands for none. Staying comes last.
    """
    m = support.shape[-1]
    best = (fit.change[..., :m] + (chance * data.cost)[:, None]).argmin(-1, keepdim=True)
    entering = pad(best, (0, 1), value=m)
    rss = torch.maximum(fit.rss + fit.change.gather(2, entering).flatten(1), fit.rounding)
    entering, leaving = (
        entering.flatten(1),
        pad(fit.columns, (0, 1), value=m).repeat_interleave(2, 1),
    )
    cost_in, cost_out = (pad(data.cost, (0, 1)).gather(1, j) for j in (entering, leaving))
    size = total(support) + (entering < m).to(rss.dtype) - (leaving < m).to(rss.dtype)
    cost, parts = total(support * data.cost) + cost_in - cost_out, 1 + data.b.is_complex()
    scores = score(rss, size, cost, data.sample.split(1, -1), data.signals, parts)
    allowed = pad(fit.used, (0, 1)).repeat_interleave(2, 1) & (cost_out > 0) | (leaving == m)
    return leaving, entering, scores.where(allowed, math.inf)


class _State(NamedTuple):
    support: Tensor
    visited: Tensor
    best: Tensor
    best_score: Tensor
    stalled: Tensor
    n_iter: Tensor
    done: Tensor


def search_move(A: Dense, data: _Data, state: _State) -> _State:
    """Score the support, and go to its best neighbour that has not been visited."""
    support, m = state.support, state.support.shape[-1]
    fit = project(A, data.b, support, data.lengths, data.nonneg)
    n, _, _, variance, _, _ = data.sample.split(1, -1)
    chance = price(torch.maximum(fit.rss, fit.rounding), n, m, variance, data.signals)
    leaving, entering, scores = _neighbours(data, support, fit, chance)

    numbers, now = keys(m, support.device), scores[:, -1:]
    key = total(numbers[:m] * support)
    visited = torch.cat([key, state.visited[:, :-1]], -1)
    seen = ((key + numbers[entering] - numbers[leaving])[..., None] == visited[:, None]).any(-1)
    fresh = scores.masked_fill(seen, math.inf)
    fresh[:, -2:-1].masked_fill_(~may_add(fresh[:, :-2].amin(-1, keepdim=True), now), math.inf)
    following, move = fresh.min(-1, keepdim=True)
    moved = pad(support, (0, 1)).scatter(1, leaving.gather(1, move), False)
    moved = moved.scatter(1, entering.gather(1, move), True)[:, :m]

    # A start with many needless columns sheds the weaker half of them at once.
    loss = (fit.change[:, :-1, m] / data.cost.gather(1, fit.columns)).where(fit.used, math.inf)
    shed = strongest(-loss, total(loss < chance) // 2)
    shed = shed & (total(shed) > 1) & state.best_score.isinf() | fit.dependent
    pruning = gaining = shed.any(-1, keepdim=True)
    if data.nonneg:
        values = fit.x.unflatten(1, (data.signals, m)).amax(1).gather(1, fit.columns)
        wrong = loss.where(fit.used & (values <= 0), -1)
        shed = shed | (wrong >= 0) & (wrong == wrong.amax(-1, keepdim=True))
        pruning = shed.any(-1, keepdim=True)
        gaining = gaining | pruning & state.best_score.isinf()
    moved = torch.where(pruning, support.scatter(1, fit.columns, fit.used & ~shed), moved)

    better, stalled, done = progress(
        now, following, state.best_score, state.stalled, fit.rss <= fit.rounding, pruning, gaining
    )
    best = torch.where(better | state.best_score.isinf(), support, state.best)
    best_score = torch.where(better, now, state.best_score)
    return _State(moved, visited, best, best_score, stalled, state.n_iter + 1, done)


class Found(NamedTuple):
    """Least squares on the best support.

    Attributes:
        margins: For each column of the support, the least that leaving it out or replacing it
            would add to ‖b − Ax‖², over wⱼ², `(B, m)`; inf for the other columns.
        hidden: How much of ‖x‖² would be missing, if the residual were all signal.
        exact: Whether only rounding is left of b.
    """

    x: Tensor
    score: Tensor
    margins: Tensor
    hidden: Tensor
    exact: Tensor
    n_iter: Tensor


def search(problem: Problem, start: Tensor, most: int, n_iter: Tensor) -> Found:
    """Search among supports of at most `most` columns, from the largest entries of `start`."""
    n, m = problem.sensing.n, problem.sensing.m
    each = min(most, n, m) * (n + m)
    parts = [
        _search(problem.take(index), start[index], most, n_iter[index])
        for index in torch.arange(len(start), device=start.device).split(max(_ENTRIES // each, 1))
    ]
    return Found(*map(torch.cat, zip(*parts, strict=True)))


def _whole_groups(problem: Problem, support: Tensor, most: Tensor) -> Tensor:
    """The support with all of each group that it touches, or none if that is too much."""
    signals = problem.sensing.signals
    touched = problem.groups.sum(support.repeat(1, signals).long())[:, : support.shape[-1]] > 0
    return touched & (total(touched) <= most)


def _search(problem: Problem, start: Tensor, most: int, n_iter: Tensor) -> Found:
    A, signals, nonneg = (
        problem.sensing.dense,
        problem.sensing.signals,
        problem.objective.is_nonneg(),
    )
    assert A is not None
    n, m = problem.rows / signals, problem.sensing.m // signals
    # Unless A is tall, two supports of more than n/2 columns can explain the same b. Each further
    # signal on the support tells more of them apart.
    unique = torch.minimum((n + signals - 1) / 2, n - 1).maximum(n / 2).ceil()
    limit = torch.where(n > m, m, unique).clamp(max=most)
    ones = torch.ones_like(start.real)
    cost = problem.chosen(problem.weighted(ones))[:, :m].square()
    variance = problem.full(0) if problem.noise_std is None else problem.noise_std.square()
    lengths = A.lengths() * ones
    free = total(cost == 0).to(n)
    sample = torch.cat([n, m - free, free, variance, norm(problem.b).square(), limit], -1)
    data = _Data(problem.b, lengths, cost, sample, signals, nonneg)
    size = start.abs().nan_to_num(0).unflatten(1, (signals, m)).sum(1)
    size = size.masked_fill(cost == 0, math.inf)
    support = (size > 0) & strongest(size, limit)
    count = problem.full(0, torch.long)
    # A support that was left before the last new best scores worse than it, and is no danger.
    visited = count.expand(-1, 2 * PATIENCE) - 1
    state = _State(support, visited, support, problem.full(math.inf), count, n_iter - 1, count > 0)
    end = problem.runner.eager().run(search_move, A, data, state, every=1)
    best = end.best
    if 0 < problem.groups.count < m:
        best = _whole_groups(problem, best, (n - 1).clamp(max=_COMPLETED * most))
    fit = project(A, problem.b, best, lengths, nonneg)
    least = fit.change[:, :-1].amin(-1).clamp(min=0).where(fit.used, math.inf)
    margins = torch.full_like(cost, math.inf).scatter(1, fit.columns, least) / cost
    x = positive_fit(A, problem.b, fit.x, lengths) if nonneg else fit.x
    rss = norm(problem.b - A.apply(x)).square() if nonneg else fit.rss
    size = total(best)
    hidden = rss * n / (n - size) * (m - size) / total(fit.outside)
    # b itself was rounded, perhaps several times.
    exact = rss <= 16 * fit.rounding
    margins = problem.groups.sum(margins.nan_to_num(math.inf, math.inf).repeat(1, signals))
    return Found(x, end.best_score, margins / signals, hidden, exact, end.n_iter + ~end.done)
