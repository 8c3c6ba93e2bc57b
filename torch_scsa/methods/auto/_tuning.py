"""The λ and σ that suit an estimate, and its stationarity and score at them."""

import math

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, total
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._solution import Route
from torch_scsa.linear._resolvents import Resolvents, at
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._matrix import is_incoherent
from torch_scsa.methods.auto._rules import (
    ACCURACY,
    FALL,
    FULL,
    lam_and_sigma,
    noise_in_r,
    resting_share,
    rounding_floor,
    settled_rss,
    steepest_threshold,
    tolerated,
)
from torch_scsa.methods.auto._score import degrees_of_freedom, risk
from torch_scsa.steps._point import evaluate
from torch_scsa.steps._prior import Learned, nearest_threshold


def lam_floor(problem: Problem, x: Tensor) -> Tensor:
    """The smallest λ against which rounding in the gradient is negligible."""
    return rounding_floor(largest(x), problem.eps)


def least_lam(problem: Problem, x: Tensor) -> Tensor:
    """The smallest λ for a proposal. A given λ is one, and a smaller λ is left to `finish`."""
    floor = lam_floor(problem, x)
    return floor if problem.lam is None else torch.maximum(floor, problem.lam)


def target(problem: Problem, x: Tensor, lam: Tensor, accuracy: float = ACCURACY) -> Tensor:
    """The largest violation that counts as stationary."""
    return tolerated(lam, lam_floor(problem, x), accuracy)


def is_stationary(problem: Problem, now: Estimate, accuracy: float = ACCURACY) -> Tensor:
    """Whether each estimate's violation is within the target."""
    return now.violation <= target(problem, now.x, now.lam, accuracy)


def rho_index(A: Resolvents, df: Tensor, m: int) -> Tensor:
    """The ρ at which message passing rests with these degrees of freedom."""
    return A.matching(resting_share(df, m, A.share[:, :1]))


def step_for(problem: Problem, df: Tensor) -> Tensor:
    """t such that x + t·Aᴴ(b − Ax) is the signal plus noise, at a stationary x."""
    if (A := problem.sensing.resolvents) is None:
        # This is exact for a random matrix, for orthogonal rows and for orthogonal columns.
        used = (df / problem.rows).clamp(max=FULL)
        return 1 + problem.sensing.survey.interference.clamp(max=1) * used / (1 - used)
    return at(A.step, rho_index(A, df, problem.sensing.m))


def debiased(problem: Problem, now: Estimate) -> tuple[Tensor, Tensor]:
    """r, the signal plus noise, of which a stationary x is the threshold; and its level τ."""
    step = step_for(problem, now.df)
    tau = noise_in_r(now.residual_norm, step, now.df, problem.rows, problem.eps)
    return torch.addcmul(now.x, step, now.correlation), tau


def aim(
    problem: Problem, now: Estimate, r: Tensor, tau: Tensor, learned: Learned | None = None
) -> Estimate:
    """The estimate with the λ, σ and degrees of freedom that suit r, the signal plus noise τ."""
    m, penalty = problem.sensing.m, problem.penalty
    tau = tau if problem.noise_std is None else torch.maximum(tau, problem.noise_std)
    most = steepest_threshold(problem.rows, m)
    alpha, ratio, slope = nearest_threshold(r, tau, most, problem.objective, learned)
    df, least = slope * m, torch.maximum(now.lam / FALL, least_lam(problem, r))
    lam, sigma = lam_and_sigma(alpha * tau, ratio, step_for(problem, df), least, penalty.curvature)
    return now._replace(lam=lam, sigma=sigma, df=df)


def assessed(problem: Problem, now: Estimate, most: float = math.inf) -> Estimate:
    """The estimate with its own degrees of freedom, at `most` a share of n, and its risk."""
    df = degrees_of_freedom(problem, now, step_for(problem, now.df)).minimum(most * problem.rows)
    lam = torch.maximum(now.lam, lam_floor(problem, now.x))
    rss = settled_rss(now.residual_norm, now.violation, lam)
    return now._replace(df=df, risk=risk(problem, rss, df))


def unshrunk(problem: Problem, x: Tensor, n_iter: Tensor) -> Estimate:
    """Least squares on a support, with a λ and σ at which it is stationary."""
    correlation, residual_norm = evaluate(problem.sensing.map, problem.b, x, problem.objective.loss)
    size, df = problem.groups.size(x), total(x.abs().sign())
    pull = problem.objective.constraint.feasible(x, correlation)
    room = torch.where(size > 0, ACCURACY / 2, problem.weighted(problem.full(1 - ACCURACY)))
    lam = largest((2 * problem.groups.size(pull) / room).nan_to_num(0, 0))
    lam = lam.maximum(least_lam(problem, x))
    # Forty times beyond σ, the penalty has no slope left.
    sigma = size.where(size > 0, torch.inf).amin(-1, keepdim=True).clamp(problem.eps**3) / 40
    if problem.lam is not None:
        # At so small a σ every λ would leave x as it is. A given λ has to act as a threshold.
        sigma = lam * step_for(problem, df) * (problem.penalty.curvature / 2)
    gap = problem.objective.violation(x, correlation, problem.weighted(lam), sigma)
    value = risk(problem, residual_norm.square(), df)
    return Estimate(x, correlation, residual_norm, gap, lam, sigma, df, value, correlation, n_iter)


def sigma_for(problem: Problem, lam: Tensor, chosen: Estimate, route: Tensor) -> Tensor:
    """The σ at which to end if only λ is given.

    That λ sets how many entries there are, and need not shrink them. σ = λ/4 leaves them nearly
    unshrunk, and λ still has a gradient. Where message passing shows the entries to be noisy, the
    threshold stays continuous, at λ/2. A λ far below the noise lets in many small entries, which
    need shrinking, so there a sparse answer keeps the σ of its own λ.
    """
    passed = (route == int(Route.MESSAGE_PASSING)) & is_incoherent(problem)
    sigma = torch.where(passed, lam / 2, lam / 4)
    below_noise = (chosen.lam > FALL * lam) & (chosen.sigma < 2 * chosen.lam)
    sigma = torch.where(below_noise, chosen.lam / 2, sigma) * problem.penalty.curvature
    return sigma.clamp(min=problem.eps)
