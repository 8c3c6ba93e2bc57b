"""`method="auto"`: choose among the proposals, reach the caller's λ and σ, and meet the limits."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import put, select, take
from torch_scsa.engine._input import OPTIONAL
from torch_scsa.engine._problem import Method, Outcome, Problem, status_of
from torch_scsa.engine._rounds import on_subset
from torch_scsa.engine._solution import Route
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto._check import thresholded
from torch_scsa.methods.auto._contest import consider, hold, opening
from torch_scsa.methods.auto._estimate import Estimate, nothing
from torch_scsa.methods.auto._limits import within_limits
from torch_scsa.methods.auto._matrix import (
    independent_rows,
    is_factored,
    is_incoherent,
    is_like_random,
)
from torch_scsa.methods.auto._messages import by_messages, first_pass
from torch_scsa.methods.auto._path import split_lasso
from torch_scsa.methods.auto._proposals import PROPOSALS
from torch_scsa.methods.auto._rounds import finish, refine
from torch_scsa.methods.auto._rules import ACCURACY
from torch_scsa.methods.auto._score import noise_variance
from torch_scsa.methods.auto._tuning import unshrunk
from torch_scsa.objective._prox import CONVEX


class _Answer(NamedTuple):
    estimate: Estimate
    route: Tensor
    n_iter: Tensor


def is_usual(A: Sensing, *targets: object) -> bool:
    """Whether a point that the first pass finds and checks is the answer.

    `targets` are the caller's `lam`, `sigma_min` and `tol`.
    """
    return all(value is None for value in targets) and is_like_random(A)


def _is_convex(problem: Problem) -> Tensor:
    assert problem.sigma_min is not None
    return problem.sigma_min >= CONVEX


def _chosen(problem: Problem, _: _Answer) -> _Answer:
    end = hold(problem, opening(problem), PROPOSALS)
    return _Answer(end.best, end.route, end.n_iter)


def _convex(problem: Problem, answer: _Answer) -> _Answer:
    """The Lasso at a given λ has one minimum, so there is nothing to choose but a good start."""
    now = answer.estimate
    if problem.sensing.supplies_inverse:
        now = split_lasso(problem, now)
        return _Answer(now, answer.route.new_full(now.n_iter.shape, Route.PATH), now.n_iter)
    now = on_subset(is_incoherent(problem) & is_factored(problem), by_messages, problem, now)
    start, unknown = unshrunk(problem, problem.start(), now.n_iter), problem.full(torch.inf)
    cold = now.risk.isinf()
    now = select(cold, start._replace(sigma=unknown, violation=unknown), now)
    return _Answer(now, torch.where(cold, Route.PATH, Route.MESSAGE_PASSING), now.n_iter)


def _answer(problem: Problem) -> _Answer:
    zero = problem.full(0, torch.long)
    answer = _Answer(nothing(problem, zero), zero, zero)
    if problem.lam is None:
        return _chosen(problem, answer)
    convex = _is_convex(problem)
    return on_subset(~convex, _chosen, problem, on_subset(convex, _convex, problem, answer))


def _outcome(problem: Problem, now: Estimate, route: Tensor, converged: Tensor) -> Outcome:
    limit, noise_std = problem.runner.max_iter, noise_variance(problem, now).sqrt()
    status, n_iter = status_of(converged & (now.n_iter <= limit)), now.n_iter.clamp(max=limit)
    return Outcome(now.x, status, n_iter, now.lam, now.sigma, now.residual_norm, route, noise_std)


def _after_first_pass(problem: Problem, now: Estimate, more: Tensor) -> Outcome:
    offer = thresholded(problem, on_subset(more, refine, problem, now))
    contest = consider(problem, opening(problem), Route.MESSAGE_PASSING, offer)
    # No row that competes with a checked answer applies to so wide and large an A.
    end = on_subset(~contest.done, hold, problem, contest, PROPOSALS[1:])
    now, converged = finish(problem, end.best)
    return _outcome(problem, now, end.route, converged)


def _usual(problem: Problem) -> Outcome:
    """The table's answer, in far fewer operations for the samples that its first row finishes."""
    zero = problem.full(0, torch.long)
    now, more, final = problem.runner.quickest(first_pass)(problem, nothing(problem, zero))
    outcome = _outcome(problem, now, zero + Route.MESSAGE_PASSING, final)
    if len(index := (~final).nonzero()[:, 0]):
        rest = _after_first_pass(problem.take(index), take(now, index), more[index])
        return put(outcome, (index, rest))
    return outcome


def _unlimited(problem: Problem) -> Outcome:
    if is_usual(problem.sensing, problem.lam, problem.sigma_min, problem.tol):
        return _usual(problem)
    now, route, _ = _answer(problem)
    now, converged = finish(problem, now)
    return _outcome(problem, now, route, converged)


def _with_typical_weights(problem: Problem) -> Outcome:
    """Every rule is made for weights near 1, so their common size goes into λ."""
    assert problem.weights is not None
    typical, lam = problem.typical_weight(), problem.lam
    scaled = replace(problem, weights=problem.weights / typical)
    if lam is None:
        outcome = _unlimited(scaled)
        return outcome._replace(lam=outcome.lam / typical)
    now, route, _ = _answer(replace(scaled, lam=lam * typical))
    # The tolerance is a share of the caller's λ.
    now, converged = finish(problem, now._replace(lam=now.lam / typical))
    return _outcome(problem, now, route, converged)


def _run(problem: Problem) -> Outcome:
    problem = replace(problem, sensing=problem.sensing.formed)
    if problem.lam is not None and problem.sigma_min is None:
        # A given λ sets how many entries there are, and need not shrink them. This is the smallest
        # σ at which the threshold of a unit column is continuous, so that λ keeps a gradient.
        theta = (problem.lam * problem.typical_weight() / 2).clamp(min=problem.eps)
        problem = replace(problem, sigma_min=theta * problem.penalty.curvature)
    # Counting the rows costs some products, which a Lasso that is split at once has no use for.
    if problem.lam is None or not (problem.sensing.supplies_inverse and _is_convex(problem).all()):
        problem = replace(problem, rows=independent_rows(problem))
    outcome = _unlimited(problem) if problem.weights is None else _with_typical_weights(problem)
    unlimited = problem.max_nonzeros is None and problem.max_residual is None
    return outcome if unlimited else within_limits(problem, outcome)


def _tolerance(problem: Problem, lam: float) -> str:
    change = f" and a relative change of tol={max(problem.tol or 0, 4 * problem.eps):.3g}"
    return f"stationarity to {ACCURACY:g} of lam={lam:.3g}{'' if problem.tol is None else change}"


AUTO = Method(
    "auto", _run, 20_000, _tolerance, Route.NONE, OPTIONAL, unit_columns=True, checks_noise=True
)
