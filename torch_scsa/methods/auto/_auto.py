"""`method="auto"`: choose among the proposals, reach the caller's λ and σ, and meet the limits."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, put, select, take
from torch_scsa.engine._input import OPTIONAL
from torch_scsa.engine._problem import Method, Outcome, Problem
from torch_scsa.engine._rounds import on_subset
from torch_scsa.engine._solution import Route
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto._check import thresholded
from torch_scsa.methods.auto._constrained import within_constraint
from torch_scsa.methods.auto._contest import consider, hold, opening
from torch_scsa.methods.auto._dense import BARRING
from torch_scsa.methods.auto._estimate import Estimate, nothing, scaled
from torch_scsa.methods.auto._limits import within_limits
from torch_scsa.methods.auto._matrix import (
    independent_rows,
    is_factored,
    is_incoherent,
    is_like_random,
)
from torch_scsa.methods.auto._messages import by_messages, first_pass
from torch_scsa.methods.auto._newton import under_loss
from torch_scsa.methods.auto._path import split_lasso
from torch_scsa.methods.auto._proposals import PROPOSALS
from torch_scsa.methods.auto._refit import pruned
from torch_scsa.methods.auto._rounds import finish, refine
from torch_scsa.methods.auto._rules import ACCURACY
from torch_scsa.methods.auto._score import outcome_of
from torch_scsa.methods.auto._tuning import sigma_for, unshrunk
from torch_scsa.methods.auto._unfactored import suits_unfactored, unfactored_pass
from torch_scsa.objective._prox import CONVEX


class _Answer(NamedTuple):
    """An estimate for the weights over `scale`, its `Route`, and whether it passed the check."""

    estimate: Estimate
    route: Tensor
    passed: Tensor
    scale: Tensor
    n_iter: Tensor


def is_usual(A: Sensing, *targets: object) -> bool:
    """Whether a point that the first pass finds and checks is the answer.

    `targets` are the caller's `lam`, `sigma_min`, `tol` and `weights`.
    """
    return all(value is None for value in targets) and is_like_random(A)


def _is_convex(problem: Problem) -> Tensor:
    if problem.lam is None or problem.sigma_min is None:
        return problem.full(False, torch.bool)
    return problem.sigma_min >= CONVEX


def _choose(problem: Problem, answer: _Answer, scale: Tensor) -> _Answer:
    """Go through the table at this scale of the weights, and keep the better answer."""
    problem = scaled(problem, scale)
    end = hold(problem, opening(problem, answer.n_iter), PROPOSALS)
    new = _Answer(end.best, end.route, end.done, scale, end.n_iter)
    kept = select(answer.estimate.risk < end.best.risk, answer, new)
    return kept._replace(estimate=kept.estimate._replace(n_iter=end.n_iter), n_iter=end.n_iter)


def _convex(problem: Problem, answer: _Answer) -> _Answer:
    """The Lasso at a given λ has one minimum, so there is nothing to choose but a good start."""
    problem, now = scaled(problem, answer.scale), answer.estimate
    if problem.sensing.supplies_inverse:
        now = split_lasso(problem, now)
        return answer._replace(estimate=now, route=answer.route + Route.PATH, n_iter=now.n_iter)
    now = on_subset(is_incoherent(problem) & is_factored(problem), by_messages, problem, now)
    start, unknown = unshrunk(problem, problem.start(), now.n_iter), problem.full(torch.inf)
    cold = now.risk.isinf()
    now = select(cold, start._replace(sigma=unknown, violation=unknown), now)
    route = torch.where(cold, Route.PATH, Route.MESSAGE_PASSING)
    return answer._replace(estimate=now, route=route, n_iter=now.n_iter)


def _answer(problem: Problem) -> _Answer:
    """Every rule is made for weights near 1, so they are divided by their median."""
    zero, median, convex = (
        problem.full(0, torch.long),
        problem.typical_weight(),
        _is_convex(problem),
    )
    answer = on_subset(
        convex, _convex, problem, _Answer(nothing(problem, zero), zero, zero > 0, median, zero)
    )
    answer = on_subset(~convex, _choose, problem, answer, median)
    if (weights := problem.weights) is None or problem.lam is not None:
        return answer
    # Uneven weights may favour some columns or penalise the others, and the median can be either
    # kind. A weight `far` above it bars its column, and cannot be the unit.
    top, low, far = (
        largest(weights),
        weights.where(weights > 0, median).amin(-1, keepdim=True),
        BARRING**2,
    )
    retry = ~answer.passed & (top > 2 * median) & (top < 2 * far * median)
    answer = on_subset(retry, _choose, problem, answer, top)
    # Columns that are nearly free pass the check without being sparse.
    retry = ~answer.passed & (median > 2 * low) | (median > far * low)
    return on_subset(retry, _choose, problem, answer, low)


def _after_first_pass(problem: Problem, now: Estimate, more: Tensor) -> Outcome:
    offer = thresholded(problem, on_subset(more, refine, problem, now))
    contest = consider(problem, opening(problem, now.n_iter), Route.MESSAGE_PASSING, offer)
    # No row that competes with a checked answer applies to so wide and large an A.
    end = on_subset(~contest.done, hold, problem, contest, PROPOSALS[1:])
    now, converged = finish(problem, end.best)
    return outcome_of(problem, now, end.route, converged)


def _usual(problem: Problem) -> Outcome:
    """The table's answer, in far fewer operations for the samples that its first row finishes."""
    problem, zero = problem.but(rows=independent_rows(problem)), problem.full(0, torch.long)
    now, more, final = problem.runner.quickest(first_pass)(problem, nothing(problem, zero))
    outcome = outcome_of(problem, now, zero + Route.MESSAGE_PASSING, final)
    if len(index := (~final).nonzero()[:, 0]):
        rest = _after_first_pass(problem.take(index), take(now, index), more[index])
        return put(outcome, (index, rest))
    return outcome


def _general(problem: Problem) -> Outcome:
    # Counting the rows costs some products, which a Lasso that is split at once has no use for.
    if not (_is_convex(problem).all() and problem.sensing.supplies_inverse):
        problem = problem.but(rows=independent_rows(problem))
    now, route, _, scale, _ = _answer(problem)
    if problem.lam is None:
        now, converged = finish(scaled(problem, scale), now)
        return outcome_of(problem, now._replace(lam=now.lam / scale), route, converged)
    if problem.sigma_min is None:
        problem = problem.but(sigma_min=sigma_for(problem, problem.lam * scale, now, route))
    # The tolerance is a share of the caller's λ.
    now, converged = finish(problem, now._replace(lam=now.lam / scale))
    return outcome_of(problem, now, route, converged)


def _table(problem: Problem) -> Outcome:
    usual = is_usual(problem.sensing, problem.lam, problem.sigma_min, problem.tol, problem.weights)
    return _usual(problem) if usual else _general(problem)


def _finished(problem: Problem, tried: Outcome, now: Estimate) -> Outcome:
    assert tried.route is not None
    now, converged = finish(problem, now)
    return outcome_of(problem, now, tried.route, converged)


def _least_squares(problem: Problem) -> Outcome:
    """The answer under the squared loss: that of the first try if it has one, else the table's."""
    zero, settings = problem.full(0, torch.long), (problem.lam, problem.weights, problem.x0)
    if problem.linearised or not suits_unfactored(problem.sensing, problem.objective, *settings):
        return _table(problem)
    now, final = problem.runner.quickest(unfactored_pass)(problem)
    tried = outcome_of(problem, now, zero + Route.MESSAGE_PASSING, final)
    if problem.tol is not None or problem.sigma_min is not None:
        tried = on_subset(final, _finished, problem, tried, now)
    # The table gets the whole budget, so that no `max_iter` which suffices for it falls short.
    return on_subset(~final, lambda rest, _: _table(rest), problem, tried)


def _run(problem: Problem) -> Outcome:
    problem = problem.but(sensing=problem.sensing.formed)
    outcome = under_loss(partial(within_constraint, _least_squares), problem)
    if problem.max_nonzeros is None and problem.max_residual is None:
        return outcome
    return (within_limits if problem.objective.is_scale_free() else pruned)(problem, outcome)


def _tolerance(problem: Problem, lam: float) -> str:
    change = f" and a relative change of tol={max(problem.tol or 0, 4 * problem.eps):.3g}"
    return f"stationarity to {ACCURACY:g} of lam={lam:.3g}{'' if problem.tol is None else change}"


AUTO = Method(
    "auto", _run, 20_000, _tolerance, Route.NONE, OPTIONAL, unit_columns=True, checks_noise=True
)
