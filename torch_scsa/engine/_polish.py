"""The point at which a solve is differentiated.

A tolerance that x does not notice can leave a small entry on the wrong side of its threshold. There
the threshold is steepest, so that one entry can change the whole gradient.
"""

import torch
from torch import Tensor

from torch_scsa._base.rows import largest
from torch_scsa.engine._loop import Runner
from torch_scsa.engine._problem import Outcome, Problem
from torch_scsa.engine._solution import Status
from torch_scsa.objective._prox import cheapest_prox
from torch_scsa.objective._term import Term
from torch_scsa.steps._monotone import MonotoneData, monotone_start, monotone_step, step_range
from torch_scsa.steps._point import Terms, inspect

# The violation to reach, as a share of λ, unless that is below so many roundings of x.
_ACCURACY, _ROUNDINGS = 1e-5, 16
# Most samples take about a dozen steps. This bounds the cost on a badly conditioned A.
_STEPS = 100


def polished(problem: Problem, outcome: Outcome) -> Tensor:
    """Each converged x, taken closer to its stationary point."""
    A, x, lam = problem.sensing, outcome.x, outcome.lam
    objective, loss = problem.objective, problem.objective.loss
    if isinstance(loss, Term):
        assert outcome.noise_std is not None
        loss, typical = loss.at(outcome.noise_std).normalised(A.map.apply(x), problem.b)
        objective, lam = objective.under(loss), lam / typical
    terms = Terms(problem.b, problem.weighted(lam), outcome.sigma, objective)
    goal = torch.maximum(_ACCURACY * lam, _ROUNDINGS * problem.eps * largest(x).clamp(min=1))
    goal = goal.where(outcome.status == int(Status.CONVERGED), torch.inf)
    point = inspect(A.map, terms, x)
    if not (point.violation > goal).any():
        return x
    safe, longest = step_range(A.squared_norm.expand_as(goal), loss)
    prox = cheapest_prox(terms.objective, terms.lam * longest, terms.sigma)
    data = MonotoneData(terms, prox, safe, longest, goal, None, problem.full(_STEPS))
    start = monotone_start(data, point, problem.full(0, torch.long))
    return Runner(_STEPS).run(monotone_step, A.map, data, start, every=4).point.x
