"""Rounds that each go to a stationary point."""

import torch
from torch import Tensor

from torch_scsa._base.rows import select
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._rounds import on_subset
from torch_scsa.linear._supplied import has_columns
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._judge import better
from torch_scsa.methods.auto._rules import ACCURACY, FALL, ROUGH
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


def _rescue(problem: Problem, end: Estimate, goal: Tensor, *fields: Tensor) -> Estimate:
    """Go on from where splitting fell short, or descend from its start if it went uphill."""
    start, end = Estimate(*fields), newton(problem, end)
    before, after = (end.terms(problem).cost(e.x, e.residual_norm) for e in (start, end))
    # On a convex problem, uphill is only a detour.
    uphill = ~(after <= before) & ~(end.violation <= goal) & (end.sigma.isfinite() | after.isnan())
    end = select(uphill, start._replace(n_iter=end.n_iter), end)
    return on_subset(uphill, descend, problem, end, goal, ROUND)


def _round_of_descent(problem: Problem, now: Estimate, goal: Tensor) -> Estimate:
    """On working sets while they are small, if A gives its columns; otherwise on all of A."""
    if not has_columns(problem.sensing.map) or problem.groups.labels is not None:
        return descend(problem, now, goal, _DESCENT)
    gap = problem.objective.violation(*now[:2], problem.weighted(now.lam), now.sigma)
    now, deadline = now._replace(violation=gap), now.n_iter + _DESCENT
    while True:
        left = deadline - now.n_iter
        open_ = (now.violation > goal) & (left > 0) & (now.n_iter <= problem.runner.max_iter)
        few = open_ & (working_set_size(now.x) <= _WORKING * problem.sensing.m)
        if not few.any():
            return on_subset(open_, descend, problem, now, goal, left)
        now = on_subset(few, descend_on_columns, problem, now, goal, left)


def advance(problem: Problem, now: Estimate, accuracy: float = ACCURACY) -> Estimate:
    """One round at the estimate's λ and σ."""
    goal, A = target(problem, now.x, now.lam, accuracy), problem.sensing.resolvents
    if A is None:
        return assessed(problem, _round_of_descent(problem, now, goal))
    # Message passing would take t for the penalty and t·df/m for A. This is their geometric mean.
    shorter = (now.df.clamp(min=1) / problem.sensing.m).sqrt().clamp(max=_LONGEST)
    rho = 1 / (shorter * step_for(problem, now.df))
    held = now.dual - problem.objective.descent(
        now.x, now.dual, problem.weighted(now.lam), now.sigma
    )
    # An error in x can show ‖A‖² times larger in the violation.
    fine = goal / problem.sensing.squared_norm
    end = split(problem, now, now.x - held / rho, rho, problem.full(0.5), fine)
    return assessed(problem, on_subset(~(end.violation <= goal), _rescue, problem, end, goal, *now))


def refine(problem: Problem, now: Estimate) -> Estimate:
    """Learn λ and σ from the estimate and solve there, in turn, and keep the best."""
    best, stalled, active = now, problem.full(0), problem.full(True, torch.bool)
    for _ in range(ROUNDS):
        wanted = aim(problem, now, *debiased(problem, now))
        now = on_subset(active, advance, problem, select(active, wanted, now))
        stalled = torch.where(now.risk < PROGRESS * best.risk, 0, stalled + 1)
        best = select(active, better(now, best), best)
        # On a coherent A, r is far from white, and the rounds can run away.
        active = active & (stalled < _RETRIES) & (now.risk <= 2 * best.risk)
        active = active & (now.lam > least_lam(problem, now.x))
        if not (active & (now.n_iter <= problem.runner.max_iter)).any():
            break
    return best


def settle(problem: Problem, now: Estimate) -> Estimate:
    """A few more rounds at the same λ and σ, for the estimates that are not yet stationary."""
    for _ in range(_RETRIES):
        if (done := is_stationary(problem, now)).all():
            break
        now = on_subset(~done, advance, problem, now)
    return now


def lower(problem: Problem, now: Estimate, residual_norm: Tensor) -> Estimate:
    """Bring λ down in rounds, until it is near the least or the residual is this small."""
    for _ in range(ROUNDS):
        far = (now.lam > FALL * least_lam(problem, now.x)) & (now.residual_norm >= residual_norm)
        if not (far & (now.n_iter <= problem.runner.max_iter)).any():
            break
        wanted = now._replace(lam=torch.where(far, now.lam / FALL, now.lam))
        now = on_subset(far, advance, problem, wanted, ROUGH)
    return now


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
        return descend(problem, now, 0.95 * target(problem, now.x, now.lam), limit + 1, tol)

    def complete(problem: Problem, now: Estimate) -> Estimate:
        # Rounds would only interrupt the momentum of a descent on all of A.
        if problem.sensing.resolvents is not None or has_columns(problem.sensing.map):
            now = settle(problem, now)
        return on_subset(~is_stationary(problem, now) | (tol is not None), to_the_end, problem, now)

    now = on_subset(~done, complete, problem, now)
    return now, is_stationary(problem, now) & (now.n_iter <= limit)
