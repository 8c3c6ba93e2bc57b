"""The paper's SCSA-LP: weighted ℓ1 programs, each with the penalty's slopes at the last answer."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_scsa.engine._problem import Method, Problem
from torch_scsa.engine._solution import Route, Status
from torch_scsa.methods._continuation import Progress, continuation
from torch_scsa.methods.lp._programs import MAX_PIVOTS, Programs, run_programs


def _tolerances(problem: Problem) -> tuple[float, float]:
    return problem.options.eps1 or 1e-3, problem.options.eps2 or 1e-2


def _schedule(problem: Problem, programs: Programs) -> tuple[Progress, Tensor]:
    def update(now: Progress, sigma: Tensor, tol: Tensor, skip: Tensor) -> Progress:
        return programs.solve(now, problem.penalty.slope(now.x.abs() / sigma), skip)

    eps1, eps2 = map(problem.full, _tolerances(problem))
    end, sigma = continuation(problem, programs.start, update, eps1, eps2)
    return end, torch.where(programs.start.status == Status.CONVERGED, sigma, math.inf)


def _describe(problem: Problem, lam: float) -> str:
    eps1, eps2 = _tolerances(problem)
    last = "" if problem.tol is None else f", tol={problem.tol:g}"
    return f"an optimal vertex of each program, eps1={eps1:.3g}, eps2={eps2:.3g}{last}"


LP = Method(
    "lp",
    partial(run_programs, "method='lp'", _schedule),
    MAX_PIVOTS,
    _describe,
    Route.LP,
    ("weights",),
)
