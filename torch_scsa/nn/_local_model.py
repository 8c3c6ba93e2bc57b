"""The loss as one step of an unrolled `SCSAFIT` sees it: a quadratic, of mean curvature 1.

Until the last stages b − Ax is mostly signal that x does not explain yet. Taken at its word, a loss
would call that outliers, or trust the quietest rows so much that no step could move the others. So
each stage adds to the noise the error that it expects in Ax.
"""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, largest, norm, total
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._quadrature import normal
from torch_scsa.objective._term import Term

# An entry of b counts as at most this many units, each 32 or more medians, in the first scale.
_GROSS = 8
# A row this many times more precise than Ax is expanded halfway to its own guess.
_SURER = 10


class Local(NamedTuple):
    """The quadratic at one y. All but `correlation` are `(B, 1)`.

    Attributes:
        correlation: Minus half its gradient, `(B, m)`. For the squared loss, Aᴴ(b − Ay).
        excess: How much higher it is at y than at 0.
        noise: The level of the noise in `correlation`, if that is known.
        curvature: The mean curvature of the loss itself, or None if that is 1.
        peak: The largest curvature of a row, or None if all are 1.
    """

    correlation: Tensor
    excess: Tensor
    noise: Tensor | None
    curvature: Tensor | None
    peak: Tensor | None


Model = Callable[[Tensor], Local]


class Models(NamedTuple):
    """The quadratic at 0, the norm of what Ax is to fit, and the model of each stage.

    `at` takes the x with which a stage starts, and how far λ has fallen by then: as far as the
    depth can follow, and in fact, `(B, 1)`.
    """

    first: Local
    size: Tensor
    at: Callable[[Tensor, float, Tensor], Model]


def models_of(problem: Problem) -> Models:
    """Those for the problem's loss."""
    term = problem.objective.loss
    if not isinstance(term, Term):
        return _squared(problem)
    return _with_scale(problem, term) if term.loss.has_scale else _without_scale(problem, term)


def _squared(problem: Problem) -> Models:
    A, size = problem.sensing.map, norm(problem.b.detach())
    back, product = A.adjoint(problem.b), normal(A)

    def model(y: Tensor) -> Local:
        correlation = back - product(y)
        excess = -inner(y.detach(), (correlation + back).detach())
        return Local(correlation, excess, problem.noise_std, None, None)

    first = Local(back, torch.zeros_like(size), problem.noise_std, None, None)
    return Models(first, size, lambda x, left, fall: model)


def _positive(value: Tensor) -> Tensor:
    """At least what a gradient can divide by twice."""
    return value.clamp(min=torch.finfo(value.dtype).tiny ** 0.4)


def _local(
    problem: Problem,
    z: Tensor,
    residual: Tensor,
    weight: Tensor,
    noise: Tensor | None,
    curvature: Tensor,
) -> Local:
    """The quadratic with this residual at z = Ay, and these weights of mean 1."""
    excess = -inner(z.detach(), (2 * residual + weight * z).detach())
    correlation = problem.sensing.map.adjoint(residual)
    return Local(correlation, excess, noise, curvature, largest(weight).clamp(min=1))


def _with_scale(problem: Problem, term: Term) -> Models:
    """The scale follows the residual, but stays above the error that λ leaves, and `noise_std`."""
    A, b, noise = problem.sensing.map, problem.b, problem.noise_std
    # The first error is the peak of the column that fits b best. Under a blur that is far above
    # the median residual, while an outlier that no column resembles adds little to it.
    tame = b / (b.abs() / _GROSS).clamp(min=1)
    back = A.adjoint(tame)
    error = largest(A.apply(back * (back.abs() == largest(back)))).minimum(largest(tame))

    def scaled(z: Tensor, fall: Tensor | float) -> Term:
        scale = term.noise(z, b).maximum(error * fall)
        return term.at(scale if noise is None else scale.maximum(noise))

    def local(now: Term, z: Tensor) -> Local:
        weight = now.weight(z, b)
        mean = _positive(now.mean(weight))
        return _local(problem, z, now.residual(z, b) / mean, weight / mean, noise, mean)

    def at(x: Tensor, left: float, fall: Tensor) -> Model:
        now = scaled(A.apply(x), fall)
        return lambda y: local(now, A.apply(y))

    zero = torch.zeros_like(b)
    return Models(local(scaled(zero, 1), zero), norm(tame.detach()), at)


def _without_scale(problem: Problem, term: Term) -> Models:
    """A row of weight w has the variance 1/w + τ², for an error τ in Ax.

    This is a Newton step on the Moreau envelope of the loss, whose curvature is at most 1/τ².
    """
    A, b, live = problem.sensing.map, problem.b, term.gain.sign()
    guess = term.guess(b)
    target, precision = term.response(guess, b), term.weight(guess, b)
    # In the caller's units the loss is a likelihood, with noise of level 1.
    variance = (largest(target) * problem.b_unit).square()

    def local(z: Tensor, left: float) -> Local:
        # Far from a large count, no quadratic at z resembles exp(z).
        near = torch.lerp(guess, z, 1 / (1 + variance * (left / _SURER) ** 2 * precision))
        own = term.weight(near, b)
        # τ falls only as the root of the error, since steps slow down as the weights spread.
        share = 1 / (1 + variance * left * own)
        scaled = share / _positive(term.mean(own * share))
        residual, weight = (term.residual(near, b) + own * (near - z)) * scaled, own * scaled
        # λ suits the average row, or those that x reaches if they are quieter.
        spread, reached = weight * scaled, z.square() + problem.eps * live
        quiet = term.mean(spread).minimum(inner(spread, reached) / _positive(total(reached)))
        # A residual below that level shows that the loss overstates the noise.
        seen = norm(residual) * total(live).clamp(min=1).rsqrt()
        noise = (_positive(quiet).sqrt() / problem.b_unit).minimum(seen)
        return _local(problem, z, residual, weight, noise, _positive(term.mean(own)))

    def at(x: Tensor, left: float, fall: Tensor) -> Model:
        return lambda y: local(A.apply(y), left)

    return Models(local(torch.zeros_like(b), 1), norm(target.detach()), at)
