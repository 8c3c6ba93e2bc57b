"""The objective, the distance from stationarity, and a descent that always gets there."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.batch import close, inner, largest, norm, select, total
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.paper import extrapolate, nesterov, safe_step
from torch_scsa.solvers.sensing import Map
from torch_scsa.threshold._function import threshold
from torch_scsa.threshold._penalty import Penalty


class Estimate(NamedTuple):
    """An x with its exact residual, and how it stands at (λ, σ).

    Attributes:
        pull: Aᴴ(b − Ax).
        violation: The largest entry of the objective's smallest subgradient.
    """

    x: Tensor
    pull: Tensor
    residual_norm: Tensor
    lam: Tensor
    sigma: Tensor
    violation: Tensor
    n_iter: Tensor


def evaluate(A: Map, b: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Aᴴ(b − Ax) and ‖b − Ax‖."""
    residual = b - A.apply(x)
    return A.adjoint(residual), norm(residual)


def cost(x: Tensor, residual_norm: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty) -> Tensor:
    """The objective. Here and below, `lam` includes the weights."""
    return residual_norm.square() + total(lam * penalty.value(x.abs(), sigma))


def balance(x: Tensor, pull: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty) -> Tensor:
    """The subgradient of half the penalty at x that is nearest to `pull`."""
    half = lam / 2
    size = x.abs()
    held = half * penalty.slope(size / sigma) * x.sgn()
    if x.is_complex():
        return torch.where(size > 0, held, pull * (half / pull.abs()).nan_to_num(0).clamp(max=1))
    return torch.where(size > 0, held, pull.clamp(-half, half))


def violation(x: Tensor, pull: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty) -> Tensor:
    """0 exactly where x is stationary."""
    return 2 * largest(pull - balance(x, pull, lam, sigma, penalty))


def local_threshold(
    v: Tensor, previous: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty
) -> Tensor:
    """The threshold, except that a zero which is a local minimum stays zero.

    At a tiny σ the global minimum would take in noise, which continuation is there to keep out.
    """
    return threshold(v, lam, sigma, penalty).masked_fill((previous == 0) & (v.abs() <= lam), 0)


class Inspection(NamedTuple):
    """The constants of `inspect`."""

    b: Tensor
    lam: Tensor
    sigma: Tensor
    x: Tensor
    penalty: Penalty


def inspect(A: Map, data: Inspection) -> tuple[Tensor, Tensor, Tensor]:
    """The pull, the residual norm and the violation at x, for one application of A and Aᴴ."""
    pull, residual_norm = evaluate(A, data.b, data.x)
    return pull, residual_norm, violation(data.x, pull, data.lam, data.sigma, data.penalty)


class Goal(NamedTuple):
    """When to stop: at a `violation` and a relative change `tol`, or after `patience` steps."""

    violation: Tensor
    patience: int
    tol: float | None = None


class _Data(NamedTuple):
    b: Tensor
    lam: Tensor
    sigma: Tensor
    step: Tensor
    target: Tensor
    tol: Tensor | None
    deadline: Tensor
    penalty: Penalty


class _Point(NamedTuple):
    x: Tensor
    pull: Tensor
    residual_norm: Tensor
    cost: Tensor
    violation: Tensor


class _State(NamedTuple):
    x: Tensor
    pull: Tensor
    residual_norm: Tensor
    cost: Tensor
    violation: Tensor
    previous: Tensor
    aim: Tensor
    t: Tensor
    n_iter: Tensor
    done: Tensor


def _monotone_step(A: Map, data: _Data, state: _State) -> _State:
    """FISTA that undoes a step uphill, and then starts its momentum again.

    `aim` is the gradient step from x, before momentum. It is affine in x, so momentum can be
    applied to it, and the one application of A and Aᴴ serves for the exact tests at x.
    """
    aim = torch.addcmul(state.x, state.pull, 2 * data.step)
    t, momentum = nesterov(state.t)
    v = extrapolate(aim, state.aim, momentum)
    x = local_threshold(v, state.x, data.step * data.lam, data.sigma, data.penalty)
    pull, residual_norm = evaluate(A, data.b, x)
    terms = (data.lam, data.sigma, data.penalty)
    new = _Point(x, pull, residual_norm, cost(x, residual_norm, *terms), violation(x, pull, *terms))
    # The rise along the step tells an overshoot long after rounding has hidden it in the cost.
    overshot = inner(extrapolate(state.x, state.previous, momentum) - x, x - state.x) > 0
    noise = 8 * torch.finfo(t.dtype).eps * (state.cost + residual_norm)
    uphill = (new.cost > state.cost + noise) & (momentum > 0)
    point = select(uphill, _Point(*state[:5]), new)
    done = point.violation <= data.target
    if data.tol is not None:
        done = done & close(x, state.x, data.tol)
    n_iter = state.n_iter + 1
    done = done | (n_iter >= data.deadline) | point.cost.isnan()
    return _State(*point, state.x, aim, torch.where(uphill | overshot, 1, t), n_iter, done)


def descend_monotonically(problem: Problem, start: Estimate, goal: Goal) -> Estimate:
    """Proximal steps at the estimate's λ and σ. One more than the budget marks running out."""
    lam, sigma = problem.weighted(start.lam), start.sigma
    step = safe_step(problem.sensing.squared_norm).expand_as(sigma)
    tol = None if goal.tol is None else problem.full(goal.tol)
    deadline = start.n_iter + goal.patience
    data = _Data(problem.b, lam, sigma, step, goal.violation, tol, deadline, problem.penalty)
    x, pull, residual_norm = start[:3]
    terms = (lam, sigma, problem.penalty)
    point = _Point(
        x, pull, residual_norm, cost(x, residual_norm, *terms), violation(x, pull, *terms)
    )
    state = _State(*point, x, x, problem.full(1), start.n_iter, problem.full(0, torch.bool))
    # Beside splitting these steps are rare, and a compilation at a random moment would cost more.
    runner = problem.runner._replace(fused=problem.runner.fused and not problem.sensing.resolvents)
    end = runner.run(_monotone_step, problem.sensing.map, data, state, every=4)
    n_iter = end.n_iter + ~end.done
    return Estimate(end.x, end.pull, end.residual_norm, start.lam, sigma, end.violation, n_iter)
