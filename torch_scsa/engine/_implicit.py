"""Gradients through a converged solve, by the implicit function theorem on the support."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.tensors import full_precision
from torch_scsa.engine._cg import conjugate_gradients
from torch_scsa.linear._maps import Map
from torch_scsa.objective._objective import Objective
from torch_scsa.steps._point import Terms


class _Curvature(NamedTuple):
    """The support, the loss's curvature, and the penalty's along and across each group."""

    x: Tensor
    support: Tensor
    of_loss: Tensor | None
    direction: Tensor
    along: Tensor
    across: Tensor
    objective: Objective

    def restricted(self, u: Tensor) -> Tensor:
        return self.objective.constraint.tangent(self.x, u * self.support)


def _hessian(A: Map, data: _Curvature, u: Tensor) -> Tensor:
    groups, radial, z = data.objective.groups, u, A.apply(u)
    if u.is_complex() or groups.labels is not None:
        radial = data.direction * groups.sum((data.direction.conj() * u).real)
    of_loss = A.adjoint(z if data.of_loss is None else z * data.of_loss)
    return data.restricted(of_loss + data.along * radial + data.across * (u - radial))


class _Root(torch.autograd.Function):
    """Passes on x, a root of `gradient`, with dx = −H⁻¹·d(gradient)."""

    @staticmethod
    def forward(gradient: Tensor, x: Tensor, invert: Callable[[Tensor], Tensor]) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.invert = inputs[2]
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        with torch.no_grad(), full_precision(grad.device):
            result = -ctx.invert(grad)
        if torch.is_grad_enabled():
            result = _FirstOrderOnly.apply(result, grad, *ctx.saved_tensors)  # type: ignore[no-untyped-call]
        return result, None, None


class _FirstOrderOnly(torch.autograd.Function):
    """Refuses a second derivative, which `once_differentiable` would let come out as zero."""

    @staticmethod
    def forward(value: Tensor, *depends_on: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> None:
        raise NotImplementedError(
            "a converged solve has no second derivative; use SCSANet or an unrolled SCSAFIT"
        )


def invert_hessian(A: Map, terms: Terms, x: Tensor, v: Tensor, steps: int | None = None) -> Tensor:
    """H⁻¹v, for half the objective's Hessian on the support of x."""
    b, lam, sigma, objective = terms
    groups, penalty = objective.groups, objective.penalty
    size = groups.size(x)
    a = size / sigma
    # An unpenalised entry moves with the data even where it happens to be 0.
    support = (size > 0) | ((lam == 0) & (lam != 0).any(-1, keepdim=True))
    along, across = -lam / 2 * penalty.concavity(a) / sigma, lam / 2 * penalty.slope(a) / size
    across = torch.where(size > 0, across, 0)
    of_loss = objective.loss.curvature(A.apply(x), b)
    data = _Curvature(x, support, of_loss, groups.direction(x), along, across, objective)
    return conjugate_gradients(_hessian, A, data, data.restricted(v), steps)


def attach(x: Tensor, A: Map, constant_A: Map, terms: Terms) -> Tensor:
    """Make a stationary x differentiable in A and in the tensors of `terms`.

    The graph holds one application of A and Aᴴ, however long the solve took.
    """
    b, lam, sigma, objective = terms
    correlation = A.adjoint(objective.loss.residual(A.apply(x), b))
    gradient = objective.penalty_gradient(x, lam / 2, sigma) - correlation
    constant = Terms(b.detach(), lam.detach().clone(), sigma.detach(), objective)
    root: Tensor = _Root.apply(gradient, x, partial(invert_hessian, constant_A, constant, x))  # type: ignore[no-untyped-call]
    return root
