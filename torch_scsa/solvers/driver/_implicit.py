"""Gradients through a converged solve, by the implicit function theorem on the support."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._tensors import full_precision
from torch_scsa.solvers.driver._cg import conjugate_gradients
from torch_scsa.solvers.sensing import Map
from torch_scsa.threshold._penalty import Penalty
from torch_scsa.threshold._structure import Structure


class _Curvature(NamedTuple):
    """The support, and the penalty's Hessian along and across each group's direction."""

    support: Tensor
    direction: Tensor
    along: Tensor
    across: Tensor
    structure: Structure


def _hessian(A: Map, data: _Curvature, u: Tensor) -> Tensor:
    radial = u
    if u.is_complex() or data.structure.groups is not None:
        radial = data.direction * data.structure.sum((data.direction.conj() * u).real)
    return data.support * (A.adjoint(A.apply(u)) + data.along * radial + data.across * (u - radial))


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


def invert_hessian(
    A: Map,
    x: Tensor,
    lam: Tensor,
    sigma: Tensor,
    penalty: Penalty,
    v: Tensor,
    steps: int | None = None,
) -> Tensor:
    """H⁻¹v, for half the objective's Hessian on the support of x. `lam` includes the weights."""
    structure = penalty.structure
    size = structure.size(x)
    a = size / sigma
    # An unpenalised entry moves with the data even where it happens to be 0.
    support = (size > 0) | ((lam == 0) & (lam != 0).any(-1, keepdim=True))
    # The constraint holds an entry at 0, whatever its group does.
    support = x > 0 if structure.nonneg else support
    along, across = -lam / 2 * penalty.bend(a) / sigma, lam / 2 * penalty.slope(a) / size
    across = torch.where(size > 0, across, 0)
    curvature = _Curvature(support, structure.direction(x), along, across, structure)
    return conjugate_gradients(_hessian, A, curvature, v * support, steps)


def attach(
    x: Tensor, A: Map, constant_A: Map, b: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty
) -> Tensor:
    """Make a stationary x differentiable in A, b, `lam` (weights included) and `sigma`.

    The graph holds one application of A and Aᴴ, however long the solve took.
    """
    gradient = A.adjoint(A.apply(x) - b) + penalty.gradient(x, lam / 2, sigma)
    invert = partial(invert_hessian, constant_A, x, lam.detach().clone(), sigma.detach(), penalty)
    root: Tensor = _Root.apply(gradient, x, invert)  # type: ignore[no-untyped-call]
    return root
