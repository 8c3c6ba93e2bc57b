"""`iters=`: `auto`'s message passing for a fixed number of iterations, with no read on the host.

Message passing learns the noise and the signal, which set λ and σ. Splitting then goes to a
stationary point there. Every sample takes every step, and what would be a branch is a `where`.
"""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math

import torch
from torch import Tensor

from torch_scsa._base.rows import changed, largest, norm, select
from torch_scsa.engine._loop import FixedRunner, repeat
from torch_scsa.engine._problem import Outcome, Problem, status_of, unsolved
from torch_scsa.engine._solution import Route
from torch_scsa.linear._surveyed import is_exact, surely_mixes
from torch_scsa.methods._scale import scale_at, term_of
from torch_scsa.methods.auto._check import is_crowded, is_noisy, leaves_noise
from torch_scsa.methods.auto._estimate import Estimate, nothing, scaled
from torch_scsa.methods.auto._matrix import is_incoherent, is_separable
from torch_scsa.methods.auto._messages import pass_messages, propagate, standing_in
from torch_scsa.methods.auto._refit import estimate_at
from torch_scsa.methods.auto._rounds import relaxed
from torch_scsa.methods.auto._rules import FALL, FULL, agrees, lam_and_sigma
from torch_scsa.methods.auto._score import degrees_of_freedom, noise_variance
from torch_scsa.methods.auto._stationary import descend, split
from torch_scsa.methods.auto._tuning import is_stationary, lam_floor, sigma_for, step_for
from torch_scsa.objective._prox import ContinuousProx, Prox
from torch_scsa.steps._message_passing import Messages
from torch_scsa.steps._point import inspect
from torch_scsa.steps._propagation import Response
from torch_scsa.steps._slab import Slab

# The share of the iterations that pass messages. If λ is given they only find a start. More
# would recover harder signals, but leave splitting too few to become stationary.
_PASSING, _STARTING = 0.7, 0.4
# A threshold with this θ/σ rises through half of r where the posterior mean does, if θ is this
# share of the r at which the odds are even.
_RATIO, _ONSET = 0.95, 0.8
# Under a loss, the share of the iterations that descend on it at the end.
_DESCENDING = 0.25
# Iterations of splitting after which ρ is chosen afresh.
_ROUND = 20


def _prox(problem: Problem) -> Prox:
    """The cheapest form that is right whatever the values are."""
    own = problem.weights is None and problem.sigma_min is None and problem.lam is None
    return (ContinuousProx if own else Prox)(problem.objective)


def _with_df(problem: Problem, now: Estimate, step: Tensor) -> Estimate:
    return changed(now, df=degrees_of_freedom(problem, now, step).minimum(FULL * problem.rows))


def _unit_weight(problem: Problem) -> Tensor:
    """The typical weight of the largest groups, whose noise the threshold has to hold back."""
    if problem.weights is None:
        return problem.full(1)
    members = problem.groups.members(problem.weights.dtype)
    if isinstance(members, Tensor):
        problem = problem.but(weights=problem.weights * (members == members.amax(-1)))
    return problem.typical_weight()


def _start(problem: Problem, prior: Slab, found: Messages) -> Estimate:
    """The threshold of r that is near its posterior mean, as an estimate at that λ and σ."""
    r, tau, curvature = found.r, found.tau, problem.penalty.curvature
    tau = tau if problem.noise_std is None else torch.maximum(tau, problem.noise_std)
    theta = _ONSET * tau * largest(prior.even_odds(r * tau.reciprocal(), found.prior))
    sigma = theta * (curvature / _RATIO)
    x = _prox(problem)(r, problem.weighted(theta), sigma)
    now = changed(nothing(problem, found.n_iter), x=x, lam=2 * theta, sigma=sigma)
    now = _with_df(problem, now, problem.full(1))
    step = step_for(problem, now.df)
    lam, sigma = lam_and_sigma(theta, problem.full(_RATIO), step, lam_floor(problem, x), curvature)
    now = changed(now, lam=lam, sigma=sigma, dual=(r - x) * step.reciprocal())
    return now.at(inspect(problem.sensing.map, now.terms(problem), x))


def _restarted(problem: Problem, now: Estimate) -> Estimate:
    """Where message passing has failed: zero, at a λ that lets the strongest entries in."""
    zero = nothing(problem, now.n_iter)
    correlation = problem.sensing.map.adjoint(problem.b)
    lam = (largest(problem.objective.entry_size(correlation)) / FALL).clamp(min=problem.eps)
    sigma = lam * problem.penalty.curvature * step_for(problem, zero.df)
    return changed(zero, correlation=correlation, dual=correlation, lam=lam, sigma=sigma)


def _settle(problem: Problem, now: Estimate, length: int) -> Estimate:
    """So many iterations at the estimate's λ and σ."""
    never, prox = problem.full(0), _prox(problem)
    if not is_exact(problem.sensing):
        steps = problem.but(runner=FixedRunner(length))
        now = descend(steps, now, never, now.n_iter + length, prox=Prox(problem.objective))
        return _with_df(problem, now, step_for(problem, now.df))
    # Another ρ could make the threshold jump, where a continuous one was promised.
    rounds = 1 if isinstance(prox, ContinuousProx) else math.ceil(length / _ROUND)

    def one_round(k: int, now: Estimate) -> Estimate:
        steps = problem.but(runner=FixedRunner((length + k) // rounds))
        now = split(steps, now, *relaxed(problem, now), never, prox)
        return _with_df(problem, now, step_for(problem, now.df))

    return repeat(one_round, now, rounds)


def _is_trusted(problem: Problem, found: Messages, now: Estimate) -> Tensor:
    """A λ that was learned is only as good as the run that learned it."""
    A, distance = problem.sensing, norm(now.x - found.r)
    trusted = found.done & is_incoherent(problem) & agrees(distance, A.m, found.tau, now.lam)
    # A fit at a low SNR is no more significant than a stall, but its residual shows real noise.
    trusted = trusted & (leaves_noise(problem, now) | is_noisy(problem, now))
    crowded = is_separable(problem)
    return trusted & ~(crowded if surely_mixes(A) else crowded & is_crowded(problem, now.x))


def _after_messages(
    problem: Problem, found: Messages, length: int
) -> tuple[Estimate, Tensor, Tensor]:
    """The estimate after so many iterations of splitting, its route, and whether to trust its λ."""
    now = _start(problem, Slab(problem.objective.relaxed()), found)
    fits = now.residual_norm < norm(problem.b)
    if problem.noise_std is not None:
        # Zero is an answer if b is within the stated noise.
        fits = fits | leaves_noise(problem, now)
    now = select(fits, now, _restarted(problem, now))
    route = torch.where(fits, int(Route.MESSAGE_PASSING), int(Route.PATH))
    if problem.lam is not None:
        now = changed(now, lam=problem.lam, sigma=sigma_for(problem, problem.lam, now, route))
    if problem.sigma_min is not None:
        now = changed(now, sigma=problem.sigma_min)
    now = _settle(problem, now, max(length, 1))
    if problem.lam is not None:
        return now, route, problem.full(True, torch.bool)
    return now, route, fits & _is_trusted(problem, found, now)


def _on_loss(
    problem: Problem, now: Estimate, response: Response, length: int
) -> tuple[Estimate, Tensor, Tensor]:
    """So many steps on the loss over its typical curvature. Also gives that, and the scale."""
    z = problem.sensing.map.apply(now.x)
    scale = scale_at(problem, z, now.df, response.scale)
    loss, typical = term_of(problem).at(scale).normalised(z, problem.b)
    own = problem.under(loss).but(runner=FixedRunner(length))
    now = estimate_at(own, now.x, now.lam * (response.typical / typical), now.sigma, now.n_iter)
    now = descend(own, now, problem.full(0), now.n_iter + length, prox=Prox(own.objective))
    return now, typical, scale


def run_for(problem: Problem) -> Outcome:
    """Take `problem.runner.max_iter` iterations."""
    length, A, zero = problem.runner.max_iter, problem.sensing.resolvents, problem.full(0)
    assert A is not None
    # A b of zero is solved as ones and then discarded, which keeps 0/0 out of shared gradients.
    void, unit, squared = problem.is_void(), _unit_weight(problem), problem.objective.is_squared()
    problem = scaled(problem.but(b=problem.b + void), unit)
    last = 0 if squared else max(round(length * _DESCENDING), 1)
    passes = max(round((length - last) * (_PASSING if problem.lam is None else _STARTING)), 1)
    passing, splits = problem.but(runner=FixedRunner(passes)), length - last - passes
    if squared:
        found = pass_messages(passing, A, zero.long(), Slab(problem.objective.relaxed()))
        now, route, trusted = _after_messages(problem, found, splits)
        typical, noise_std = problem.full(1), noise_variance(problem, now).sqrt()
    else:
        found, response = propagate(passing, zero.long())
        working = standing_in(problem, response.b, response.typical)
        now, route, trusted = _after_messages(working, found, splits)
        now, typical, noise_std = _on_loss(problem, now, response, last)
        # Where a few rows hold the signal, they look like outliers to message passing.
        trusted = trusted & (problem.sensing.survey.mixes | (not term_of(problem).loss.has_scale))
    # The tolerance is a share of the caller's λ.
    lam = now.lam / unit
    converged = is_stationary(problem, now if problem.lam is None else changed(now, lam=lam))
    status, n_iter = status_of(converged & trusted), torch.full_like(route, length)
    misfit = now.residual_norm * typical.sqrt()
    outcome = Outcome(now.x, status, n_iter, lam * typical, now.sigma, misfit, route, noise_std)
    return select(void, unsolved(problem), outcome)
