"""A search over supports, by the best addition, removal or swap of a column.

It sees what is left of each column outside the span of the support, so offsets and nearly parallel
columns do not mislead it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa.solvers.auto._projection import Projection, positive_fit, project
from torch_scsa.solvers.batch import norm, strongest, total
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.sensing import Dense

# Moves without a new best after which the search ends.
_PATIENCE = 6
# The most entries in a table of moves, which a group of samples shares.
_ENTRIES = 2**23
# Values that stand further above the noise than this, in energy, come in all sizes down to it.
_RANGE = 1e4
# The search moves single columns. Completing their groups may multiply their number by this.
_COMPLETED = 4
_PRIME = 2**31 - 1


class _Data(NamedTuple):
    b: Tensor
    lengths: Tensor
    cost: Tensor  # wⱼ², since a weight scales a threshold
    variance: Tensor
    n: Tensor  # of one signal
    most: Tensor
    signals: int
    nonneg: bool


def log_supports(m: Tensor | int, k: Tensor) -> Tensor:
    """log C(m, k), kept from falling beyond k = m/2 so that no column is ever paid to enter."""
    whole = k.new_ones(()) * m
    k = torch.minimum(k, whole / 2)
    return (whole + 1).lgamma() - (k + 1).lgamma() - (whole - k + 1).lgamma()


def chance_gain(nats: Tensor, values: Tensor | int) -> Tensor:
    """The noise variances that chance gains, by the best of e^nats groups of so many values."""
    gain: Tensor = ((values - 1) ** 0.5 + (2 * nats).sqrt()).square()
    return gain


def _score(data: _Data, rss: Tensor, size: Tensor, cost: Tensor) -> Tensor:
    """The extended Bayesian information criterion of a support; inf if it is too large."""
    n, free = data.n, total(data.cost == 0)
    m, k = data.cost.shape[-1] - free, (size - free).clamp(min=0)
    # A stated noise level is only a floor, since entries too small to find act as noise too.
    signals = data.signals
    variance = torch.maximum(rss / (n * signals), data.variance)
    parts = 2 if data.b.is_complex() else 1
    fit = parts * (n * signals * variance.log() + rss / variance)
    # A value costs the digits by which it stands above the noise. Without them, the more precise
    # the data, the more columns of pure noise would get in.
    digits = (norm(data.b).square() / (k * signals * variance)).clamp(max=_RANGE)
    nats = torch.maximum(signals * digits.log(), torch.maximum(n, m).log())
    # The last term is for small n, where a few more columns fit anything.
    crowding = signals * size.square() / (n - size).clamp(min=1)
    penalty = parts * k * nats + 2 * log_supports(m, k) + crowding
    return (fit + penalty * cost / k.clamp(min=1)).masked_fill(size > data.most, math.inf)


def _neighbours(data: _Data, support: Tensor, fit: Projection, price: Tensor) -> tuple[Tensor, ...]:
    """Staying, and the moves worth scoring: the column out, the column in, and the score.

    Each column that may leave, and none, is paired with its best replacement and with none. The
    column m stands for none. Staying comes last.
    """
    m = support.shape[-1]
    best = (fit.change[..., :m] + (price * data.cost)[:, None]).argmin(-1, keepdim=True)
    entering = pad(best, (0, 1), value=m)
    rss = torch.maximum(fit.rss + fit.change.gather(2, entering).flatten(1), fit.rounding)
    entering, leaving = (
        entering.flatten(1),
        pad(fit.columns, (0, 1), value=m).repeat_interleave(2, 1),
    )
    cost_in, cost_out = (pad(data.cost, (0, 1)).gather(1, j) for j in (entering, leaving))
    size = total(support) + (entering < m).to(rss.dtype) - (leaving < m).to(rss.dtype)
    score = _score(data, rss, size, total(support * data.cost) + cost_in - cost_out)
    allowed = pad(fit.used, (0, 1)).repeat_interleave(2, 1) & (cost_out > 0) | (leaving == m)
    return leaving, entering, score.where(allowed, math.inf).nan_to_num(math.inf, math.inf)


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
    # About what the best of m columns of pure chance would take off the residual.
    variance = torch.maximum(fit.rss, fit.rounding) / (data.n * data.signals)
    chance = chance_gain(torch.full_like(variance, math.log(2 * m)), data.signals)
    price = torch.maximum(variance, data.variance) * chance
    leaving, entering, scores = _neighbours(data, support, fit, price)

    # A support is known by the sum of a scrambled number for each of its columns.
    keys = pad(torch.arange(1, m + 1, device=support.device) * 48271**2 % _PRIME, (0, 1))
    keys = keys * keys % _PRIME * keys % _PRIME
    key = total(keys[:m] * support)
    visited = torch.cat([key, state.visited[:, :-1]], -1)
    seen = ((key + keys[entering] - keys[leaving])[..., None] == visited[:, None]).any(-1)
    fresh = scores.masked_fill(seen, math.inf)
    # A column is added only to a support that no swap improves. Added sooner, it would patch a
    # misplaced neighbour, which could then never move.
    swapping = fresh[:, :-2].amin(-1, keepdim=True) < scores[:, -1:] - 1
    fresh[:, -2:-1].masked_fill_(swapping, math.inf)
    score, move = fresh.min(-1, keepdim=True)
    moved = pad(support, (0, 1)).scatter(1, leaving.gather(1, move), False)
    moved = moved.scatter(1, entering.gather(1, move), True)[:, :m]

    # A start with many needless columns sheds the weaker half of them at once.
    loss = (fit.change[:, :-1, m] / data.cost.gather(1, fit.columns)).where(fit.used, math.inf)
    shed = strongest(-loss, total(loss < price) // 2)
    shed = shed & (total(shed) > 1) & state.best_score.isinf() | fit.dependent
    pruning = gaining = shed.any(-1, keepdim=True)
    if data.nonneg:
        values = fit.x.unflatten(1, (data.signals, m)).amax(1).gather(1, fit.columns)
        wrong = loss.where(fit.used & (values <= 0), -1)
        shed = shed | (wrong >= 0) & (wrong == wrong.amax(-1, keepdim=True))
        pruning = shed.any(-1, keepdim=True)
        gaining = gaining | pruning & state.best_score.isinf()
    moved = torch.where(pruning, support.scatter(1, fit.columns, fit.used & ~shed), moved)

    now = scores[:, -1:]
    better = (now < state.best_score) & ~pruning
    stalled = torch.where(better | gaining, 0, state.stalled + ~pruning)
    exact = (fit.rss <= fit.rounding) & ~(score < now)
    done = ((stalled >= _PATIENCE) | exact | score.isinf()) & ~pruning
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
    touched = problem.structure.sum(support.repeat(1, signals).long())[:, : support.shape[-1]] > 0
    return touched & (total(touched) <= most)


def _search(problem: Problem, start: Tensor, most: int, n_iter: Tensor) -> Found:
    A, signals, nonneg = problem.sensing.dense, problem.sensing.signals, problem.structure.nonneg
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
    data = _Data(problem.b, lengths, cost, variance, n, limit, signals, nonneg)
    size = start.abs().nan_to_num(0).unflatten(1, (signals, m)).sum(1)
    size = size.masked_fill(cost == 0, math.inf)
    support = (size > 0) & strongest(size, limit)
    count = problem.full(0, torch.long)
    # A support that was left before the last new best scores worse than it, and is no danger.
    visited = count.expand(-1, 2 * _PATIENCE) - 1
    state = _State(support, visited, support, problem.full(math.inf), count, n_iter - 1, count > 0)
    end = problem.runner._replace(fused=False).run(search_move, A, data, state, every=1)
    best = end.best
    if 0 < problem.structure.count < m:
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
    margins = problem.structure.sum(margins.nan_to_num(math.inf, math.inf).repeat(1, signals))
    return Found(x, end.best_score, margins / signals, hidden, exact, end.n_iter + ~end.done)
