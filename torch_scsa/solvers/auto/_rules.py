"""How `auto` sets its thresholds, each of which is α times a noise level τ."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.batch import largest, total
from torch_scsa.solvers.driver import Problem

# With more than this share of the measurements spent on non-zeros, the estimates below are noise.
FULL = 0.9


class Rung(NamedTuple):
    """A degree of concavity.

    Attributes:
        margin: What is added to α.
        ratio: The threshold over σ: 0 is the Lasso, and at 1 the threshold is about to jump.
        sparse: Whether α follows the number of non-zeros, or else the shape of A.
    """

    margin: float
    ratio: float
    sparse: bool


SEARCH = Rung(1.1, 0.7, sparse=False)
CONVEX = Rung(-0.3, 0.0, sparse=False)
GENTLE = Rung(0.17, 0.035, sparse=False)
CLIMB = (Rung(0.1, 0.12, sparse=False), Rung(0.4, 0.4, sparse=False))
MIDDLE = Rung(-0.1, 0.4, sparse=True)
SPARSE = Rung(0.6, 0.95, sparse=True)


def count(x: Tensor) -> Tensor:
    """The number of non-zeros."""
    return total(x.sgn().abs() if not x.is_complex() else (x != 0).to(x.real.dtype))


def base_alpha(rate: Tensor) -> Tensor:
    """The α with which the soft threshold recovers the most non-zeros at n/m = rate: a fit."""
    return 0.3 + 0.85 * math.sqrt(2) * torch.erfinv(1 - rate.clamp(1e-6, 1))


def for_field(real_alpha: Tensor, is_complex: bool) -> Tensor:
    """The α that complex noise passes as often as real noise passes `real_alpha`: a fit."""
    real_alpha = real_alpha.clamp(min=0.3)
    return 0.39 + 0.68 * real_alpha if is_complex else real_alpha


def alpha(problem: Problem, rung: Rung, nonzeros: Tensor | None = None) -> Tensor:
    """α for each sample."""
    m = problem.sensing.m
    if rung.sparse and nonzeros is not None:
        # Noise alone should put far fewer entries above the threshold than the signal does.
        value = (2 * (m / nonzeros.clamp(min=1)).log()).sqrt()
    else:
        value = base_alpha(problem.rows / m)
    return for_field(value + rung.margin, problem.b.is_complex()).expand_as(problem.b_unit)


def crowding(problem: Problem, nonzeros: Tensor) -> Tensor:
    """t = 1/(1 − k/n): by how much fitting k non-zeros amplifies the noise variance."""
    return 1 / (1 - (nonzeros / problem.rows).clamp(max=FULL))


def lam_floor(problem: Problem, x: Tensor) -> Tensor:
    """The smallest λ against which rounding in the gradient is negligible."""
    return 256 * problem.eps * largest(x).clamp(min=1)


def choose_lam(problem: Problem, rung: Rung, x: Tensor, nonzeros: Tensor, noise: Tensor) -> Tensor:
    """λ for a rung, where `noise` is the level that the residual suggests, misfit included."""
    factor = alpha(problem, rung, nonzeros)
    crowded = crowding(problem, nonzeros)
    if not rung.sparse:
        factor = factor / crowded.sqrt()
    # With a handful of rows, a larger factor would explain all of b as noise.
    lam = 2 * torch.minimum(factor, 0.7 * (problem.rows / crowded).sqrt()) * noise
    if problem.noise_std is not None:
        # A residual far above the stated noise is signal too small to find, and acts as noise.
        stated = 2 * factor * problem.noise_std
        lam = torch.where(noise > 1.5 * problem.noise_std, torch.maximum(lam, stated), stated)
    lam = torch.maximum(lam, lam_floor(problem, x))
    # A given λ below the noise would hide the support, so it is approached only at the end.
    return lam if problem.lam is None else torch.maximum(lam, problem.lam)


def choose_sigma(problem: Problem, rung: Rung, lam: Tensor, step: Tensor) -> Tensor:
    """σ for a rung, where the threshold on x is step·λ/2."""
    if rung.ratio == 0:
        return problem.full(math.inf)
    sigma = (lam * step * (problem.penalty.curvature / (2 * rung.ratio))).clamp(min=problem.eps)
    # A λ that is still to be estimated needs the concave fit, whatever σ the caller ends at.
    if problem.lam is None or problem.sigma_min is None:
        return sigma
    return torch.maximum(sigma, problem.sigma_min)
