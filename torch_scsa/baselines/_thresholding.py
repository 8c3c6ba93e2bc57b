"""The competitors that are one run of proximal gradient steps: IST, FISTA, ILT and IST-p."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_scsa.baselines._shared import (
    check_between,
    chosen_lam,
    proximal_descent,
    solve_regularised,
)
from torch_scsa.engine._input import Settings
from torch_scsa.engine._problem import Outcome, Problem, status_of
from torch_scsa.engine._solution import Solution
from torch_scsa.objective._prox import soft_threshold
from torch_scsa.steps._proximal import AnyProx

# λ as a multiple of the paper's formula, from `python -m examples.reproduce_paper.tune`.
ILT_FACTOR = 0.02
IST_P_FACTORS = {0.5: 0.05, 0.1: 0.0141}


def log_threshold(v: Tensor, lam: Tensor, beta: Tensor, *_: Tensor) -> Tensor:
    """The local minimum of ½|x − v|² + lam·log(|x| + β) away from 0, or 0 if there is none."""
    u = v.abs()
    discriminant = (u + beta).square() - 4 * lam
    # The square root of an exact 0 takes a slow path on some CPUs.
    root = discriminant.clamp(min=torch.finfo(u.dtype).tiny).sqrt_()
    # This form does not cancel when β is far above u.
    x = u - 2 * lam / (u + beta + root)
    return v.sgn() * x.clamp_min_(0) * (discriminant >= 0)


def power_threshold(p: float, v: Tensor, lam: Tensor, *_: Tensor) -> Tensor:
    """max(|v| − lam·|v|^(p − 1), 0)·sign(v)."""
    size = v.abs().clamp_min_(torch.finfo(v.dtype).tiny)
    return soft_threshold(v, lam * size.log_().mul_(p - 1).exp_())


def _lasso(problem: Problem, accelerate: bool = True) -> Outcome:
    lam = chosen_lam(problem)
    end = proximal_descent(problem, lam, problem.weighted(lam), problem.start(), accelerate)
    return Outcome(end.x, status_of(end.done), end.n_iter, lam, problem.full(math.inf))


def _concave(
    problem: Problem, prox: AnyProx, factor: float, degree: float, beta: float = 0.0
) -> Outcome:
    """`degree` is that of the penalty in x, which decides how λ changes with the units."""
    x, spent = problem.start(), problem.full(0, torch.long)
    if problem.x0 is None and problem.noise_std is not None:
        # From 0 these methods settle in poor minima, which would bias a comparison with SCSA.
        lasso = _lasso(problem.but(lam=None))
        x, spent = lasso.x, lasso.n_iter
    lam = chosen_lam(problem, factor)
    strength = lam * problem.x_unit ** (degree - 1)
    end = proximal_descent(problem, lam, strength, x, False, spent, prox=prox, shape=beta)
    return Outcome(end.x, status_of(end.done), end.n_iter, lam, problem.full(math.inf))


def fista(
    A: Any,
    b: Any,
    *,
    noise_std: Any = None,
    lam: Any = None,
    weights: Any = None,
    x0: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """The Lasso, argmin ‖Ax − b‖² + λ Σᵢ wᵢ|xᵢ|, by Beck and Teboulle's FISTA. No gradients.

    Args:
        A: A matrix `(n, m)`, one per sample `(..., n, m)`, or an operator.
        b: Measurements `(..., n)`.
        noise_std: Sets λ = 2·1.05·noise_std·Φ⁻¹(1 − 1/(4m)), which suits unit columns. Φ is the
            normal distribution function.
        lam: λ itself. This and `noise_std` are one number, or one per sample.
        weights: w ≥ 0, `(m,)` or `(..., m)`.
        x0: A starting point in place of 0, `(m,)` or `(..., m)`.
        tol: The relative change of x in one step at which to stop: min(1e-4, 1e-3·λ) by default.
        max_iter: The most steps that a sample may take.

    Returns:
        A `Solution`, whose `x` is `(..., m)`.

    Example:
        >>> fista(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), lam=2.0).x.round(decimals=3)
        tensor([ 2.,  0., -1.])
    """
    settings = Settings(noise_std, lam, None, weights, x0, tol, max_iter)
    return solve_regularised("fista", _lasso, A, b, settings)


def ist(
    A: Any,
    b: Any,
    *,
    noise_std: Any = None,
    lam: Any = None,
    weights: Any = None,
    x0: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """The Lasso by iterative soft thresholding: `fista` without momentum, with its arguments.

    Example:
        >>> ist(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), lam=2.0).x.round(decimals=3)
        tensor([ 2.,  0., -1.])
    """
    settings = Settings(noise_std, lam, None, weights, x0, tol, max_iter)
    return solve_regularised("ist", partial(_lasso, accelerate=False), A, b, settings)


def ilt(
    A: Any,
    b: Any,
    *,
    noise_std: Any = None,
    lam: Any = None,
    beta: float = 0.03,
    x0: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Malioutov and Aravkin's iterative log thresholding. No gradients.

    It finds a stationary point of ‖Ax − b‖² + λ Σᵢ log(|xᵢ| + β). `noise_std` sets a λ that was
    tuned for unit columns and non-zeros of order 1, with the default `beta`, which is in the
    units of x. It starts from `x0`, else from the Lasso at `noise_std`, else from 0. The other
    arguments and the shapes are those of `fista`.

    Example:
        >>> A, b, x = ts.problems.make_problem(50, 100, 5, noise_std=0.01)
        >>> bool(ts.metrics.snr(ilt(A, b, noise_std=0.01).x, x) > 30)
        True
    """
    beta = check_between(beta, "beta", 0, math.inf)
    run = partial(_concave, prox=log_threshold, factor=ILT_FACTOR, degree=0, beta=beta)
    settings = Settings(noise_std, lam, x0=x0, tol=tol, max_iter=max_iter)
    return solve_regularised("ilt", run, A, b, settings)


def ist_p(
    A: Any,
    b: Any,
    *,
    p: float = 0.5,
    noise_std: Any = None,
    lam: Any = None,
    x0: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """IST with Chartrand's p-shrinkage, max(|v| − μλ|v|^(p − 1), 0)·sign(v). No gradients.

    μ is the step size, and 0 < p < 1. `noise_std` sets a λ that was tuned for unit columns and
    non-zeros of order 1, for p = 0.5 and p = 0.1; any other p needs `lam`. The start, the other
    arguments and the shapes are those of `ilt`.

    Example:
        >>> A, b, x = ts.problems.make_problem(50, 100, 5, noise_std=0.01)
        >>> bool(ts.metrics.snr(ist_p(A, b, noise_std=0.01).x, x) > 30)
        True
    """
    p = check_between(p, "p", 0, 1)
    if lam is None and p not in IST_P_FACTORS:
        raise ValueError(f"λ is tuned only for p in {list(IST_P_FACTORS)}; for p={p} pass lam")
    prox = partial(power_threshold, p)
    run = partial(_concave, prox=prox, factor=IST_P_FACTORS.get(p, 1.0), degree=p)
    settings = Settings(noise_std, lam, x0=x0, tol=tol, max_iter=max_iter)
    return solve_regularised("ist_p", run, A, b, settings)
