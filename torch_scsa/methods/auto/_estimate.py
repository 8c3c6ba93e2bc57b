"""`Estimate`: an x with its λ, σ and score, which the proposals make and improve."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import changed, norm
from torch_scsa.engine._problem import Problem
from torch_scsa.steps._point import Point, Terms


class Estimate(NamedTuple):
    """A `Point` at (λ, σ), with its score.

    Attributes:
        df: The degrees of freedom, which is how many measurements the fit has used up.
        risk: The estimated squared error in predicting a new measurement.
        dual: What `correlation` is expected to become. Splitting resumes from it, since close
            columns magnify every error of x in `correlation` itself.
    """

    x: Tensor
    correlation: Tensor
    residual_norm: Tensor
    violation: Tensor
    lam: Tensor
    sigma: Tensor
    df: Tensor
    risk: Tensor
    dual: Tensor
    n_iter: Tensor

    def terms(self, problem: Problem) -> Terms:
        """The problem's objective at this λ and σ."""
        return Terms(problem.b, problem.weighted(self.lam), self.sigma, problem.objective)

    def at(self, point: Point, **fields: Tensor) -> "Estimate":
        """The estimate moved to another point."""
        x, correlation, misfit, gap = point
        return changed(
            self, x=x, correlation=correlation, residual_norm=misfit, violation=gap, **fields
        )


def nothing(problem: Problem, n_iter: Tensor) -> Estimate:
    """A place for an estimate, with a risk that any other beats."""
    x = problem.b.new_zeros(problem.b.shape[0], problem.sensing.m)
    none, unknown = problem.full(0), problem.full(torch.inf)
    return Estimate(x, x, norm(problem.b), unknown, none, unknown, none, unknown, x, n_iter)


def scaled(problem: Problem, scale: Tensor) -> Problem:
    """The same objective, with a factor moved from the weights into λ."""
    if problem.weights is None:
        return problem
    lam = None if problem.lam is None else problem.lam * scale
    return problem.but(weights=problem.weights / scale, lam=lam)
