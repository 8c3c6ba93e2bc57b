"""Derivatives of a converged solve, by the implicit function theorem on the support.

x is a root of the objective's gradient g. With the Hessian H held at its value there, each step
x ← x − H⁻¹g(x) leaves x where it is, and makes its derivatives exact to one more order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.modes import (
    constant,
    forward_mode,
    is_differentiating,
    is_vectorized,
    outside_transforms,
)
from torch_scsa._base.remainder import remainder
from torch_scsa._base.tensors import full_precision
from torch_scsa.engine._hessian import invert_hessian, support_of
from torch_scsa.linear._maps import Map
from torch_scsa.steps._point import Terms

Invert = Callable[[Tensor], Tensor]


def _moved(change: Tensor, invert: Invert) -> Tensor:
    """−H⁻¹·change, which can be differentiated in `change`."""
    if is_vectorized(change):
        raise NotImplementedError(
            "a converged solve does not take vectorize=True or is_grads_batched=True; leave it "
            "out, or use torch.func.jacrev"
        )
    with constant(), full_precision(change.device):
        value = -invert(change)
    with forward_mode(True):
        return Root.of(change, value, invert)


class Root(torch.autograd.Function):
    """Passes on x, with dx = −H⁻¹·d(gradient). H is symmetric, so both modes solve one system."""

    generate_vmap_rule = True

    @classmethod
    def of(cls, gradient: Tensor, x: Tensor, invert: Invert) -> Tensor:
        root: Tensor = cls.apply(gradient, x, invert)  # type: ignore[no-untyped-call]
        return root

    @staticmethod
    def forward(gradient: Tensor, x: Tensor, invert: Invert) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.invert = inputs[2]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, None]:
        return _moved(grad, ctx.invert), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _moved(tangent, ctx.invert)


class _Correction(Root):
    """The second step. Its first derivative is 0, which a plain backward pass need not compute."""

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, None, None]:
        return _moved(grad, ctx.invert) if is_differentiating() else None, None, None


def attach(x: Tensor, root: Tensor, A: Map, constant_A: Map, terms: Terms) -> Tensor:
    """x, with the derivatives of the stationary `root` beside it, in A and the tensors of `terms`.

    The graph holds two applications of A and Aᴴ, however long the solve took.
    """
    b, lam, sigma, objective = terms
    constraint, support = objective.constraint, support_of(terms, root)

    def gradient(x: Tensor) -> Tensor:
        correlation = A.adjoint(objective.loss.residual(A.apply(x), b))
        slope = objective.penalty_gradient(x, lam / 2, sigma) - correlation
        # The face of a total turns with A's column norms, which the Hessian's copy does not.
        return slope if objective.is_conic() else constraint.tangent(root, slope, support)

    def following(x: Tensor) -> Tensor:
        """x, whose derivatives keep it on the face that the root lies on."""
        if objective.is_conic():
            return x
        moved = constraint.on_face(x, root, support)
        return x.detach() + (moved - moved.detach())

    fixed = Terms(b.detach(), lam.detach().clone(), sigma.detach(), objective.mapped(Tensor.detach))
    invert = partial(invert_hessian, *outside_transforms((constant_A, fixed, root)))
    start = following(root)
    first = following(Root.of(gradient(start), root, invert) + (start - root))
    second = _Correction.of(gradient(first), x, invert)
    return second + (first - root) + remainder(first, "a converged solve has no third derivative")
