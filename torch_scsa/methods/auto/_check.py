"""The last check, which every route must pass to end the proposals.

The residual has to look like noise, and there must be no sign that another x would fit b as well.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import norm, squared, total
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._resolvents import at
from torch_scsa.methods._search import Found
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._matrix import is_incoherent, is_separable
from torch_scsa.methods.auto._rules import (
    DEVIATIONS,
    chance_factor,
    fits_noise,
    is_significant,
    is_white,
)
from torch_scsa.methods.auto._tuning import lam_floor, rho_index
from torch_scsa.operators._norms import hashed
from torch_scsa.steps._criterion import log_supports

# A searched support stands while less than this share of ‖x‖² is uncertain.
_UNCERTAIN = 0.05
# The mean square of so many probes errs by about a third.
_PROBES = 16
# That error alone can make up to this share of the columns look crowded.
_BY_CHANCE = 2**-12
# The most entries that the probes may have at once.
_BLOCK = 2**21


class Offer(NamedTuple):
    """What a proposal gives.

    Attributes:
        uncertain: The share of ‖x‖² that could be wrong without showing in the residual.
        crowded: Whether the support nearly spans a column outside it, though no one of its own
            columns is close to that one. Part of A then has too few rows left to test the fit.
        found: The search's account of its support, if it made one.
    """

    estimate: Estimate
    uncertain: Tensor
    crowded: Tensor
    found: Found | None = None


def beats_noise(problem: Problem, now: Estimate) -> Tensor:
    """Whether the fit describes b more briefly than white noise does."""
    m, parts = problem.sensing.m, 1 + problem.b.is_complex()
    count, rss, energy = problem.groups.count or m, now.residual_norm.square(), norm(problem.b)
    nats = log_supports(count, now.df * (count / m)) / parts
    return is_significant(rss, now.df, problem.rows, energy.square(), nats)


def leaves_noise(problem: Problem, now: Estimate) -> Tensor:
    """Whether the residual is that of the stated noise, or else white and left by a real fit."""
    rss, n = now.residual_norm.square(), problem.rows
    if problem.noise_std is not None:
        return fits_noise(rss, now.df, n, problem.noise_std.maximum(lam_floor(problem, now.x)))
    white = is_white(rss, now.df, n, norm(now.correlation).square() / problem.sensing.m)
    return white & beats_noise(problem, now)


def is_coloured(problem: Problem, now: Estimate) -> Tensor:
    """Whether the residual is clearly larger than in the half of the directions where A is weak.

    A search removes A's strongest directions first, after which Aᴴ no longer shows what it missed.
    """
    A, n = problem.sensing.resolvents, problem.rows
    if A is None or problem.noise_std is not None:
        return problem.full(False, torch.bool)
    values, rss = A.spectrum.eigenvalues, now.residual_norm.square()
    middle = at(values.sort(descending=True).values, n.clamp(max=values.shape[-1]).long() // 2)
    e, strong = A.spectrum.rotate(problem.b - problem.sensing.map.apply(now.x)), values > middle
    weak = (rss - total(squared(e) * strong)) / (n - A.spectrum.trace(strong))
    return rss > weak * (n - now.df) * chance_factor(n - now.df)


def is_noisy(problem: Problem, now: Estimate) -> Tensor:
    """Whether noise, and not a stall, is what limits the answer of message passing.

    Its b − Az is the residual times 1 + S²/ρ. Without noise, that would vanish where S does.
    """
    A = problem.sensing.resolvents
    if A is None or problem.noise_std is not None:
        return problem.full(False, torch.bool)
    residual = problem.b - problem.sensing.map.apply(now.x)
    e, rho = A.spectrum.rotate(residual), at(A.rho, rho_index(A, now.df, problem.sensing.m))
    outside = A.spectrum.outside(residual, e)
    deviance, _ = A.deviance(e * (1 + A.spectrum.eigenvalues / rho), outside, problem.rows, None)
    return deviance[:, :1] > deviance.amin(-1, keepdim=True) + DEVIATIONS**2


def passes(problem: Problem, offer: Offer) -> Tensor:
    """Whether an offer needs no rival. A risk of 0 marks a fit that is exact, or binding."""
    now = offer.estimate
    plausible = (offer.uncertain < _UNCERTAIN) & ~offer.crowded & leaves_noise(problem, now)
    return (now.risk == 0) | plausible & (now.risk < torch.inf)


def is_crowded(problem: Problem, x: Tensor) -> Tensor:
    """Random signs on the support measure Σᵢ |aᵢᴴaⱼ|² for each other column j, whose norm is 1."""
    A, support = problem.sensing, x != 0
    signs = hashed(_PROBES * A.m, problem.rows.dtype, x.device).sign().to(A.dtype).view(-1, A.m)
    # A product with a few vectors costs little more than with one.
    width = max(_BLOCK // x.numel(), 1) if A.shared else 1
    overlap = sum(
        squared(A.map.adjoint(A.map.apply((probes[:, None] * support).flatten(0, 1))))
        .reshape(-1, *x.shape)
        .sum(0)
        for probes in signs.split(width)
    )
    return total((overlap > _PROBES) & ~support) > int(_BY_CHANCE * A.m)


def thresholded(problem: Problem, now: Estimate) -> Offer:
    """The offer of a stationary point. Only on an incoherent A does its residual vouch for x."""
    incoherent = is_incoherent(problem)
    crowded = incoherent & is_separable(problem)
    if crowded.any():
        crowded = crowded & is_crowded(problem, now.x)
    return Offer(now, (~incoherent).to(now.risk), crowded)


def unchecked(problem: Problem, now: Estimate) -> Offer:
    """The offer of an estimate that can win by its risk, but cannot end the proposals."""
    return Offer(now, problem.full(1), problem.full(False, torch.bool))
