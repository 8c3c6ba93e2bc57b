"""Smoothed ℓ0, for exact and for noisy measurements."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.checks import check_count
from torch_scsa._base.rows import largest, norm, squared
from torch_scsa.baselines._shared import MAX_ITER, check_between
from torch_scsa.engine._driver import solve_with
from torch_scsa.engine._input import Settings
from torch_scsa.engine._options import Options
from torch_scsa.engine._problem import Method, Outcome, Problem, status_of
from torch_scsa.engine._solution import Solution, Status
from torch_scsa.linear._spectrum import Spectrum, factor_bytes, factorise


class _Schedule(NamedTuple):
    """Uᴴb, the radius of the residual that is let be, the last σ, and the method's constants."""

    target: Tensor
    radius: Tensor
    floor: Tensor
    c: float
    mu: float
    steps: int


class _State(NamedTuple):
    x: Tensor
    sigma: Tensor
    n_iter: Tensor
    done: Tensor


def _pseudo_inverse(A: Spectrum, residual: Tensor) -> Tensor:
    return A.rows.adjoint(residual * torch.where(A.eigenvalues > 0, 1 / A.eigenvalues, 0))


def _step(A: Spectrum, data: _Schedule, state: _State) -> _State:
    # The bound keeps the exponential out of the denormals.
    x = state.x * (1 - data.mu * squared(state.x / state.sigma).clamp_max_(40).neg_().exp_())
    residual = (data.target - A.rows.apply(x)) * (A.eigenvalues > 0)
    size = norm(residual)
    excess = torch.where(size > data.radius, 1 - data.radius / size, 0)
    x = x + _pseudo_inverse(A, residual * excess)
    n_iter = state.n_iter + ~state.done
    # The first iteration was the start, A⁺b.
    shrink = ((n_iter - 1) % data.steps == 0) & ~state.done
    sigma = torch.where(shrink, state.sigma * data.c, state.sigma)
    return _State(torch.where(state.done, state.x, x), sigma, n_iter, ~(sigma > data.floor))


def _factors(problem: Problem) -> Spectrum:
    needed, limit = factor_bytes(problem.sensing.map), problem.options.memory_limit
    if needed > limit:
        raise ValueError(
            f"SL0 needs about {needed:,} bytes to factor A, but memory_limit is {limit:,}; raise it"
        )
    spectrum = factorise(problem.sensing.map, problem.sensing.n)
    if spectrum is None:
        raise ValueError(
            "SL0 needs A's pseudo-inverse; pass a dense matrix, or an operator with orthogonal rows"
        )
    return spectrum


def _run(problem: Problem, c: float, mu: float, steps: int) -> Outcome:
    A = _factors(problem)
    target = A.rotate(problem.b)
    x = _pseudo_inverse(A, target)
    sigma = 2 * largest(x)
    noise = problem.full(0) if problem.noise_std is None else problem.noise_std
    floor = problem.sigma_min
    if floor is None:
        floor = torch.maximum(noise / 10 * (problem.b_unit / problem.x_unit), problem.eps * sigma)
    data = _Schedule(target, noise * math.sqrt(problem.sensing.n), floor, c, mu, steps)
    start = _State(x, sigma, problem.full(1, torch.long), ~(sigma > floor))
    end = problem.runner.run(_step, A, data, start)
    status, residual = status_of(end.done), norm(problem.b - problem.sensing.map.apply(end.x))
    if problem.noise_std is None:
        missed = residual > math.sqrt(problem.eps) * norm(problem.b)
        status = status.masked_fill(missed, Status.INFEASIBLE)
    return Outcome(end.x, status, end.n_iter, problem.full(0), end.sigma, residual)


def _solve(name: str, A: Any, b: Any, settings: Settings, c: Any, mu: Any, steps: Any) -> Solution:
    c, mu = check_between(c, "c", 0, 1), check_between(mu, "mu", 0, math.inf)
    run = partial(_run, c=c, mu=mu, steps=check_count(steps, "steps"))
    method = Method(name, run, MAX_ITER, lambda *_: "σ down to sigma_min", differentiable=False)
    return solve_with(method, A, b, settings)


def sl0(
    A: Any,
    b: Any,
    *,
    sigma_min: Any = 1e-4,
    c: float = 0.8,
    mu: float = 2.0,
    steps: int = 8,
    memory_limit: int = Options.memory_limit,
) -> Solution:
    """Smoothed ℓ0 of Mohimani, Babaie-Zadeh and Jutten, for Ax = b. No gradients.

    From x = A⁺b and σ = 2·max|x|, it repeats x ← x − μ·x·exp(−|x|²/σ²) and a projection onto
    Ax = b, while σ shrinks. Entries off the support end near `sigma_min`, not at 0.

    Args:
        A: A matrix `(n, m)`, one per sample `(..., n, m)`, or an operator with orthogonal rows.
        b: Measurements `(..., n)`.
        sigma_min: The σ at which to stop, in the units of x: one number, or one per sample.
        c: The factor by which σ shrinks.
        mu: The step size μ.
        steps: The number of steps at each σ.
        memory_limit: The most bytes for factoring A. A matrix that needs more is refused.

    Returns:
        A `Solution`, whose `x` is `(..., m)`.

    Example:
        >>> A, b, x = ts.problems.make_problem(50, 100, 10)
        >>> bool(ts.metrics.snr(sl0(A, b).x, x) > 60)
        True
    """
    settings = Settings(sigma_min=sigma_min, options=Options(memory_limit=memory_limit))
    return _solve("sl0", A, b, settings, c, mu, steps)


def robust_sl0(
    A: Any,
    b: Any,
    *,
    noise_std: Any,
    sigma_min: Any = None,
    c: float = 0.8,
    mu: float = 2.0,
    steps: int = 8,
    memory_limit: int = Options.memory_limit,
) -> Solution:
    """Robust SL0 of Eftekhari, Babaie-Zadeh, Jutten and Moghaddam. No gradients.

    It is `sl0`, with its arguments and shapes, but the projection goes only as far as
    ‖Ax − b‖ = noise_std·√n. For unit columns `sigma_min` is noise_std/10 by default.

    Example:
        >>> A, b, x = ts.problems.make_problem(50, 100, 10, noise_std=0.01)
        >>> bool(ts.metrics.snr(robust_sl0(A, b, noise_std=0.01).x, x) > 25)
        True
    """
    if noise_std is None:
        raise ValueError("robust_sl0 does not estimate the noise; pass noise_std")
    settings = Settings(noise_std, sigma_min=sigma_min, options=Options(memory_limit=memory_limit))
    return _solve("robust_sl0", A, b, settings, c, mu, steps)
