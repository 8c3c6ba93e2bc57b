"""Repeated solves to a stationary point: to learn λ and σ, to lower λ, and to finish."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import select
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._rounds import in_rounds, on_subset, unfinished
from torch_scsa.linear._supplied import has_columns
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._rules import ACCURACY, FALL, ROUGH
from torch_scsa.methods.auto._score import better
from torch_scsa.methods.auto._stationary import (
    ROUND,
    descend,
    descend_on_columns,
    newton,
    split,
    working_set_size,
)
from torch_scsa.methods.auto._tuning import (
    aim,
    assessed,
    debiased,
    is_stationary,
    least_lam,
    step_for,
    target,
)
from torch_scsa.steps._message_passing import PROGRESS

# Enough rounds to halve λ down to the rounding of float64.
ROUNDS = 60
# Rounds to spend without progress.
_RETRIES = 5
# The length of a round of descent, where there is no factorisation to split with.
_DESCENT = 200
# A working set saves time up to this share of the columns.
_WORKING = 0.25
# Splitting takes at most this share of the threshold's own step, which keeps its slope below 1.5.
_LONGEST = 1 / 3


def _rescue(problem: Problem, end: Estimate, goal: Tensor, start: Estimate) -> Estimate:
    """Go on from where splitting fell short, or descend from its start if it went uphill."""
    end = newton(problem, end)
    before, after = (end.terms(problem).cost(e.x, e.residual_norm) for e in (start, end))
    # On a convex problem, uphill is only a detour.
    uphill = ~(after <= before) & ~(end.violation <= goal) & (end.sigma.isfinite() | after.isnan())
    end = select(uphill, start._replace(n_iter=end.n_iter), end)
    return on_subset(uphill, descend, problem, end, goal, end.n_iter + ROUND)


def _round_of_descent(problem: Problem, now: Estimate, goal: Tensor) -> Estimate:
    """On working sets while they are small, if A gives its columns; otherwise on all of A."""
    deadline = now.n_iter + _DESCENT
    if not has_columns(problem.sensing.map) or problem.groups.labels is not None:
        return descend(problem, now, goal, deadline)

    def unmet(now: Estimate, goal: Tensor, deadline: Tensor) -> Tensor:
        return (now.violation > goal) & (now.n_iter < deadline)

    def few(problem: Problem, now: Estimate, *ends: Tensor) -> Tensor:
        return unmet(now, *ends) & (working_set_size(now.x) <= _WORKING * problem.sensing.m)

    now = now.at(now.terms(problem).point(now.x, now.correlation, now.residual_norm))
    now = in_rounds(few, descend_on_columns, problem, now, goal, deadline, most=_DESCENT)
    return on_subset(unmet(now, goal, deadline), descend, problem, now, goal, deadline)


def relaxed(problem: Problem, now: Estimate) -> tuple[Tensor, Tensor, Tensor]:
    """The z, ρ and share from which splitting goes on safely, whatever A is."""
    # Message passing would take t for the penalty and t·df/m for A. This is their geometric mean.
    shorter = (now.df.clamp(min=1) / problem.sensing.m).sqrt().clamp(max=_LONGEST)
    rho = 1 / (shorter * step_for(problem, now.df))
    held = now.dual - problem.objective.descent(
        now.x, now.dual, problem.weighted(now.lam), now.sigma
    )
    return now.x - held / rho, rho, problem.full(0.5)


def advance(problem: Problem, now: Estimate, accuracy: float = ACCURACY) -> Estimate:
    """One round at the estimate's λ and σ."""
    goal, A = target(problem, now.x, now.lam, accuracy), problem.sensing.resolvents
    if A is None:
        return assessed(problem, _round_of_descent(problem, now, goal))
    # An error in x can show ‖A‖² times larger in the violation.
    fine = goal / problem.sensing.squared_norm
    end = split(problem, now, *relaxed(problem, now), fine)
    return assessed(problem, on_subset(~(end.violation <= goal), _rescue, problem, end, goal, now))


class _Refining(NamedTuple):
    now: Estimate
    best: Estimate
    stalled: Tensor
    n_iter: Tensor
    done: Tensor


def _relearn(problem: Problem, state: _Refining) -> _Refining:
    now = advance(problem, aim(problem, state.now, *debiased(problem, state.now)))
    stalled = torch.where(now.risk < PROGRESS * state.best.risk, 0, state.stalled + 1)
    best = better(now, state.best)
    # On a coherent A, r is far from white, and the rounds can run away.
    going = (stalled < _RETRIES) & (now.risk <= 2 * best.risk)
    return _Refining(
        now, best, stalled, now.n_iter, ~(going & (now.lam > least_lam(problem, now.x)))
    )


def refine(problem: Problem, now: Estimate) -> Estimate:
    """Learn λ and σ from the estimate and solve there, in turn, and keep the best."""
    start = _Refining(now, now, problem.full(0), now.n_iter, problem.full(False, torch.bool))
    return in_rounds(unfinished, _relearn, problem, start, most=ROUNDS).best


def settle(problem: Problem, now: Estimate) -> Estimate:
    """A few more rounds at the same λ and σ, for the estimates that are not yet stationary."""
    return in_rounds(lambda p, e: ~is_stationary(p, e), advance, problem, now, most=_RETRIES)


def lower(problem: Problem, now: Estimate, residual_norm: Tensor) -> Estimate:
    """Bring λ down in rounds, until it is near the least or the residual is this small."""

    def far(problem: Problem, now: Estimate, enough: Tensor) -> Tensor:
        return (now.lam > FALL * least_lam(problem, now.x)) & (now.residual_norm >= enough)

    def fall(problem: Problem, now: Estimate, _: Tensor) -> Estimate:
        return advance(problem, now._replace(lam=now.lam / FALL), ROUGH)

    return in_rounds(far, fall, problem, now, residual_norm, most=ROUNDS)


def finish(problem: Problem, now: Estimate) -> tuple[Estimate, Tensor]:
    """Go to the caller's λ and σ, if given, and meet the tolerances. Says who converged."""
    limit = problem.runner.max_iter
    tol = None if problem.tol is None else max(problem.tol, 4 * problem.eps)
    now = now if problem.lam is None else lower(problem, now, problem.full(0))
    if problem.lam is not None or problem.sigma_min is not None:
        lam = now.lam if problem.lam is None else problem.lam
        sigma = now.sigma if problem.sigma_min is None else problem.sigma_min
        stale = now.violation.masked_fill((lam != now.lam) | (sigma != now.sigma), torch.inf)
        now = now._replace(lam=lam, sigma=sigma, violation=stale)
    done = is_stationary(problem, now) & (tol is None)
    if done.all():
        return now, now.n_iter <= limit

    def to_the_end(problem: Problem, now: Estimate) -> Estimate:
        # A hair under the target, which moves with the largest entry of x.
        return descend(
            problem, now, 0.95 * target(problem, now.x, now.lam), now.n_iter + limit + 1, tol
        )

    def complete(problem: Problem, now: Estimate) -> Estimate:
        # Rounds would only interrupt the momentum of a descent on all of A.
        if problem.sensing.resolvents is not None or has_columns(problem.sensing.map):
            now = settle(problem, now)
        return on_subset(~is_stationary(problem, now) | (tol is not None), to_the_end, problem, now)

    now = on_subset(~done, complete, problem, now)
    return now, is_stationary(problem, now) & (now.n_iter <= limit)
