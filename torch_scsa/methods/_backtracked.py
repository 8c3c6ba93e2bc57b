"""A stage of the paper's methods under a loss. There is no safe step, so its steps backtrack."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm, select, total
from torch_scsa.engine._problem import Problem, status_of
from torch_scsa.engine._solution import Status
from torch_scsa.methods._continuation import Progress, Update
from torch_scsa.methods._scale import known_level, scale_at, term_of
from torch_scsa.objective._prox import cheapest_prox
from torch_scsa.operators._norms import hashed
from torch_scsa.steps._monotone import MonotoneData, monotone_start, monotone_step, step_range
from torch_scsa.steps._point import Terms, inspect

# A short step changes x little anywhere, so a stage also has to bring the violation down to this
# share of λ, or to so many roundings.
_ACCURACY, _ROUNDINGS = 0.02, 16


def _scale(problem: Problem, x: Tensor, before: Tensor) -> Tensor:
    """These methods take a stated level at its word."""
    df, stated = total(x != 0).to(before), problem.noise_std
    found = scale_at(problem, problem.sensing.map.apply(x), df, before)
    return found if stated is None else torch.where(stated > 0, stated, found)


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
        return self.level * self.length

    def _descend(
        self, scale: Tensor, lam: Tensor, accelerate: bool, now: Progress, *stage: Tensor
    ) -> Progress:
        (sigma, tol, skip), lam = stage, lam / self.typical
        problem = self.problem.under(term_of(self.problem).at(scale).over(self.typical))
        A, objective = problem.sensing, problem.objective
        terms = Terms(problem.b, problem.weighted(lam), sigma, objective)
        goal = (_ACCURACY * lam).maximum(_ROUNDINGS * problem.eps * largest(now.x).clamp(min=1))
        safe, longest = step_range(A.squared_norm.expand_as(lam), objective.loss)
        prox, never = cheapest_prox(objective, terms.lam * longest, sigma), problem.full(math.inf)
        data = MonotoneData(terms, prox, safe, longest, goal, tol, never, accelerate)
        point = inspect(A.map, terms, objective.constraint.project(now.x))
        start = monotone_start(data, point, now.n_iter)._replace(done=skip)
        end = problem.runner.run(monotone_step, A.map, data, start, every=4)
        return select(skip, now, Progress(end.point.x, end.n_iter, status_of(end.done)))

    def widened(self, lam: Tensor, accelerate: bool) -> Update:
        """A stage whose scale takes in the residual that the penalty's pull leaves.

        The early stages shrink x, and a narrower loss would then take every row for an outlier.
        """
        problem = self.problem

        def update(now: Progress, sigma: Tensor, tol: Tensor, skip: Tensor) -> Progress:
            pull = problem.objective.penalty_gradient(problem.start(), problem.weighted(lam), sigma)
            scale = self.level.hypot(norm(pull) / (self.length * problem.rows.sqrt()))
            left = scale_at(problem, problem.sensing.map.apply(now.x), None, scale)
            return self._descend(scale.maximum(left), lam, accelerate, now, sigma, tol, skip)

        return update

    def finished(
        self, now: Progress, lam: Tensor, sigma: Tensor, tol: Tensor, accelerate: bool
    ) -> tuple[Progress, Tensor, Tensor]:
        """After a last stage at the scale that is reported. Also gives that, and the misfit."""
        problem, loss = self.problem, term_of(self.problem)
        scale, failed = _scale(problem, now.x, self.level), now.status != Status.CONVERGED
        if loss.loss.has_scale:
            now = self._descend(scale, lam, accelerate, now, sigma, tol, failed)
        return now, scale, loss.at(scale).misfit(problem.sensing.map.apply(now.x), problem.b)
