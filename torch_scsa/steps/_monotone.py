"""FISTA that never goes uphill, and so always gets to a stationary point.

It restarts its momentum as O'Donoghue and Candès do, and adapts its step as TFOCS does (Becker,
Candès and Grant).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import close, inner, norm, select
from torch_scsa.linear._maps import Map
from torch_scsa.objective._prox import Prox
from torch_scsa.objective._term import DataTerm
from torch_scsa.steps._point import Point, Terms, inspect
from torch_scsa.steps._proximal import extrapolate, nesterov, proximal_gradient, safe_step

# The factor by which the step may grow in an iteration. TFOCS has 1/0.9.
_GROWTH = 1.1


class MonotoneData(NamedTuple):
    """The constants of one descent.

    Attributes:
        safe, longest: The range of the step. Without `longest` it stays at `safe`.
        goal, tol, deadline: A sample stops at this violation and relative change, or this `n_iter`.
    """

    terms: Terms
    prox: Prox
    safe: Tensor
    longest: Tensor | None
    goal: Tensor
    tol: Tensor | None
    deadline: Tensor
    accelerate: bool = True


class MonotoneState(NamedTuple):
    """The current point and its cost, the x and correlation before it, FISTA's t and the step."""

    point: Point
    cost: Tensor
    previous: Tensor
    previous_correlation: Tensor
    t: Tensor
    step: Tensor
    n_iter: Tensor
    done: Tensor


def step_range(squared_norm: Tensor, loss: DataTerm) -> tuple[Tensor, Tensor]:
    """The step that is always safe, and that for one unit column alone if that is longer."""
    # Any step is safe for A = 0.
    squared_norm = squared_norm.masked_fill(squared_norm == 0, 1)
    safe = safe_step(squared_norm * loss.headroom)
    return safe, safe_step(squared_norm.clamp(max=1))


def monotone_start(data: MonotoneData, point: Point, n_iter: Tensor) -> MonotoneState:
    """The state at a point, with no momentum."""
    headroom = data.terms.objective.loss.headroom
    step = data.safe if data.longest is None else (data.safe * headroom * data.longest).sqrt()
    done = (point.violation <= data.goal) & (data.tol is None and data.longest is not None)
    cost, t = data.terms.cost(point.x, point.residual_norm), torch.ones_like(step)
    return MonotoneState(point, cost, point.x, point.correlation, t, step, n_iter, done)


def monotone_step(A: Map, data: MonotoneData, state: MonotoneState) -> MonotoneState:
    """One step, which is undone if it went uphill.

    Under the squared loss the correlation is affine in x, so momentum can be applied to it, and the
    one application of A and Aᴴ serves for the exact tests at x. It also shows the curvature along
    the move. On a sparse x that is far below ‖A‖², so the step follows it. Under another loss the
    correlation so extrapolated is only near the true one, and exact again after each restart.
    """
    terms, old = data.terms, state.point
    t, momentum = nesterov(state.t)
    y = extrapolate(old.x, state.previous, momentum)
    correlation = extrapolate(old.correlation, state.previous_correlation, momentum)
    x = proximal_gradient(old.x, y, correlation, state.step, terms.lam, terms.sigma, data.prox)
    new, move = inspect(A, terms, x), x - y
    cost = terms.cost(x, new.residual_norm)
    # The rise along the step tells an overshoot long after rounding has hidden it in the cost.
    overshot = inner(move, x - old.x) < 0
    rounding = 8 * torch.finfo(t.dtype).eps * (state.cost.abs() + new.residual_norm.abs())
    uphill = (cost > state.cost + rounding) & ((momentum > 0) | (state.step > data.safe))
    step = data.safe
    if data.longest is not None:
        curvature = norm((correlation - new.correlation) * (x != 0)) / norm(move)
        # No fixed point depends on the step, and its gradient would be 0/0 there.
        curvature = curvature.detach()
        step = torch.fmin(state.step * torch.where(uphill, 0.5, _GROWTH), safe_step(curvature))
        step = step.clamp(data.safe, data.longest)
    point, cost = select(uphill, old, new), torch.where(uphill, state.cost, cost)
    done = point.violation <= data.goal
    if data.tol is not None:
        done = done & close(x, old.x, data.tol)
    n_iter = state.n_iter + 1
    done = done | (n_iter >= data.deadline) | cost.isnan()
    t = torch.where(uphill | overshot, 1, t) if data.accelerate else state.t
    return MonotoneState(point, cost, old.x, old.correlation, t, step, n_iter, done)
