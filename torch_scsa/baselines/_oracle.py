"""Least squares on a known support."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, norm
from torch_scsa._base.tensors import as_tensor
from torch_scsa.engine._driver import solve_with
from torch_scsa.engine._input import Settings
from torch_scsa.engine._problem import Method, Outcome, Problem, status_of
from torch_scsa.engine._solution import Solution
from torch_scsa.linear._maps import Map


class _Data(NamedTuple):
    support: Tensor
    b_norm: Tensor
    tol: float


class _State(NamedTuple):
    x: Tensor
    residual: Tensor
    direction: Tensor
    size: Tensor
    n_iter: Tensor
    done: Tensor


def _step(A: Map, data: _Data, state: _State) -> _State:
    """CGLS. It carries b − Ax, so it does not square the condition number as CG on AᴴA does."""
    gradient = data.support * A.adjoint(state.residual)
    size, misfit = inner(gradient, gradient), norm(state.residual)
    # With unit columns, rounding alone leaves each entry of the gradient at about eps·‖b − Ax‖.
    flat = ~(size > (data.tol * misfit) ** 2 * inner(data.support, data.support))
    done = state.done | flat | (misfit <= data.tol * data.b_norm)
    direction = torch.where(done, 0, gradient + size / state.size * state.direction)
    image = A.apply(direction)
    length = torch.where(done, 0, inner(gradient, direction) / inner(image, image))
    x, residual = state.x + length * direction, state.residual - length * image
    return _State(x, residual, direction, size, state.n_iter + ~state.done, done)


def _run(problem: Problem) -> Outcome:
    assert problem.weights is not None
    data = _Data(problem.weights, norm(problem.b), problem.eps)
    x, count = problem.start(), problem.full(0, torch.long)
    start = _State(x, problem.b, x, problem.full(1), count, count > 0)
    end = problem.runner.run(_step, problem.sensing.map, data, start)
    return Outcome(end.x, status_of(end.done), end.n_iter, problem.full(0), problem.full(math.inf))


def _tolerance(problem: Problem, lam: float) -> str:
    return f"least squares to a relative {problem.eps:.3g}"


_ORACLE = Method("oracle", _run, 10_000, _tolerance, unit_columns=True, differentiable=False)


def oracle(A: Any, b: Any, support: Any, *, max_iter: int | None = None) -> Solution:
    """argmin ‖Ax − b‖ over the x that are 0 outside `support`. No gradients.

    Args:
        A: A matrix `(n, m)`, one per sample `(..., n, m)`, or an operator.
        b: Measurements `(..., n)`.
        support: A boolean mask, `(m,)` or `(..., m)`.
        max_iter: The most conjugate gradient steps that a sample may take.

    Returns:
        A `Solution`, whose `x` is `(..., m)`.

    Example:
        >>> oracle(torch.eye(3), torch.tensor([3.0, 0.5, -2.0]), [True, False, True]).x
        tensor([ 3.,  0., -2.])
    """
    mask = as_tensor(support, "support")
    if mask.dtype != torch.bool:
        raise TypeError(f"support is {mask.dtype}; pass a boolean mask such as x != 0")
    try:
        return solve_with(_ORACLE, A, b, Settings(weights=mask, max_iter=max_iter))
    except ValueError as error:
        # The mask travels as the driver's weights, a name that the caller never used.
        if str(error).startswith("weights "):
            raise ValueError(str(error).replace("weights", "support", 1)) from None
        raise
