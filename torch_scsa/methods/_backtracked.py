"""A stage of the paper's methods under a loss. There is no safe step, so its steps backtrack."""

import math
from typing import NamedTuple

from torch import Tensor

from torch_scsa._base.rows import largest, norm, select, total
from torch_scsa.engine._problem import Problem, status_of
from torch_scsa.linear._maps import WeightedMap
from torch_scsa.linear._traced import assemble
from torch_scsa.methods._continuation import Progress, Update
from torch_scsa.methods._scale import known_level, scale_at, term_of
from torch_scsa.objective._prox import cheapest_prox
from torch_scsa.objective._term import SQUARED
from torch_scsa.operators._norms import hashed
from torch_scsa.steps._monotone import MonotoneData, monotone_start, monotone_step, step_range
from torch_scsa.steps._point import Terms, inspect

# A stage ends at a violation of this share of λ, or of so many roundings. The paper's test on the
# change of x would pass after any short step, and never where the loss has no minimum.
_ACCURACY, _ROUNDINGS = 0.01, 16


def _scale(problem: Problem, x: Tensor, before: Tensor) -> Tensor:
    return scale_at(problem, problem.sensing.map.apply(x), total(x != 0).to(before), before)


class OnLoss(NamedTuple):
    """A problem, with what its start shows. `solve` has put `auto`'s answer in `x0` if need be.

    Attributes:
        level: That of the noise.
        typical: The mean curvature of the loss.
        length: The root mean square of the columns' norms, as the gradient's noise sees them.
    """

    problem: Problem
    level: Tensor
    typical: Tensor
    length: Tensor

    @staticmethod
    def of(problem: Problem) -> "OnLoss":
        """Measure the start."""
        A, b, loss, level = problem.sensing, problem.b, term_of(problem), known_level(problem)
        level = _scale(problem, problem.start(), problem.full(1)) if level is None else level
        z = loss.guess(b) if problem.x0 is None else A.map.apply(problem.x0)
        rows = loss.gain if loss.loss.has_scale else loss.weight(z, b)
        probe = hashed(A.n, rows.dtype, b.device).sign() * rows.sqrt()
        length = norm(A.map.adjoint(probe.to(b.dtype))) / math.sqrt(A.m)
        return OnLoss(problem, level, loss.at(level).normalised(z, b)[1], length.clamp(problem.eps))

    def noise(self) -> Tensor:
        """The level of the noise in the gradient. The paper's rule takes the columns' norm as 1."""
        stated = self.problem.noise_std
        return (
            self.level if stated is None else stated.where(stated > 0, self.level)
        ) * self.length

    def frozen(self) -> Problem:
        """The least squares that stand in for the loss at the start."""
        problem, A = self.problem, self.problem.sensing
        loss, z = term_of(problem).at(self.level), A.map.apply(problem.start())
        rows, one = loss.weight(z, problem.b).sqrt(), problem.full(1)
        bound = A.squared_norm * largest(rows).square().clamp(min=problem.eps)
        weighted = assemble(WeightedMap(A.map, rows, one), one, (A.n, A.m), A.dtype, bound)
        return problem.under(SQUARED).but(sensing=weighted, b=rows * loss.response(z, problem.b))

    def after(self, x: Tensor) -> "OnLoss":
        """The same, with the level of the noise that x leaves."""
        return self._replace(level=_scale(self.problem, x, self.level))

    def misfit(self, x: Tensor) -> Tensor:
        """The square root of the loss."""
        problem = self.problem
        return term_of(problem).at(self.level).misfit(problem.sensing.map.apply(x), problem.b)

    def stage(self, lam: Tensor, accelerate: bool) -> Update:
        """Steps at one σ."""
        problem = self.problem.under(term_of(self.problem).at(self.level).over(self.typical))
        A, objective, lam = problem.sensing, problem.objective, lam / self.typical
        safe, longest = step_range(A.squared_norm.expand_as(lam), objective.loss)

        def update(now: Progress, sigma: Tensor, tol: Tensor, skip: Tensor) -> Progress:
            terms = Terms(problem.b, problem.weighted(lam), sigma, objective)
            rounding = _ROUNDINGS * problem.eps * largest(now.x).clamp(min=1)
            goal, never = rounding.maximum(_ACCURACY * lam), problem.full(math.inf)
            prox = cheapest_prox(objective, terms.lam * longest, sigma)
            change = None if problem.tol is None and problem.options.eps2 is None else tol
            data = MonotoneData(terms, prox, safe, longest, goal, change, never, accelerate)
            point = inspect(A.map, terms, objective.constraint.project(now.x))
            start = monotone_start(data, point, now.n_iter)
            start = start._replace(done=start.done | skip)
            end = problem.runner.run(monotone_step, A.map, data, start, every=4)
            return select(skip, now, Progress(end.point.x, end.n_iter, status_of(end.done)))

        return update
