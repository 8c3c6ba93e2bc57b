"""Bringing estimates to a stationary point whose λ and σ agree with their own residual."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_scsa.solvers.auto._rules import (
    Rung,
    choose_lam,
    choose_sigma,
    count,
    crowding,
    lam_floor,
)
from torch_scsa.solvers.auto._splitting import Start, best_index, split
from torch_scsa.solvers.auto._stationary import Estimate, Goal, balance, cost, descend_monotonically
from torch_scsa.solvers.batch import put, select, take, total
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.sensing import at

# The largest violation of a converged answer, as a share of λ.
ACCURACY = 0.04
# The stationarity asked of a point that is only passed through.
ROUGH = 0.15
SPLITTING_PATIENCE = 30
_DESCENT_PATIENCE = 200
# λ falls by at most this factor in a round, so that each round starts near its answer.
_FALL = 5.0
_ROUNDS = 60
# Rounds in which λ is no longer falling.
_RETRIES = 5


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


def is_continuous(problem: Problem) -> bool:
    """Whether the weights keep every threshold below its σ."""
    return problem.weights is None or bool(problem.weights.max() <= 1)


def target(problem: Problem, x: Tensor, lam: Tensor, accuracy: float = ACCURACY) -> Tensor:
    """The largest violation that counts as stationary."""
    return accuracy * torch.maximum(lam, lam_floor(problem, x))


def degrees(problem: Problem, now: Estimate) -> Tensor:
    """How many measurements the fit has used up: k, its number of non-zeros, if it is real."""
    if not now.x.is_complex():
        return count(now.x)
    # The phase of a strongly shrunk entry barely follows the data. The step is taken as typical.
    size = now.x.abs()
    shrunk = size + 2 * now.lam * problem.penalty.slope(size / now.sigma)
    return (count(size) + total((size / shrunk).nan_to_num(0))) / 2


def noise_level(problem: Problem, now: Estimate, nonzeros: Tensor) -> Tensor:
    """‖b − Ax‖/√(n − k)."""
    return now.residual_norm * (crowding(problem, nonzeros) / problem.rows).sqrt()


def cost_at(problem: Problem, estimate: Estimate, lam: Tensor, sigma: Tensor) -> Tensor:
    """The objective of an estimate at any λ and σ; inf for one that has diverged."""
    value = cost(estimate.x, estimate.residual_norm, problem.weighted(lam), sigma, problem.penalty)
    return value.nan_to_num(torch.inf, torch.inf)


def advance(
    problem: Problem,
    now: Estimate,
    lam: Tensor,
    sigma: Tensor,
    accuracy: float,
    continuous: bool,
) -> Estimate:
    """One round at (λ, σ): splitting if A is factored, and descent where that goes uphill."""
    violation = target(problem, now.x, lam, accuracy)
    nonzeros, now = degrees(problem, now), now._replace(lam=lam, sigma=sigma)
    A = problem.sensing.resolvents

    def descend(problem: Problem, now: Estimate, violation: Tensor) -> Estimate:
        return descend_monotonically(problem, now, Goal(violation, _DESCENT_PATIENCE))

    if A is None:
        return descend(problem, now, violation)
    index = best_index(problem, A, nonzeros)
    held = balance(now.x, now.pull, problem.weighted(lam), sigma, problem.penalty)
    z = now.x - held / at(A.rho, index)
    start = Start(z, now.x, A.spectrum.rotate(problem.b), index, lam, sigma, now.n_iter)
    end = split(problem, A, start, Goal(violation, SPLITTING_PATIENCE), continuous)
    uphill = cost_at(problem, end, lam, sigma) > cost_at(problem, now, lam, sigma)
    uphill = uphill & ~(end.violation <= violation)
    end = select(uphill, now._replace(n_iter=end.n_iter), end)
    return on_subset(uphill, descend, problem, end, violation)


def settle(
    problem: Problem,
    now: Estimate,
    rung: Rung,
    accuracy: float = ACCURACY,
    patience: int = _RETRIES,
) -> Estimate:
    """Alternate between choosing λ and σ by the rung's rule and solving there, until both rest."""
    A, continuous = problem.sensing.resolvents, is_continuous(problem)
    retries = problem.full(0, torch.long)
    for _ in range(_ROUNDS):
        nonzeros = degrees(problem, now)
        crowded = crowding(problem, nonzeros)
        lam = choose_lam(problem, rung, now.x, nonzeros, noise_level(problem, now, nonzeros))
        # The gentle rungs also back away from fitting b exactly, where the residual would tell
        # nothing and λ would collapse.
        lam = torch.maximum(lam, now.lam / _FALL * (1 if rung.sparse else crowded))
        step = crowded if A is None else at(A.step, best_index(problem, A, nonzeros))
        sigma = choose_sigma(problem, rung, lam, step)
        moved = ((lam - now.lam).abs() > 0.1 * lam) | ((sigma / now.sigma).log().abs() > 0.4)
        active = moved | ~(now.violation <= target(problem, now.x, now.lam, accuracy))
        retries = retries + ~(lam < 0.9 * now.lam)
        active = active & (retries <= patience) & (now.n_iter <= problem.runner.max_iter)
        if not active.any():
            break
        now = on_subset(active, advance, problem, now, lam, sigma, accuracy, continuous)
    return now


def _lower_to(problem: Problem, now: Estimate, lam: Tensor) -> Estimate:
    """Bring λ down in rounds, at the σ already found."""
    lowest = torch.maximum(lam, lam_floor(problem, now.x))
    for _ in range(_ROUNDS):
        far = (now.lam > _FALL * lowest) & (now.n_iter <= problem.runner.max_iter)
        if not far.any():
            break
        now = on_subset(far, advance, problem, now, now.lam / _FALL, now.sigma, ROUGH, False)
    return now._replace(lam=lam, violation=now.violation.masked_fill(now.lam != lam, torch.inf))


def finish(problem: Problem, now: Estimate) -> tuple[Estimate, Tensor]:
    """Go to the caller's λ and σ, if given, and meet the tolerances. Says who converged."""
    tol = None if problem.tol is None else max(problem.tol, 4 * problem.eps)
    if problem.lam is not None:
        now = _lower_to(problem, now, problem.lam)
    if problem.sigma_min is not None:
        stale = now.violation.masked_fill(now.sigma != problem.sigma_min, torch.inf)
        now = now._replace(sigma=problem.sigma_min, violation=stale)

    def short(now: Estimate) -> Tensor:
        return ~(now.violation <= target(problem, now.x, now.lam))

    def once_more(problem: Problem, now: Estimate) -> Estimate:
        return advance(problem, now, now.lam, now.sigma, ACCURACY, False)

    def to_the_end(problem: Problem, now: Estimate) -> Estimate:
        # A hair under the target, which moves with the largest entry of x.
        goal = Goal(0.95 * target(problem, now.x, now.lam), problem.runner.max_iter + 1, tol)
        return descend_monotonically(problem, now, goal)

    for _ in range(_RETRIES):
        if not (missing := short(now)).any():
            break
        now = on_subset(missing, once_more, problem, now)
    if tol is not None or missing.any():
        now = on_subset(short(now) | (tol is not None), to_the_end, problem, now)
    return now, ~short(now) & (now.n_iter <= problem.runner.max_iter)
