"""Least squares on a support, from products with A alone."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, norm, total
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._cg import CGState, cg_start, cg_step, unless
from torch_scsa.linear._maps import Map

# In this many steps conjugate gradients gain seven digits at a condition number of 25.
_BRIEF = 200


class _Data(NamedTuple):
    support: Tensor
    support_size: Tensor
    b_norm: Tensor
    deadline: Tensor
    tol: float


class LeastSquares(NamedTuple):
    """Where conjugate gradients stand. `done` says that x is exact, or the deadline is reached."""

    cg: CGState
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
    done = state.done | flat | (misfit <= data.tol * data.b_norm) | (state.n_iter >= data.deadline)
    following = cg_step(state.cg, descent, curvature, unless(done))
    return LeastSquares(following, state.n_iter + ~state.done, done)


def least_squares_on(
    problem: Problem, support: Tensor, x: Tensor, n_iter: Tensor, deadline: Tensor | None = None
) -> LeastSquares:
    """argmin ‖Ax − b‖ over the x that are 0 outside the mask `support`, `(B, m)`.

    It starts from the part of x on the support, and counts on from `n_iter`.
    """
    A, support = problem.sensing.map, support.to(problem.b_unit.dtype)
    deadline = problem.full(torch.inf) if deadline is None else deadline
    data, x = _Data(support, total(support), norm(problem.b), deadline, problem.eps), x * support
    start = LeastSquares(cg_start(x, problem.b - A.apply(x)), n_iter, n_iter < 0)
    return problem.runner.run(_step, A, data, start)


def briefly_least_squares(
    problem: Problem, support: Tensor, x: Tensor, steps: Tensor | None = None
) -> LeastSquares:
    """The same in a few steps, or in `steps` if those are more. `n_iter` counts from 0."""
    zero = problem.full(0, torch.long)
    deadline = (zero if steps is None else steps).clamp(min=_BRIEF)
    eager = replace(problem, runner=problem.runner.eager())
    return least_squares_on(eager, support, x, zero, deadline)
