"""Least squares on a known support."""

import math
from typing import Any

import torch

from torch_scsa._base.tensors import as_tensor
from torch_scsa.engine._driver import solve_with
from torch_scsa.engine._input import Settings
from torch_scsa.engine._problem import Method, Outcome, Problem, status_of
from torch_scsa.engine._solution import Solution
from torch_scsa.methods._least_squares import least_squares_on


def _run(problem: Problem) -> Outcome:
    assert problem.weights is not None
    end = least_squares_on(problem, problem.weights, problem.start(), problem.full(0, torch.long))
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
