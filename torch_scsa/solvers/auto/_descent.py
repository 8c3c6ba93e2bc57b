"""Proximal gradient descent, which needs no factorisation and always gets to a stationary point."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.auto._stationary import (
    CONVEX,
    Estimate,
    Inspection,
    cost,
    evaluate,
    inspect,
    local_threshold,
    violation,
)
from torch_scsa.solvers.batch import close, inner, largest, norm, read, select, total
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.paper import ConcaveProx, ConvexProx, extrapolate, nesterov, safe_step
from torch_scsa.solvers.sensing import Map, some_columns
from torch_scsa.threshold._penalty import Penalty

# The factor by which the step may grow in an iteration. Momentum copes with a slow change only.
_GROWTH = 1.1
# A working set has room for its support to double, and for this many columns more.
_ROOM = 256
# It is solved to this share of the goal, which leaves the rest for the columns outside it.
_INSIDE = 0.5


class Goal(NamedTuple):
    """When to stop: at a `violation` and a relative change `tol`, or after `patience` steps."""

    violation: Tensor
    patience: int | Tensor
    tol: float | None = None


class _Data(NamedTuple):
    b: Tensor
    lam: Tensor
    sigma: Tensor
    safe: Tensor
    longest: Tensor | None
    target: Tensor
    tol: Tensor | None
    deadline: Tensor
    penalty: Penalty
    continuous: bool
    convex: bool


class _Point(NamedTuple):
    x: Tensor
    correlation: Tensor
    residual_norm: Tensor
    cost: Tensor
    violation: Tensor


class _State(NamedTuple):
    x: Tensor
    correlation: Tensor
    residual_norm: Tensor
    cost: Tensor
    violation: Tensor
    previous: Tensor
    previous_correlation: Tensor
    t: Tensor
    step: Tensor
    n_iter: Tensor
    done: Tensor


def _point(data: _Data, x: Tensor, correlation: Tensor, residual_norm: Tensor) -> _Point:
    terms = (data.lam, data.sigma, data.penalty)
    measures = cost(x, residual_norm, *terms), violation(x, correlation, *terms)
    return _Point(x, correlation, residual_norm, *measures)


def _monotone_step(A: Map, data: _Data, state: _State) -> _State:
    """FISTA that undoes a step uphill, and then starts its momentum again.

    The correlation is affine in x, so momentum can be applied to it, and the one application of A
    and Aᴴ serves for the exact tests at x. It also shows the curvature along the move. On a sparse
    x that is far below ‖A‖², so the step follows it, between `safe` and `longest`.
    """
    t, momentum = nesterov(state.t)
    y = extrapolate(state.x, state.previous, momentum)
    pull = extrapolate(state.correlation, state.previous_correlation, momentum)
    v, theta = torch.addcmul(y, pull, 2 * state.step), state.step * data.lam
    if data.continuous:
        x = (ConvexProx if data.convex else ConcaveProx)(data.penalty)(v, theta, data.sigma)
    else:
        x = local_threshold(v, state.x, theta, data.sigma, data.penalty)
    new, move = _point(data, x, *evaluate(A, data.b, x)), x - y
    # The rise along the step tells an overshoot long after rounding has hidden it in the cost.
    overshot = inner(move, x - state.x) < 0
    noise = 8 * torch.finfo(t.dtype).eps * (state.cost + new.residual_norm)
    uphill = (new.cost > state.cost + noise) & ((momentum > 0) | (state.step > data.safe))
    step = data.safe
    if data.longest is not None:
        curvature = norm((pull - new.correlation) * (x != 0)) / norm(move)
        step = torch.fmin(state.step * torch.where(uphill, 0.5, _GROWTH), safe_step(curvature))
        step = step.clamp(data.safe, data.longest)
    point = select(uphill, _Point(*state[:5]), new)
    done = point.violation <= data.target
    if data.tol is not None:
        done = done & close(x, state.x, data.tol)
    n_iter = state.n_iter + 1
    done = done | (n_iter >= data.deadline) | point.cost.isnan()
    t = torch.where(uphill | overshot, 1, t)
    return _State(*point, state.x, state.correlation, t, step, n_iter, done)


def _descend(
    problem: Problem, A: Map, squared_norm: Tensor, lam: Tensor, start: Estimate, goal: Goal
) -> Estimate:
    sigma, penalty, runner = start.sigma, problem.penalty, problem.runner
    step = safe = safe_step(squared_norm).expand_as(sigma)
    longest, continuous, convex = None, False, False
    if problem.sensing.resolvents is None:
        # One column alone has a curvature of 1.
        longest = safe_step(problem.full(1)).maximum(safe)
        step = (safe * longest).sqrt()
        kinds = (largest(lam) * longest * penalty.curvature <= sigma, sigma >= CONVEX)
        continuous, convex = read(*(kind.all() for kind in kinds))
    else:
        # Beside splitting these steps are rare, and compiling at a random moment would cost more.
        runner = runner._replace(fused=False)
    tol = None if goal.tol is None else problem.full(goal.tol)
    stop = goal.violation, tol, start.n_iter + goal.patience
    data = _Data(problem.b, lam, sigma, safe, longest, *stop, penalty, continuous, convex)
    point = _point(data, *start[:3])
    done = (point.violation <= goal.violation) & (tol is None and longest is not None)
    state = _State(*point, *start[:2], problem.full(1), step, start.n_iter, done)
    end = runner.run(_monotone_step, A, data, state, every=4)
    n_iter = end.n_iter + ~end.done
    return Estimate(
        *end[:3], end.violation, start.lam, sigma, start.df, start.risk, end.correlation, n_iter
    )


def descend(problem: Problem, start: Estimate, goal: Goal) -> Estimate:
    """Proximal steps at the estimate's λ and σ. One more than the budget marks running out."""
    A = problem.sensing
    return _descend(problem, A.map, A.squared_norm, problem.weighted(start.lam), start, goal)


def working_set_size(x: Tensor) -> Tensor:
    """How many columns `descend_on_columns` takes."""
    return (2 * total(x != 0) + _ROOM).clamp(max=x.shape[-1])


def descend_on_columns(problem: Problem, start: Estimate, goal: Tensor, steps: Tensor) -> Estimate:
    """`descend` on the support and the columns nearest to entering it; then look at them all."""
    lam, size = problem.weighted(start.lam), working_set_size(start.x)
    excess = problem.structure.allowed(start.correlation).abs() - lam / 2
    index = excess.masked_fill(start.x != 0, torch.inf).topk(int(size.max())).indices
    live = torch.arange(index.shape[-1], device=index.device) < size
    A = some_columns(problem.sensing.map, index, live)
    few = start._replace(
        x=start.x.gather(1, index), correlation=start.correlation.gather(1, index) * live
    )
    own = lam if problem.weights is None else lam.gather(1, index)
    # Its sizes change all the time, and each would be compiled anew.
    eager = replace(problem, runner=problem.runner._replace(fused=False))
    end = _descend(eager, A, A.bound(), own, few, Goal(_INSIDE * goal, steps))
    x = torch.zeros_like(start.x).scatter_(1, index, end.x)
    inspection = Inspection(problem.b, lam, start.sigma, x, problem.penalty)
    measures = inspect(problem.sensing.map, inspection)
    return Estimate(x, *measures, *start[4:8], measures[0], end.n_iter + 1)
