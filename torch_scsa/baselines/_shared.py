"""What the baselines have in common: their way through the driver, λ, and proximal descent."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_scsa.engine._driver import solve_with
from torch_scsa.engine._input import Settings
from torch_scsa.engine._problem import Method, Outcome, Problem
from torch_scsa.engine._solution import Solution
from torch_scsa.methods._paper import paper_lam, paper_tolerance, run_fista
from torch_scsa.objective._prox import soft_threshold
from torch_scsa.steps._proximal import AnyProx, FistaData, FistaState, safe_step

MAX_ITER = 200_000


def proximal_descent(
    problem: Problem,
    lam: Tensor,
    strength: Tensor,
    x: Tensor,
    accelerate: bool,
    spent: Tensor | None = None,
    skip: Tensor | None = None,
    prox: AnyProx = soft_threshold,
    shape: float = 0.0,
) -> FistaState:
    """Descend from x with the paper's step size, to `tol` or the paper's tolerance for `lam`.

    `strength` multiplies the penalty, and `shape` is a length in the caller's units of x.
    """
    step = safe_step(problem.sensing.squared_norm.expand_as(lam))
    tol = paper_tolerance(problem, lam)
    if problem.tol is not None:
        tol = problem.full(max(problem.tol, 2 * problem.eps))
    data = FistaData(problem.b, step, strength, shape / problem.x_unit, tol, prox, accelerate)
    return run_fista(problem, data, x, spent, skip)


def _describe(problem: Problem, lam: float) -> str:
    tol = min(1e-4, 1e-3 * lam) if problem.tol is None else problem.tol
    return f"a relative change of {max(tol, 2 * problem.eps):.3g}"


def solve_regularised(
    name: str, run: Callable[[Problem], Outcome], A: Any, b: Any, settings: Settings
) -> Solution:
    """Solve by a baseline that has a λ."""
    if settings.noise_std is None and settings.lam is None:
        raise ValueError(f"{name} does not estimate the noise; pass noise_std or lam")
    return solve_with(Method(name, run, MAX_ITER, _describe, differentiable=False), A, b, settings)


def chosen_lam(problem: Problem, factor: float = 1.0) -> Tensor:
    """The caller's λ, or `factor` times the paper's formula."""
    if problem.lam is not None:
        return problem.lam
    assert problem.noise_std is not None
    return factor * paper_lam(problem, problem.noise_std)


def check_between(value: Any, name: str, low: float, high: float) -> float:
    """A number strictly between two bounds."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not low < value < high:
        raise ValueError(f"{name} is {value!r}; pass a number above {low} and below {high}")
    return float(value)
