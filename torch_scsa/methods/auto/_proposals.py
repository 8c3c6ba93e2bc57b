"""The ways of proposing an estimate. Each comes with its λ, its σ and its estimated risk."""

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm, select, strongest, total
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._rounds import on_subset
from torch_scsa.linear._resolvents import at
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._judge import DEVIATIONS, better, risk
from torch_scsa.methods.auto._rounds import ROUNDS, advance, lower, refine, settle
from torch_scsa.methods.auto._rules import ACCURACY, FIRST_GOAL, FULL, ROUGH, agrees, broke_through
from torch_scsa.methods.auto._stationary import split
from torch_scsa.methods.auto._tuning import (
    aim,
    assessed,
    debiased,
    is_stationary,
    lam_floor,
    least_lam,
    rho_index,
    step_for,
)
from torch_scsa.objective._prox import ContinuousProx
from torch_scsa.steps._criterion import log_supports
from torch_scsa.steps._message_passing import PROGRESS, pass_messages
from torch_scsa.steps._point import evaluate
from torch_scsa.steps._prior import Learned
from torch_scsa.steps._projection import project

# The path goes on past its best point until it is clearly worse, and df has grown by this factor
# and this count.
_GROWTH, _EXTRA = 1.5, 8
# Below this share of ‖b‖ as its residual, the Lasso's support hardly changes, and splitting crawls.
_PURSUIT = 1e-3
# A weight above this is meant to keep its column out.
_BARRING = 10
# Deviances that differ by less than this are a tie.
_TIE = 1.0


def nothing(problem: Problem, n_iter: Tensor) -> Estimate:
    """A place for an estimate, with a risk that any other beats."""
    x = problem.b.new_zeros(len(problem.b), problem.sensing.m)
    none, unknown = problem.full(0), problem.full(torch.inf)
    return Estimate(x, x, norm(problem.b), unknown, none, unknown, none, unknown, x, n_iter)


def first_pass(problem: Problem, now: Estimate) -> tuple[Estimate, Tensor, Tensor]:
    """Pass messages, and split from there. The risk is inf unless the two agree.

    Also says for whom more rounds would pay, and who is stationary and needs nothing more.
    """
    A, m = problem.sensing.resolvents, problem.sensing.m
    assert A is not None
    found = pass_messages(problem, A, now.n_iter)
    learned = Learned(found.prior, found.histogram)
    now = aim(problem, now._replace(n_iter=found.n_iter), found.r, found.tau, learned)
    index, goal = rho_index(A, now.df, m), FIRST_GOAL * now.lam
    rho, share = at(A.rho, index), at(A.share, index)
    continuous = ContinuousProx(problem.objective) if problem.weights is None else None
    coherence = problem.sensing.survey.coherence if problem.sensing.is_matrix else None
    now = split(problem, now, found.z, rho, share, goal, continuous, coherence)
    now = assessed(problem, now, FULL)
    agree = agrees(norm(now.x - found.r), m, found.tau, now.lam)
    level = debiased(problem, now)[1]
    more = agree & broke_through(level, found.tau, now.lam, least_lam(problem, now.x))
    now = now._replace(risk=now.risk.where(agree, torch.inf))
    return now, more, is_stationary(problem, now) & (now.risk < torch.inf) & ~more


def by_messages(problem: Problem, now: Estimate) -> Estimate:
    """The estimate of message passing, with a risk of inf unless splitting bears it out."""
    now, more, _ = problem.runner.quickest(first_pass)(problem, now)
    return on_subset(more, refine, problem, now)


def lasso_path(problem: Problem, now: Estimate) -> Estimate:
    """Halve λ for as long as the Lasso may still predict better, and keep the best.

    It starts a little above the λ at which another column would enter `now`.
    """
    pull = problem.objective.entry_size(now.correlation)
    entering = largest((2 * pull / problem.weighted(problem.full(1))).nan_to_num(0, 0))
    unknown, active = problem.full(torch.inf), problem.full(True, torch.bool)
    best = now = now._replace(lam=4 * entering, sigma=unknown, risk=unknown)
    for _ in range(ROUNDS):
        least = least_lam(problem, now.x)
        wanted = now._replace(lam=torch.where(active, (now.lam / 2).maximum(least), now.lam))
        now = on_subset(active, advance, problem, wanted, ROUGH)
        # An unsettled point would be ranked too low, and end the path early.
        now = on_subset(active & ~is_stationary(problem, now, ROUGH), advance, problem, now, ROUGH)
        gained, best = now.risk < PROGRESS * best.risk, better(now, best)
        tie = now.risk < best.risk * (1 + DEVIATIONS * problem.rows.rsqrt())
        near = (tie | (now.df < _GROWTH * best.df + _EXTRA)) & (now.df < problem.sensing.m)
        active = active & (gained | near) & (now.df < FULL * problem.rows) & (now.lam > least)
        if not (active & (now.n_iter <= problem.runner.max_iter)).any():
            break
    return best


def unshrunk(problem: Problem, x: Tensor, n_iter: Tensor) -> Estimate:
    """Least squares on a support, with a λ and σ at which it is stationary."""
    correlation, residual_norm = evaluate(problem.sensing.map, problem.b, x)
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


def fitted(problem: Problem, lasso: Estimate, allowed: Tensor) -> Estimate:
    """The Lasso at a λ that leaves at most the `allowed` residual, or its limit, basis pursuit."""
    now = settle(problem, lower(problem, lasso, allowed.maximum(_PURSUIT * norm(problem.b))))
    A = problem.sensing.dense
    if A is None or not problem.objective.is_plain():
        return now
    # The limit is a fit by n columns: those in use, and those that would enter next.
    priority = now.x.abs() + now.correlation.abs()
    basis = strongest(priority, problem.rows)
    pursuit = unshrunk(problem, project(A, problem.b, basis).x, now.n_iter)
    return select((now.residual_norm <= allowed) & is_stationary(problem, now), now, pursuit)


def least_squares(problem: Problem, rival: Estimate) -> Estimate:
    """The fit by all columns, for an x that is not sparse."""
    A, n, x = problem.sensing.resolvents, problem.rows, torch.zeros_like(rival.x)
    assert A is not None
    spectrum, inverse = A.spectrum, (1 / A.spectrum.eigenvalues).nan_to_num(0, 0)
    for _ in range(2):
        residual = problem.b - problem.sensing.map.apply(x)
        x = x + spectrum.rows.adjoint(spectrum.rotate(residual) * inverse)
    now, df = unshrunk(problem, x, rival.n_iter + 2), spectrum.trace(inverse.sign()).expand_as(n)
    # A square A leaves no residual. Its noise is then the stated one, or else that of a Gaussian x,
    # provided that this describes b as briefly as the rival does.
    if problem.noise_std is None:
        y = spectrum.rotate(problem.b)
        deviance, variance = A.deviance(y, spectrum.outside(problem.b, y), n, None)
        k, energy = rival.df.minimum(n - 1), norm(problem.b).square()
        sparse = (n - k) * (rival.residual_norm.square() / (n - k)).log() + n * n.log()
        sparse = sparse + torch.xlogy(k, energy / k) + 2 * log_supports(problem.sensing.m, k)
        variance = total(A.belief(deviance) * variance.log()).exp()
        variance = variance.where(deviance.amin(-1, keepdim=True) <= sparse + _TIE, torch.inf)
    else:
        variance = problem.noise_std.square()
    # A sparse fit that is exact up to rounding must not lose to this one.
    rounding = lam_floor(problem, x).square()
    rss = now.residual_norm.square().maximum(rounding)
    variance = torch.where(df < n, rss / (n - df), variance.maximum(rounding / n))
    # As for a search, the share of x that is error counts too.
    wrong = (variance * spectrum.trace(inverse) / norm(x).square()).clamp(max=1)
    spare = (n - df).clamp(min=1)
    value = risk(problem, variance * spare, n - spare, wrong)
    # It takes in every column, which suits neither weights that bar some nor a low rank.
    plain = (largest(problem.weighted(problem.full(1))) <= _BARRING) & (2 * df >= problem.sensing.m)
    allowed = (problem.objective.constraint.project(x) == x).all(-1, keepdim=True)
    return now._replace(df=df, risk=value.where(plain & allowed, torch.inf))
