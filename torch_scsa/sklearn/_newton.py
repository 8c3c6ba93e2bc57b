"""Proximal Newton steps for a batch of fits under any smooth loss, as in glmnet.

Each fit minimises Σᵢ vᵢ·ℓ(zᵢ, yᵢ)/2 + the penalty of `_descent` + `ridge`·‖x‖²/2, where v are the
row weights of its fold and z = Xx + an intercept. A step puts weighted least squares in place of
the loss and descends on that. It is undone if the true objective rose, and the weights are then
raised, as in the method of Levenberg and Marquardt.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, largest, select, total
from torch_scsa.objective._loss import Loss
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._term import Term
from torch_scsa.sklearn._descent import (
    Descent,
    Goal,
    descend,
    entry_alpha,
    group_alpha,
    on_columns,
    widened,
)
from torch_scsa.sklearn._hessian import Product, Ridged, times

# A step's least squares are solved until this share of the violation is left. Beyond that they
# would say little about the loss.
_FORCING = 0.1
# The damping falls by this factor after a step that is kept, and rises by its square otherwise.
_DAMPING = 4.0
# Up to so many features, a Gram matrix for each fit is repaid within one descent.
_GRAM_FEATURES = 64


class NewtonData(NamedTuple):
    """The constants of each fit. `weights` and y are `(B, n)`, and the other tensors `(B, 1)`.

    Attributes:
        loss: Laid out for one row, which all fits share.
        y: 0 where the weight is.
        bend: α/σ.
        tol: The largest entry of a subgradient that counts as 0, as a share of α.
    """

    loss: Loss
    weights: Tensor
    y: Tensor
    scale: Tensor
    alpha: Tensor
    bend: Tensor
    ridge: Tensor
    tol: float
    objective: Objective
    max_iter: int

    def term(self) -> Term:
        """Twice the fits' data term."""
        return Term(self.loss, self.scale, self.weights)


class Iterate(NamedTuple):
    """x, its z on the training rows, and minus the gradient in z.

    Attributes:
        excess: By how much the pull on each feature exceeds α.
        cost: Twice the objective.
        violation: The largest entry of the least subgradient, the intercept's included, over α.
    """

    x: Tensor
    z: Tensor
    residual: Tensor
    excess: Tensor
    cost: Tensor
    violation: Tensor


class NewtonState(NamedTuple):
    """`n_iter` counts Newton's steps, and `descents` the steps within them, which have a budget."""

    point: Iterate
    damping: Tensor
    descents: Tensor
    n_iter: Tensor
    done: Tensor


def _inspect(A: Product, data: NewtonData, x: Tensor, z: Tensor) -> Iterate:
    # A test row may be predicted so badly that its loss overflows, and 0·∞ is NaN.
    z, term = z * data.weights.sign(), data.term()
    residual, misfit = term.residual(z, data.y), term.misfit(z, data.y)
    correlation = A.adjoint(residual.clone(), data.weights).addcmul(data.ridge, x, value=-1)
    excess = entry_alpha(correlation, data.objective) - data.alpha
    # Most features are 0 in every fit, and for those the excess says all.
    used = data.objective.groups.sum(x.any(0).long()).nonzero()[:, 0]
    part, objective = x[:, used], on_columns(data.objective, used)
    alpha = group_alpha(data.alpha, objective)
    smooth, sigma = misfit * misfit.abs() + data.ridge * inner(part, part), alpha / data.bend
    slopes = (
        objective.descent(part, correlation[:, used], 2 * alpha, sigma),
        excess.index_fill(1, used, 0).amax(1, keepdim=True).relu(),
        total(residual) * A.intercept,
    )
    cost = objective.value(part, smooth, 2 * alpha, sigma)
    return Iterate(x, z, residual, excess, cost, largest(torch.cat(slopes, 1)) / data.alpha)


def newton_start(A: Product, data: NewtonData, x: Tensor, z: Tensor) -> NewtonState:
    """The state at x, whose z includes the intercept."""
    point, none = _inspect(A, data, x, z), torch.zeros_like(data.alpha, dtype=torch.long)
    damping = torch.full_like(data.alpha, 1 / _DAMPING)
    return NewtonState(point, damping, none, none, point.violation <= data.tol)


def _descend(
    H: Product, data: NewtonData, state: NewtonState, response: Tensor, size: Tensor, on: Tensor
) -> Descent:
    """On the features `on`, which H holds, for least squares whose weights sum to `size`."""
    n, p = H.X.shape
    # In this unit neither the diagonal nor the penalty's concavity is above 1, as FISTA assumes.
    unit = (size + data.ridge).maximum(data.bend)
    gram = p <= min(_GRAM_FEATURES, n / 4)
    hessian = Ridged(H.cheapest() if gram else H, size / unit, data.ridge / unit)
    tol = (_FORCING * state.point.violation.clamp(max=1)).clamp(min=data.tol / 2)
    c, objective = H.correlate(response) * hessian.gain, on_columns(data.objective, on)
    goal = Goal(c, data.alpha / unit, data.bend / unit, tol, objective)
    start = Descent(state.point.x[:, on], state.descents, state.done)
    return descend(hessian, goal, start, c - hessian.apply(start.x), data.max_iter)


def newton_step(A: Product, data: NewtonData, state: NewtonState) -> NewtonState:
    """One step, on the features that some fit uses or is most drawn to."""
    old, term = state.point, data.term()
    columns = widened(old.x.any(0), old.excess, data.objective.groups).nonzero()[:, 0]
    # The curvature may be 0 or negative. The loss's own weight is safe, but converges slowly.
    weight = term.curvature(old.z, data.y).maximum(state.damping * term.weight(old.z, data.y))
    response = old.z + old.residual / weight.masked_fill(weight == 0, torch.inf)
    size = total(weight).clamp(min=torch.finfo(weight.dtype).tiny)
    fits = torch.arange(len(size), device=size.device)
    H = Product(A.X[:, columns.numpy()], weight / size, A.intercept, fits)
    x, descents = old.x.clone(), state.descents
    if len(columns):
        x[:, columns], descents, _ = _descend(H, data, state, response, size, columns)
    z = times(H.X, x[:, columns])
    new = _inspect(A, data, x, z + inner(H.weights, response - z) * A.intercept)
    rounding = 64 * torch.finfo(z.dtype).eps * (old.cost.abs() + inner(old.residual, old.z).abs())
    accept = new.cost <= old.cost + rounding
    point = select(accept, new, old)
    damping = torch.where(accept, state.damping / _DAMPING, state.damping * _DAMPING**2)
    done = (point.violation <= data.tol) | (descents >= data.max_iter)
    return NewtonState(point, damping, descents, state.n_iter + 1, done)
