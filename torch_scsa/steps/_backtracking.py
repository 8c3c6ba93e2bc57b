"""FISTA with backtracking, for a quadratic xᵀHx − 2cᵀx that is given by its Gram matrix H.

`monotone_step` reaches the same points, but evaluates the penalty and its gradient in every step.
Beside a product with a small H that is much of the time, so this step tests only the quadratic.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, largest
from torch_scsa.objective._prox import Prox
from torch_scsa.steps._proximal import extrapolate, nesterov, proximal_gradient

# As in TFOCS (Becker, Candès and Grant), the step halves after one that was too long and grows a
# little after any other, so it follows the curvature on the support and not that of all of H.
_SHRINK, _GROW = 0.5, 1 / 0.9
# That of one entry alone, where H has a unit diagonal.
_LONGEST = 0.5


class Symmetric(Protocol):
    """H, whose diagonal is near 1."""

    def apply(self, x: Tensor) -> Tensor:
        """Hx, `(B, m)`."""


class BacktrackingData(NamedTuple):
    """The constants of one descent. A sample stops once a subgradient has no entry above `goal`."""

    c: Tensor
    lam: Tensor
    sigma: Tensor
    goal: Tensor
    prox: Prox


class BacktrackingState(NamedTuple):
    """x and the point y of the next gradient, each with its c − Hx; FISTA's t; and the step."""

    x: Tensor
    correlation: Tensor
    y: Tensor
    y_correlation: Tensor
    t: Tensor
    step: Tensor
    n_iter: Tensor
    done: Tensor


def backtracking_start(
    x: Tensor, correlation: Tensor, n_iter: Tensor, done: Tensor
) -> BacktrackingState:
    """The state at x, with no momentum."""
    one = x.new_ones(len(x), 1)
    # For a lone entry the longest step is exactly the limit, and rounding would decide on it.
    return BacktrackingState(
        x, correlation, x, correlation, one, _SHRINK * _LONGEST * one, n_iter, done
    )


def backtracking_step(
    H: Symmetric, data: BacktrackingData, state: BacktrackingState
) -> BacktrackingState:
    """One step, which is undone if it was too long. Momentum restarts when it points uphill."""
    step = state.step
    x = proximal_gradient(
        state.x, state.y, state.y_correlation, step, data.lam, data.sigma, data.prox
    )
    correlation, move = data.c - H.apply(x), x - state.y
    # (1/(2·step) − H)·move, which is minus half a subgradient of the objective at x.
    slack = torch.addcdiv(correlation - state.y_correlation, move, step, value=0.5)
    done = 2 * largest(slack) <= data.goal
    accept = (done | (inner(slack, move) >= 0)).to(x.dtype)
    t, momentum = nesterov(state.t.masked_fill(inner(move, x - state.x) < 0, 1))
    # `lerp` is exact at 0 and 1, and several times as fast as `where`.
    return BacktrackingState(
        x=state.x.lerp(x, accept),
        correlation=state.correlation.lerp(correlation, accept),
        y=state.y.lerp(extrapolate(x, state.x, momentum), accept),
        y_correlation=state.y_correlation.lerp(
            extrapolate(correlation, state.correlation, momentum), accept
        ),
        t=state.t.lerp(t, accept),
        step=(step * _SHRINK).lerp(step * _GROW, accept).clamp_max_(_LONGEST),
        n_iter=state.n_iter + 1,
        done=done,
    )
