"""Conjugate gradients: one step, for every quadratic that the library minimises."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.onnx import plus
from torch_scsa._base.rows import inner

# A product by A or Aᴴ is taken to be wrong by this many roundings.
_ROUNDING = 16

# For a direction p: what a unit step along it takes from the residual, and pᴴHp.
Curvature = Callable[[Tensor], tuple[Tensor, Tensor]]
# A quotient, with the caller's remedy for a divisor that has vanished.
Divide = Callable[[Tensor, Tensor], Tensor]


class CGState(NamedTuple):
    """x, its residual, and the step that led to them.

    Attributes:
        residual: t − Hx for a system Hx = t. For least squares it is b − Ax, so that the
            condition number is not squared (CGLS).
        size: The squared norm of the last gradient, under the preconditioner.
        momentum, length: The coefficients of the last step, usually written β and α.
    """

    x: Tensor
    residual: Tensor
    direction: Tensor
    size: Tensor
    momentum: Tensor
    length: Tensor


def cg_start(x: Tensor, residual: Tensor) -> CGState:
    """The state from which the first step is one of steepest descent."""
    one = torch.ones_like(x.real[..., :1])
    return CGState(x, residual, torch.zeros_like(x), one, one, one)


def cg_step(
    now: CGState,
    descent: Tensor,
    curvature: Curvature,
    divide: Divide,
    preconditioned: Tensor | None = None,
    line_search: bool = True,
) -> CGState:
    """One step of Hestenes and Stiefel, where `descent` is minus half the gradient at x.

    An exact `line_search` cannot climb, even once rounding has spoilt the conjugacy. Without it
    the step has the textbook's length, which is the same in exact arithmetic.
    """
    if preconditioned is None:
        preconditioned, size = descent, inner(descent, descent)
    else:
        size = inner(descent, preconditioned).clamp(min=0)
    momentum = divide(size, now.size)
    direction = preconditioned + momentum * now.direction
    image, second_derivative = curvature(direction)
    length = divide(inner(descent, direction) if line_search else size, second_derivative)
    x, residual = now.x + length * direction, now.residual - length * image
    return CGState(x, residual, direction, size, momentum, length)


def fading(scale: Tensor) -> Divide:
    """A smooth quotient, which fades to 0 where its divisor ≥ 0 is only the rounding of `scale`."""
    info = torch.finfo(scale.dtype)
    floor = plus((_ROUNDING * info.eps) ** 2 * scale, info.tiny**0.5)
    return lambda top, bottom: top.div(bottom + floor)


def unless(done: Tensor) -> Divide:
    """A quotient that is 0 for the samples that are `done`, which holds them still."""
    return lambda top, bottom: (top / bottom).masked_fill(done, 0)
