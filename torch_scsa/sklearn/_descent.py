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
from torch_scsa.steps._backtracking import (
    BacktrackingData,
    Symmetric,
    backtracking_start,
    backtracking_step,
)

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
    tol: float | Tensor
    objective: Objective


class Descent(NamedTuple):
    """x `(B, p)`, and for each fit the steps taken and whether it is stationary, `(B, 1)`."""

    x: Tensor
    n_iter: Tensor
    done: Tensor


def on_columns(objective: Objective, columns: Tensor) -> Objective:
    """The objective for some features, which are whole groups."""
    if objective.groups.labels is None:
        return objective
    names, labels = objective.groups.labels[columns].unique(return_inverse=True)
    return objective.grouped(Groups(labels, len(names)))


def group_alpha(alpha: Tensor, objective: Objective) -> Tensor:
    """α·√m, which is the slope of the penalty on the norm of a group of m features."""
    scaled: Tensor = alpha * objective.groups.members(alpha.dtype) ** 0.5
    return scaled


def entry_alpha(correlation: Tensor, objective: Objective) -> Tensor:
    """For each feature at 0, the α below which it moves."""
    size, groups = objective.entry_size(correlation), objective.groups
    return size if groups.labels is None else size / groups.members(size.dtype) ** 0.5


def widened(working: Tensor, excess: Tensor, groups: Groups) -> Tensor:
    """The working set `(p,)`, and the groups whose `excess` `(B, p)` is largest and above 0."""
    count = min(max(_GROWTH, int(working.sum())), len(working))
    best = excess.amax(0).masked_fill_(working, 0).topk(count)
    return groups.sum(working.index_fill(0, best.indices[best.values > 0], True).long()) > 0


def descend(
    H: Symmetric, goal: Goal, start: Descent, correlation: Tensor, max_iter: int
) -> Descent:
    """FISTA on all the features of H. The step's objective is twice that of a fit."""
    alpha = group_alpha(goal.alpha, goal.objective)
    # At the longest step, the threshold is still continuous at every concavity.
    prox = (ContinuousProx if goal.concavity.any() else SoftProx)(goal.objective)
    sigma, violation = alpha / goal.concavity, 2 * goal.tol * goal.alpha
    data = BacktrackingData(goal.c, 2 * alpha, sigma, violation, prox)
    state = backtracking_start(start.x, correlation, start.n_iter, start.done)
    end = Runner(max_iter).run(backtracking_step, H, data, state)
    return Descent(end.x, end.n_iter, end.done)


def fit_on_working_set(H: Hessian, goal: Goal, start: Tensor, max_iter: int) -> Descent:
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
            return Descent(x, n_iter, done)
        working = widened(working, excess[going], goal.objective.groups)
        if not working.any():
            return Descent(x, n_iter, torch.ones_like(done))
        fits, columns = fits[going], working.nonzero()[:, 0]
        part = goal._replace(c=goal.c[:, columns], objective=on_columns(goal.objective, columns))
        x[fits[:, None], columns], n_iter[fits], done[fits] = descend(
            H.take(fits).restrict(columns),
            take(part, fits),
            Descent(x[fits[:, None], columns], n_iter[fits], done[fits]),
            correlation[:, columns][going],
            max_iter,
        )
