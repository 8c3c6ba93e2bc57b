"""Least squares on a support, from products with A alone."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, norm, total
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._cg import CGState, cg_start, cg_step, unless
from torch_scsa.linear._maps import Map

# Conjugate gradients halve the error in this many steps up to a condition number of about 500.
_PATIENCE = 200


class _Data(NamedTuple):
    support: Tensor
    support_size: Tensor
    b_norm: Tensor
    tol: float
    patience: float


class LeastSquares(NamedTuple):
    """Where conjugate gradients stand.

    Attributes:
        halved, halved_at: ‖b − Ax‖ when it had last halved, and the `n_iter` then.
        done: Whether x is exact to the dtype's precision, or the patience has run out.
    """

    cg: CGState
    halved: Tensor
    halved_at: Tensor
    n_iter: Tensor
    done: Tensor

    @property
    def x(self) -> Tensor:
        """`(B, m)`, and zero outside the support."""
        return self.cg.x


def _step(A: Map, data: _Data, state: LeastSquares) -> LeastSquares:
    def curvature(direction: Tensor) -> tuple[Tensor, Tensor]:
        image = A.apply(direction)
        return image, inner(image, image)

    descent, misfit = data.support * A.adjoint(state.cg.residual), norm(state.cg.residual)
    # With unit columns, rounding alone leaves each entry of the gradient at about eps·‖b − Ax‖.
    flat = ~(inner(descent, descent) > (data.tol * misfit) ** 2 * data.support_size)
    gained = 2 * misfit <= state.halved
    halved, at = misfit.where(gained, state.halved), state.n_iter.where(gained, state.halved_at)
    stalled = state.n_iter - at >= data.patience
    done = state.done | flat | stalled | (misfit <= data.tol * data.b_norm)
    following = cg_step(state.cg, descent, curvature, unless(done))
    return LeastSquares(following, halved, at, state.n_iter + ~state.done, done)


def least_squares_on(
    problem: Problem, support: Tensor, x: Tensor, n_iter: Tensor, patience: float = math.inf
) -> LeastSquares:
    """argmin ‖Ax − b‖ over the x that are 0 outside the mask `support`, `(B, m)`.

    It starts from the part of x on the support, and counts on from `n_iter`.
    """
    A, support = problem.sensing.map, support.to(problem.b_unit.dtype)
    data, x = _Data(support, total(support), norm(problem.b), problem.eps, patience), x * support
    cg = cg_start(x, problem.b - A.apply(x))
    start = LeastSquares(cg, problem.full(math.inf), n_iter, n_iter, n_iter < 0)
    return problem.runner.run(_step, A, data, start)


def briefly_least_squares(problem: Problem, support: Tensor, x: Tensor) -> LeastSquares:
    """The same, for as long as the residual keeps halving. `n_iter` counts from 0."""
    eager = problem.but(runner=problem.runner.eager())
    return least_squares_on(eager, support, x, problem.full(0, torch.long), _PATIENCE)
