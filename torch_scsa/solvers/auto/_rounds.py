"""Rounds that each go to a stationary point, and the choice of their λ and σ."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_scsa.solvers.auto._judge import better, degrees_of_freedom, risk
from torch_scsa.solvers.auto._message_passing import PROGRESS
from torch_scsa.solvers.auto._prior import Learned, nearest_threshold
from torch_scsa.solvers.auto._splitting import ROUND, split
from torch_scsa.solvers.auto._stationary import Estimate, Goal, balance, cost, descend, newton
from torch_scsa.solvers.batch import largest, put, select, take
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.sensing import Resolvents, at

# The largest violation, as a share of λ, of a converged answer and of one only passed through.
ACCURACY, ROUGH = 0.04, 0.15
# With more than this share of the measurements used up, the residual says too little.
FULL = 0.9
# Enough rounds to halve λ down to the rounding of float64.
ROUNDS = 60
# λ falls by at most this factor in a round, so that each round starts near its answer.
_FALL = 5.0
# Rounds to spend without progress.
_RETRIES = 5
# The length of a round of descent, where there is no factorisation to split with.
_DESCENT = 200
# Splitting takes at most this share of the threshold's own step, which keeps its slope below 1.5.
_LONGEST = 1 / 3


def on_subset(
    chosen: Tensor, work: Callable[..., Estimate], problem: Problem, now: Estimate, *extra: Any
) -> Estimate:
    """`work(problem, now, *extra)` on the chosen samples that have iterations left."""
    index = (chosen & (now.n_iter <= problem.runner.max_iter))[:, 0].nonzero()[:, 0]
    if len(index) == 0:
        return now
    if len(index) == len(chosen):
        return work(problem, now, *extra)
    extra = tuple(e[index] if isinstance(e, Tensor) else e for e in extra)
    return put(now, (index, work(problem.take(index), take(now, index), *extra)))


def lam_floor(problem: Problem, x: Tensor) -> Tensor:
    """The smallest λ against which rounding in the gradient is negligible."""
    return 256 * problem.eps * largest(x).clamp(min=1)


def least_lam(problem: Problem, x: Tensor) -> Tensor:
    """The smallest λ for a proposal. A given λ is one, and a smaller λ is left to `finish`."""
    floor = lam_floor(problem, x)
    return floor if problem.lam is None else torch.maximum(floor, problem.lam)


def target(problem: Problem, x: Tensor, lam: Tensor, accuracy: float = ACCURACY) -> Tensor:
    """The largest violation that counts as stationary."""
    return accuracy * torch.maximum(lam, lam_floor(problem, x))


def is_stationary(problem: Problem, now: Estimate, accuracy: float = ACCURACY) -> Tensor:
    """Whether each estimate's violation is within the target."""
    return now.violation <= target(problem, now.x, now.lam, accuracy)


def rho_index(A: Resolvents, df: Tensor, m: int) -> Tensor:
    """The ρ at which message passing rests with these degrees of freedom: its share is df/m."""
    return A.matching(torch.minimum(df.clamp(min=0.5) / m, FULL * A.share[:, :1]))


def step_for(problem: Problem, df: Tensor) -> Tensor:
    """t such that x + t·Aᴴ(b − Ax) is the signal plus noise, at a stationary x."""
    if (A := problem.sensing.resolvents) is None:
        return 1 / (1 - (df / problem.rows).clamp(max=FULL))
    return at(A.step, rho_index(A, df, problem.sensing.m))


def debiased(problem: Problem, now: Estimate) -> tuple[Tensor, Tensor]:
    """r, the signal plus noise, of which a stationary x is the threshold; and its level τ."""
    step, spare = step_for(problem, now.df), problem.rows - now.df.minimum(FULL * problem.rows)
    tau = (now.residual_norm * (step / spare).sqrt()).clamp(min=problem.eps)
    return torch.addcmul(now.x, step, now.correlation), tau


def aim(
    problem: Problem, now: Estimate, r: Tensor, tau: Tensor, learned: Learned | None = None
) -> Estimate:
    """The estimate with the λ, σ and degrees of freedom that suit r, the signal plus noise τ."""
    m = problem.sensing.m
    tau = tau if problem.noise_std is None else torch.maximum(tau, problem.noise_std)
    most = torch.where(problem.rows < m, FULL * problem.rows / m, 1)
    alpha, ratio, slope = nearest_threshold(r, tau, most, problem.penalty, learned)
    step = step_for(problem, slope * m)
    unit = problem.chosen(problem.full(1))
    lam = (2 * alpha * tau / step * unit).maximum(now.lam / _FALL).maximum(least_lam(problem, r))
    sigma = lam / unit * step * problem.penalty.curvature / (2 * ratio)
    return now._replace(lam=lam, sigma=sigma, df=slope * m)


def assessed(problem: Problem, now: Estimate, most: float = math.inf) -> Estimate:
    """The estimate with its own degrees of freedom, at `most` a share of n, and its risk."""
    df = degrees_of_freedom(problem, now, step_for(problem, now.df)).minimum(most * problem.rows)
    # The count holds at a stationary point. Short of one, x fits b more freely than it shows.
    unsettled = (now.violation / target(problem, now.x, now.lam, 1) - ROUGH).relu()
    value = risk(problem, now.residual_norm.square() * (1 + unsettled), df)
    return now._replace(df=df, risk=value)


def _rescue(problem: Problem, end: Estimate, goal: Tensor, *fields: Tensor) -> Estimate:
    """Go on from where splitting fell short, or descend from its start if it went uphill."""
    start, end = Estimate(*fields), newton(problem, end)
    terms = (problem.weighted(end.lam), end.sigma, problem.penalty)
    before, after = (cost(e.x, e.residual_norm, *terms) for e in (start, end))
    # On a convex problem, uphill is only a detour.
    uphill = ~(after <= before) & ~(end.violation <= goal) & (end.sigma.isfinite() | after.isnan())
    end = select(uphill, start._replace(n_iter=end.n_iter), end)
    return on_subset(uphill, lambda p, e, g: descend(p, e, Goal(g, ROUND)), problem, end, goal)


def advance(problem: Problem, now: Estimate, accuracy: float = ACCURACY) -> Estimate:
    """One round at the estimate's λ and σ."""
    goal, A = target(problem, now.x, now.lam, accuracy), problem.sensing.resolvents
    if A is None:
        return assessed(problem, descend(problem, now, Goal(goal, _DESCENT)))
    # Message passing would take t for the penalty and t·df/m for A. This is their geometric mean.
    shorter = (now.df.clamp(min=1) / problem.sensing.m).sqrt().clamp(max=_LONGEST)
    rho = 1 / (shorter * step_for(problem, now.df))
    held = balance(now.x, now.dual, problem.weighted(now.lam), now.sigma, problem.penalty)
    # An error in x can show ‖A‖² times larger in the violation.
    fine = goal / problem.sensing.squared_norm
    end = split(problem, A, now, now.x - held / rho, rho, problem.full(0.5), fine)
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
        far = (now.lam > _FALL * least_lam(problem, now.x)) & (now.residual_norm >= residual_norm)
        if not (far & (now.n_iter <= problem.runner.max_iter)).any():
            break
        wanted = now._replace(lam=torch.where(far, now.lam / _FALL, now.lam))
        now = on_subset(far, advance, problem, wanted, ROUGH)
    return now


def finish(problem: Problem, now: Estimate) -> tuple[Estimate, Tensor]:
    """Go to the caller's λ and σ, if given, and meet the tolerances. Says who converged."""
    limit = problem.runner.max_iter
    tol = None if problem.tol is None else max(problem.tol, 4 * problem.eps)
    now = now if problem.lam is None else lower(problem, now, problem.full(0))
    lam = now.lam if problem.lam is None else problem.lam
    sigma = now.sigma if problem.sigma_min is None else problem.sigma_min
    stale = now.violation.masked_fill((lam != now.lam) | (sigma != now.sigma), torch.inf)
    now = settle(problem, now._replace(lam=lam, sigma=sigma, violation=stale))

    def to_the_end(problem: Problem, now: Estimate) -> Estimate:
        # A hair under the target, which moves with the largest entry of x.
        return descend(problem, now, Goal(0.95 * target(problem, now.x, now.lam), limit + 1, tol))

    now = on_subset(~is_stationary(problem, now) | (tol is not None), to_the_end, problem, now)
    return now, is_stationary(problem, now) & (now.n_iter <= limit)
