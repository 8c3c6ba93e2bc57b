"""The SCAD penalty, by a sequence of weighted Lassos."""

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
from torch_scsa.methods._continuation import Progress, reweight

# λ as a multiple of the paper's formula, from `python -m examples.reproduce_paper.tune`.
SCAD_FACTOR = 0.6


def _run(problem: Problem, a: float) -> Outcome:
    lam = chosen_lam(problem, SCAD_FACTOR)
    # The penalty bends at |x| = λ/2 in the caller's units.
    knot = lam / 2 * (problem.b_unit / problem.x_unit) ** 2
    knot = knot.clamp(min=torch.finfo(lam.dtype).tiny)

    def update(now: Progress, skip: Tensor) -> Progress:
        slope = lam * ((a - now.x.abs() / knot) / (a - 1)).clamp(0, 1)
        end = proximal_descent(problem, lam, slope, now.x, True, now.n_iter, skip)
        return Progress(end.x, end.n_iter, torch.where(skip, now.status, status_of(end.done)))

    zero = problem.full(0, torch.long)
    outer_tol = 1e-4 if problem.tol is None else max(problem.tol, 2 * problem.eps)
    end = reweight(problem, Progress(problem.start(), zero, zero), update, outer_tol)
    return Outcome(end.x, end.status, end.n_iter, lam, problem.full(math.inf))


def scad(
    A: Any,
    b: Any,
    *,
    noise_std: Any = None,
    lam: Any = None,
    a: float = 3.7,
    x0: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """Fan and Li's SCAD penalty, by difference-of-convex programming. No gradients.

    It finds a stationary point of ‖Ax − b‖² + Σᵢ P(|xᵢ|), where the slope of P is λ up to λ/2 and
    falls linearly to 0 at a·λ/2, with a > 1. Each round solves, by FISTA, the Lasso weighted by
    the slopes at the last x, until a round changes x by less than 1e-4, or `tol` if it is given.
    `noise_std` sets a λ that was tuned for unit columns. The other arguments and the shapes are
    those of `fista`.

    Example:
        >>> scad(torch.eye(3), torch.tensor([9.0, 0.5, -1.5]), lam=2.0).x.round(decimals=3)
        tensor([ 9.0000,  0.0000, -0.5000])
    """
    run = partial(_run, a=check_between(a, "a", 1, math.inf))
    settings = Settings(noise_std, lam, x0=x0, tol=tol, max_iter=max_iter)
    return solve_regularised("scad", run, A, b, settings)
