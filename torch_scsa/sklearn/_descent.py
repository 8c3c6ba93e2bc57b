"""A batch of penalised least-squares fits, each taken to a stationary point.

Each fit minimises ½xᵀHx − cᵀx + α Σ_g m_g·σ·f(‖x_g‖/(√m_g·σ)), where group g has m_g entries. Its
`correlation` is c − Hx. H has a diagonal near 1, since the features are standardised.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, largest, take
from torch_scsa.engine._loop import Runner
from torch_scsa.objective._groups import Groups
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._prox import ContinuousProx, Prox, SoftProx
from torch_scsa.sklearn._hessian import Hessian
from torch_scsa.steps._proximal import extrapolate, nesterov

# Backtracking as in TFOCS (Becker, Candès and Grant): the assumed curvature doubles after a step
# that was too long and falls a little after any other, so it follows the support and not all of X.
_RAISE, _LOWER = 2.0, 0.9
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


class _Data(NamedTuple):
    c: Tensor
    lam: Tensor
    sigma: Tensor
    target: Tensor
    prox: Prox


class _State(NamedTuple):
    x: Tensor
    correlation: Tensor
    y: Tensor
    y_correlation: Tensor
    t: Tensor
    curvature: Tensor
    n_iter: Tensor
    done: Tensor


def _step(H: Hessian, data: _Data, state: _State) -> _State:
    """FISTA with backtracking, whose momentum starts again when it points uphill."""
    v = torch.addcdiv(state.y, state.y_correlation, state.curvature)
    x = data.prox(v, data.lam / state.curvature, data.sigma)
    correlation = data.c - H.apply(x)
    move = x - state.y
    # (curvature − H)·move. Its negative is a subgradient of the objective at x.
    slack = torch.addcmul(correlation - state.y_correlation, move, state.curvature)
    done = largest(slack) <= data.target
    accept = done | (inner(slack, move) >= 0)
    t, momentum = nesterov(state.t.masked_fill(inner(move, x - state.x) < 0, 1))
    y = extrapolate(x, state.x, momentum)
    y_correlation = extrapolate(correlation, state.correlation, momentum)
    # `lerp` is exact at 0 and 1, and several times as fast as `where`.
    share = accept.to(x.dtype)
    x, correlation, y, y_correlation, t = (
        old.lerp(new, share)
        for old, new in zip(state[:5], (x, correlation, y, y_correlation, t), strict=True)
    )
    # From 1 up, the threshold is continuous at every concavity.
    curvature = (state.curvature * _RAISE).lerp(state.curvature * _LOWER, share).clamp_min_(1)
    return _State(x, correlation, y, y_correlation, t, curvature, state.n_iter + 1, done)


def _restrict(goal: Goal, columns: Tensor) -> _Data:
    objective = goal.objective
    if objective.groups.labels is not None:
        names, labels = objective.groups.labels[columns].unique(return_inverse=True)
        objective = objective.grouped(Groups(labels, len(names)))
    lam = goal.alpha * objective.groups.members(goal.alpha.dtype) ** 0.5
    prox = (ContinuousProx if goal.concavity.any() else SoftProx)(objective)
    return _Data(goal.c[:, columns], lam, lam / goal.concavity, goal.tol * goal.alpha, prox)


def entry_alpha(correlation: Tensor, objective: Objective) -> Tensor:
    """For each feature at 0, the α below which it moves."""
    size, groups = objective.entry_size(correlation), objective.groups
    return size if groups.labels is None else size / groups.members(size.dtype) ** 0.5


def descend(H: Hessian, goal: Goal, start: Tensor, max_iter: int) -> Fits:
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
        one = x.new_ones(len(fits), 1)
        # A lone feature has a curvature of exactly 1, where rounding would decide on the step.
        state = _State(*point, *point, one, _RAISE * one, n_iter[fits], done[fits])
        data = take(_restrict(goal, columns), fits)
        end = Runner(max_iter).run(_step, H.take(fits).restrict(columns), data, state)
        x[fits[:, None], columns], n_iter[fits], done[fits] = end.x, end.n_iter, end.done
