"""A batch of penalised least-squares fits, each taken to a stationary point.

Each fit minimises ½xᵀHx − cᵀx + α Σ_g m_g·σ·f(‖x_g‖/(√m_g·σ)), where group g has m_g entries. Its
`correlation` is c − Hx. H has a diagonal near 1, since the features are standardised.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import take
from torch_scsa.engine._loop import Runner
from torch_scsa.objective._groups import Groups
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._prox import ContinuousProx, SoftProx
from torch_scsa.sklearn._hessian import Hessian
from torch_scsa.steps._backtracking import BacktrackingData, backtracking_start, backtracking_step

# The working set at most doubles in a round, but may always grow by this much: so few features
# cost less than the overhead of a step.
_GROWTH = 128


class Goal(NamedTuple):
    """What each fit is to reach. `c` is `(B, p)`, and the other tensors are `(B, 1)`.

    Attributes:
        concavity: α/σ, from 0 for the Lasso to 1.
        tol: The largest entry of a subgradient that counts as 0, as a share of α.
    """

    c: Tensor
    alpha: Tensor
    concavity: Tensor
    tol: float
    objective: Objective


class Fits(NamedTuple):
    """x `(B, p)`, and for each fit the steps taken and whether it is stationary, `(B, 1)`."""

    x: Tensor
    n_iter: Tensor
    done: Tensor


def _restrict(goal: Goal, columns: Tensor) -> BacktrackingData:
    """The fits on some features. The step's objective is twice that of a fit."""
    objective = goal.objective
    if objective.groups.labels is not None:
        names, labels = objective.groups.labels[columns].unique(return_inverse=True)
        objective = objective.grouped(Groups(labels, len(names)))
    alpha = goal.alpha * objective.groups.members(goal.alpha.dtype) ** 0.5
    # At the longest step, the threshold is still continuous at every concavity.
    prox = (ContinuousProx if goal.concavity.any() else SoftProx)(objective)
    sigma, violation = alpha / goal.concavity, 2 * goal.tol * goal.alpha
    return BacktrackingData(goal.c[:, columns], 2 * alpha, sigma, violation, prox)


def entry_alpha(correlation: Tensor, objective: Objective) -> Tensor:
    """For each feature at 0, the α below which it moves."""
    size, groups = objective.entry_size(correlation), objective.groups
    return size if groups.labels is None else size / groups.members(size.dtype) ** 0.5


def fit_on_working_set(H: Hessian, goal: Goal, start: Tensor, max_iter: int) -> Fits:
    """Steps on a working set of features, shared by all fits, that grows until none enters."""
    x, n_iter = start.clone(), torch.zeros_like(goal.alpha, dtype=torch.long)
    done, working = torch.zeros_like(n_iter, dtype=torch.bool), (x != 0).any(0)
    fits = torch.arange(len(x), device=x.device)
    while True:
        now = take(goal, fits)
        correlation = now.c - H.take(fits).apply(x[fits])
        excess = entry_alpha(correlation, goal.objective) - now.alpha * (1 + goal.tol)
        excess.masked_fill_(working, 0)
        done[fits] &= excess.amax(1, keepdim=True) <= 0
        going = (~done & (n_iter < max_iter))[fits, 0]
        if not going.any():
            return Fits(x, n_iter, done)
        best = excess[going].amax(0).topk(min(max(_GROWTH, int(working.sum())), len(working)))
        working[best.indices[best.values > 0]] = True
        working = goal.objective.groups.sum(working.long()) > 0
        if not working.any():
            return Fits(x, n_iter, torch.ones_like(done))
        fits, columns = fits[going], working.nonzero()[:, 0]
        point = x[fits[:, None], columns], correlation[:, columns][going]
        state = backtracking_start(*point, n_iter[fits], done[fits])
        data = take(_restrict(goal, columns), fits)
        end = Runner(max_iter).run(backtracking_step, H.take(fits).restrict(columns), data, state)
        x[fits[:, None], columns], n_iter[fits], done[fits] = end.x, end.n_iter, end.done
