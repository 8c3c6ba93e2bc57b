"""Which derivatives of a solve are wanted, and giving them to its outcome."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_scsa._base.backward import Mark, exact_backward
from torch_scsa._base.modes import in_forward_mode, is_differentiating
from torch_scsa._base.private import in_func_transform
from torch_scsa._base.rows import changed, squared, total
from torch_scsa.engine._implicit import attach
from torch_scsa.engine._input import Given, Input
from torch_scsa.engine._problem import Method, Outcome, Problem
from torch_scsa.engine._report import warn_user
from torch_scsa.linear._maps import Map
from torch_scsa.linear._sensing import witness
from torch_scsa.operators._norms import root
from torch_scsa.steps._point import Terms


def differentiable(
    A: Map, constant_A: Map, problem: Problem, outcome: Outcome, follows_noise: bool
) -> Outcome:
    """The outcome, whose x and residual norm have gradients to A and the tensors of `problem`."""
    outcome = outcome.copied()
    lam, sigma = outcome.lam, outcome.sigma
    if problem.lam is not None:
        lam = lam + (problem.lam - problem.lam.detach())
    elif (noise := problem.noise_std) is not None and follows_noise:
        lam = lam * (1 + (noise - noise.detach()) / noise.detach().masked_fill(noise == 0, 1))
    if problem.sigma_min is not None:
        sigma = sigma + (problem.sigma_min - problem.sigma_min.detach())
    assert outcome.noise_std is not None
    scale, noise = outcome.noise_std, problem.noise_std
    scale = scale if noise is None else scale + (noise - noise.detach()) * (scale == noise)
    loss = problem.objective.loss.at(scale)
    terms = Terms(problem.b, problem.weighted(lam), sigma, problem.objective.under(loss))
    assert outcome.root is not None
    x = attach(outcome.x, outcome.root, A, constant_A, terms)
    # `norm` has no second derivative at 0.
    z, plain = A.apply(x), problem.objective.is_squared()
    misfit = root(total(squared(problem.b - z))) if plain else loss.misfit(z, problem.b)
    return outcome._replace(x=x, residual_norm=misfit)


def in_full_precision(outcome: Outcome, start: Mark) -> Outcome:
    """The outcome, with full precision in the backward pass of all that followed `start`."""
    assert outcome.residual_norm is not None
    x, misfit = exact_backward(outcome.x, start), exact_backward(outcome.residual_norm, start)
    return changed(outcome, x=x, residual_norm=misfit)


def varies(value: Tensor | None) -> bool:
    """Whether a derivative in it is being taken."""
    if value is None:
        return False
    trained = torch.is_grad_enabled() and value.requires_grad
    return trained or (in_forward_mode() and unpack_dual(value).tangent is not None)


def _is_noise_trained(method: Method, given: Given) -> bool:
    if given.lam is not None or not varies(given.noise_std):
        return False
    if not method.follows_noise:
        warn_user(
            f"noise_std gets no gradient from method={method.name!r}, which learns λ from the "
            "data; train lam, or use method='fit'"
        )
    return method.follows_noise


def _witnesses(data: Input) -> tuple[Tensor | None, ...]:
    """Tensors that vary if anything in the loss or the constraint does."""
    objective, b = data.objective, data.b
    if objective.is_scale_free():
        return ()
    zero = b.new_zeros(len(b), math.prod(data.layout.in_shape))
    scale = None if objective.is_squared() else data.given.noise_std
    return objective.loss.residual(b, b), objective.constraint.project(zero), scale


class Wanted(NamedTuple):
    """Whether any derivative of x is wanted, one in A, and one in the noise level."""

    any: bool
    in_A: bool
    in_noise: bool


def wanted_of(method: Method, data: Input) -> Wanted:
    """What the inputs and the active modes of differentiation ask for."""
    # What an outer transform differentiates does not show in an inner one.
    hidden, given = in_func_transform(), data.given
    if in_forward_mode() and not (method.differentiable or method.calibrated):
        # Its tangent would come out as 0.
        tensors = (witness(data.A, data.single), data.b, *given)
        if any(t is not None and unpack_dual(t).tangent is not None for t in tensors):
            raise NotImplementedError(f"{method.name} has no derivative; use solve")
    if not (method.differentiable and (hidden or is_differentiating())):
        return Wanted(False, False, False)
    in_noise = _is_noise_trained(method, given) or (hidden and method.follows_noise)
    in_A = hidden or varies(witness(data.A, data.single))
    inputs = (data.b, given.lam, given.sigma_min, given.weights, *_witnesses(data))
    return Wanted(in_A or in_noise or any(map(varies, inputs)), in_A, in_noise)
