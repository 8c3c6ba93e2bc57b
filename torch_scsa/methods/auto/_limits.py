"""`max_nonzeros` and `max_residual`: least squares on the best support within them.

Small supports of a matrix go to the stepwise search. All others go to hard thresholding pursuit,
which needs only products with A.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import norm, put, select, take
from torch_scsa.engine._problem import Method, Outcome, Problem, status_of, unsolved
from torch_scsa.engine._rounds import in_rounds, on_subset, unfinished
from torch_scsa.engine._solution import Route, Status
from torch_scsa.methods._least_squares import briefly_least_squares
from torch_scsa.methods._search import search
from torch_scsa.methods.auto._refit import count_of, largest_groups
from torch_scsa.methods.auto._rounds import ROUNDS
from torch_scsa.methods.auto._rules import rounding_floor
from torch_scsa.methods.auto._score import noise_variance
from torch_scsa.methods.auto._tuning import unshrunk
from torch_scsa.steps._message_passing import PROGRESS
from torch_scsa.steps._point import evaluate
from torch_scsa.steps._projection import LARGEST


class _Limits(NamedTuple):
    """The most groups, and the squared residual that is enough."""

    most: Tensor
    enough: Tensor


class _Fit(NamedTuple):
    x: Tensor
    rss: Tensor
    n_iter: Tensor


class _Pursuit(NamedTuple):
    """A bisection on the count: `low` groups were too few, and `high` were enough."""

    best: _Fit
    x: Tensor
    size: Tensor
    low: Tensor
    high: Tensor
    n_iter: Tensor
    done: Tensor


def _measured(problem: Problem, x: Tensor, n_iter: Tensor) -> _Fit:
    return _Fit(x, norm(problem.b - problem.sensing.map.apply(x)).square(), n_iter)


def _refit(problem: Problem, fit: _Fit) -> _Fit:
    """Least squares on the entries that the constraint allows."""
    x = problem.objective.constraint.project(fit.x)
    end = briefly_least_squares(problem, x != 0, x)
    return _measured(problem, end.x, fit.n_iter + end.n_iter)


def _is_outside(problem: Problem, fit: _Fit) -> Tensor:
    return (problem.objective.constraint.project(fit.x) != fit.x).any(-1, keepdim=True)


def _try_count(problem: Problem, state: _Pursuit, limits: _Limits) -> _Pursuit:
    """A step of Foucart's hard thresholding pursuit, after which the count is bisected."""
    constraint = problem.objective.constraint
    v = constraint.project(state.x + evaluate(problem.sensing.map, problem.b, state.x)[0])
    now = _refit(
        problem, _Fit(v * largest_groups(problem, v, state.size), state.best.rss, state.n_iter)
    )
    now = in_rounds(_is_outside, _refit, problem, now, most=ROUNDS)
    now = _measured(problem, constraint.project(now.x), now.n_iter + 1)
    met, none_met = now.rss <= limits.enough, state.high.isinf()
    gained = now.rss < PROGRESS * state.best.rss
    best = select(met | none_met & (now.rss < state.best.rss), now, state.best)
    low, high = state.low.where(met, state.size), state.size.where(met, state.high)
    # Until one count is enough it doubles, and at the most it is tried again while that gains.
    count = torch.where(
        high.isinf(), (2 * low + 1).minimum(limits.most), ((low + high) / 2).floor()
    )
    done = torch.where(high.isinf(), (low >= limits.most) & ~gained, high - low <= 1)
    return _Pursuit(best, now.x.where(high.isinf(), best.x), count, low, high, now.n_iter, done)


def _pursue(problem: Problem, fit: _Fit, limits: _Limits, start: Tensor) -> _Fit:
    count = count_of(problem, start).minimum(limits.most)
    low, high, done = problem.full(-1), problem.full(torch.inf), problem.full(False, torch.bool)
    state = _Pursuit(fit, start, count, low, high, fit.n_iter, done)
    end = in_rounds(unfinished, _try_count, problem, state, limits, most=ROUNDS)
    return end.best._replace(n_iter=end.n_iter)


def _width(problem: Problem) -> float:
    """The columns in a group, or inf where the search does not apply.

    It needs a matrix and groups of one size, and ranks groups without regard to their signs.
    """
    sizes = problem.groups.kinds[0]
    searchable = len(sizes) == 1 and problem.sensing.dense is not None
    searchable = searchable and not (problem.objective.is_nonneg() and sizes[0] > 1)
    return sizes[0] / problem.sensing.signals if searchable else math.inf


def _reach(problem: Problem) -> int:
    """The most columns that the search can hold."""
    return min(problem.sensing.n // problem.sensing.signals, LARGEST)


def _search(problem: Problem, fit: _Fit, limits: _Limits) -> _Fit:
    """Backward and forward selection end in different places, so both are tried."""
    most = (limits.most * _width(problem)).clamp(max=_reach(problem))
    first = search(problem, fit.x, most, fit.n_iter, limits.enough)
    second = search(problem, 0 * fit.x, most, first.n_iter, limits.enough)
    return _measured(
        problem, torch.where(second.score < first.score, second.x, first.x), second.n_iter
    )


def _fit_within(problem: Problem, fit: _Fit, limits: _Limits) -> _Fit:
    start, width = fit.x, _width(problem)

    def is_small(x: Tensor) -> Tensor:
        return count_of(problem, x).clamp(min=1) * width <= _reach(problem)

    # This keeps to the count even if no iterations are left.
    fit = cut = _measured(problem, start * largest_groups(problem, start, limits.most), fit.n_iter)
    fit = on_subset(~is_small(fit.x), _pursue, problem, fit, limits, start)
    searched = is_small(fit.x)
    fit = on_subset(searched, _search, problem, fit, limits)
    beyond = searched & (fit.rss > limits.enough) & (limits.most * width > _reach(problem))
    fit = on_subset(beyond, _pursue, problem, fit, limits, fit.x)
    # Neither way is exhaustive, so the start may still be the closest fit.
    return select(fit.rss > cut.rss.maximum(limits.enough), cut._replace(n_iter=fit.n_iter), fit)


def within_limits(problem: Problem, outcome: Outcome) -> Outcome:
    """The outcome as it is, where it has few enough groups and no residual is asked for."""
    size, allowed = norm(problem.b), problem.max_residual
    most = problem.full(problem.groups.count or min(problem.sensing.m, problem.sensing.n))
    most = most if problem.max_nonzeros is None else problem.max_nonzeros.minimum(most)
    rounding = rounding_floor(size, problem.eps) / 16
    # The aim is a hair inside the bound, which rounding then cannot cross.
    enough = rounding if allowed is None else (allowed - rounding).maximum(rounding)
    changes = (count_of(problem, outcome.x) > most) | (allowed is not None)
    if not len(index := changes.nonzero()[:, 0]):
        return outcome
    part, start = problem.take(index), take(outcome, index)
    limits = _Limits(most[index], enough[index].square())
    fit = _fit_within(part, _measured(part, start.x, start.n_iter), limits)
    now, budget = unshrunk(part, fit.x, fit.n_iter), problem.runner.max_iter
    status = status_of(fit.n_iter < budget)
    if (allowed := part.max_residual) is not None:
        exact = rounding_floor(size[index] + norm(fit.x), problem.eps)
        missed = now.residual_norm > allowed.where(allowed > 0, exact)
        status = status.masked_fill(missed & (fit.n_iter < budget), Status.INFEASIBLE)
    route, noise_std = torch.full_like(status, Route.SEARCH), noise_variance(part, now).sqrt()
    measures = now.lam, now.sigma, now.residual_norm, route, noise_std
    return put(outcome, (index, Outcome(now.x, status, fit.n_iter.clamp(max=budget), *measures)))


def _from_start(problem: Problem) -> Outcome:
    return within_limits(problem, unsolved(problem)._replace(x=problem.start()))


# The limits alone, from `x0`: for a caller that has a solution already.
LIMITS = Method("limits", _from_start, 20_000, lambda *_: "the limits", unit_columns=True)
