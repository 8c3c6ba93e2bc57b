"""The competitors that solve linear programs: basis pursuit, and two ways of reweighting it."""

import math
from functools import partial
from typing import Any

from torch import Tensor

from torch_scsa.baselines._shared import check_between
from torch_scsa.engine._driver import solve_with
from torch_scsa.engine._input import Settings
from torch_scsa.engine._options import Options
from torch_scsa.engine._problem import Method, Problem
from torch_scsa.engine._solution import Solution
from torch_scsa.methods._continuation import Progress, reweight
from torch_scsa.methods.lp._programs import MAX_PIVOTS, Programs, run_programs

# For each stage, the ε of the weights (|x| + ε)^power and the change of x at which it ends.
_Stages = list[tuple[float, float]]


def _schedule(
    stages: _Stages, power: float, problem: Problem, programs: Programs
) -> tuple[Progress, Tensor]:
    def update(epsilon: float, now: Progress, skip: Tensor) -> Progress:
        return programs.solve(now, (1 + now.x.abs() * problem.x_unit / epsilon) ** power, skip)

    end = programs.start
    for epsilon, tol in stages:
        end = reweight(problem, end, partial(update, epsilon), tol)
    return end, problem.full(math.inf)


def _solve(
    name: str, A: Any, b: Any, settings: Settings, stages: _Stages, power: float = 0.0
) -> Solution:
    run = partial(run_programs, name, partial(_schedule, stages, power))
    method = Method(name, run, MAX_PIVOTS, lambda *_: "an optimal vertex", differentiable=False)
    return solve_with(method, A, b, settings)


def basis_pursuit(
    A: Any,
    b: Any,
    *,
    weights: Any = None,
    max_iter: int | None = None,
    memory_limit: int = Options.memory_limit,
) -> Solution:
    """argmin Σᵢ wᵢ|xᵢ| subject to Ax = b, by the simplex method of `method="lp"`. No gradients.

    Args:
        A: A real matrix `(n, m)`, or one per sample `(..., n, m)`.
        b: Real measurements `(..., n)`.
        weights: w ≥ 0, `(m,)` or `(..., m)`.
        max_iter: The most iterations that a sample may take; a pivot is one.
        memory_limit: The most bytes to use. A matrix that needs more is refused.

    Returns:
        A `Solution`, whose `x` is `(..., m)`. A b outside A's range has the status `INFEASIBLE`.

    Example:
        >>> basis_pursuit([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [2.0, 3.0]).x.round(decimals=6)
        tensor([0., 1., 2.], dtype=torch.float64)
    """
    options = Options(memory_limit=memory_limit)
    settings = Settings(weights=weights, max_iter=max_iter, options=options)
    return _solve("basis_pursuit", A, b, settings, [])


def reweighted_l1(
    A: Any,
    b: Any,
    *,
    epsilon: float = 0.1,
    max_iter: int | None = None,
    memory_limit: int = Options.memory_limit,
) -> Solution:
    """Reweighted ℓ1 minimisation of Candès, Wakin and Boyd. No gradients.

    It repeats `basis_pursuit`, whose arguments and shapes it has, with wᵢ = 1/(|xᵢ| + ε) until x
    stays where it is: a local minimum of Σᵢ log(|xᵢ| + ε). `epsilon` is in the units of x.

    Example:
        >>> A, b, x = ts.problems.make_problem(50, 100, 20)
        >>> bool(ts.metrics.snr(reweighted_l1(A, b).x, x) > 60)
        True
    """
    stages = [(check_between(epsilon, "epsilon", 0, math.inf), 1e-6)]
    settings = Settings(max_iter=max_iter, options=Options(memory_limit=memory_limit))
    return _solve("reweighted_l1", A, b, settings, stages, power=-1)


def lp_quasinorm(
    A: Any,
    b: Any,
    *,
    p: float = 0.5,
    max_iter: int | None = None,
    memory_limit: int = Options.memory_limit,
) -> Solution:
    """A local minimum of Σᵢ |xᵢ|^p subject to Ax = b, for 0 < p < 1. No gradients.

    It repeats `basis_pursuit`, whose arguments and shapes it has, with wᵢ = (|xᵢ| + ε)^(p − 1).
    On Chartrand and Yin's schedule, which suits non-zeros of order 1, ε falls tenfold from 1 to
    1e-8 each time that x changes by less than √ε/100.

    Example:
        >>> A, b, x = ts.problems.make_problem(50, 100, 20)
        >>> bool(ts.metrics.snr(lp_quasinorm(A, b).x, x) > 60)
        True
    """
    stages = [(10.0**-k, 10 ** (-k / 2) / 100) for k in range(9)]
    settings = Settings(max_iter=max_iter, options=Options(memory_limit=memory_limit))
    return _solve("lp_quasinorm", A, b, settings, stages, check_between(p, "p", 0, 1) - 1)
