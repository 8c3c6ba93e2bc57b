"""The objective, the distance from stationarity, and a descent that always gets there."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.batch import close, inner, norm, select, total
from torch_scsa.solvers.driver import Problem, invert_hessian
from torch_scsa.solvers.paper import extrapolate, nesterov, safe_step
from torch_scsa.solvers.sensing import Map
from torch_scsa.threshold._function import threshold
from torch_scsa.threshold._penalty import Penalty

# Steps of conjugate gradients in `newton`: one for each outlying eigenvalue that it is to remove.
_NEWTON_STEPS = 3


class Estimate(NamedTuple):
    """An x with its exact residual, and how it stands at (λ, σ).

    Attributes:
        correlation: Aᴴ(b − Ax).
        violation: The largest entry of the objective's smallest subgradient.
        df: The degrees of freedom, which is how many measurements the fit has used up.
        risk: The estimated squared error in predicting a new measurement.
        dual: What `correlation` is expected to become. Splitting resumes from it, since close
            columns magnify every error of x in `correlation` itself.
    """

    x: Tensor
    correlation: Tensor
    residual_norm: Tensor
    violation: Tensor
    lam: Tensor
    sigma: Tensor
    df: Tensor
    risk: Tensor
    dual: Tensor
    n_iter: Tensor


def evaluate(A: Map, b: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Aᴴ(b − Ax) and ‖b − Ax‖."""
    residual = b - A.apply(x)
    return A.adjoint(residual), norm(residual)


def cost(x: Tensor, residual_norm: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty) -> Tensor:
    """The objective. Here and below, `lam` includes the weights."""
    values = lam * penalty.value(penalty.structure.size(x), sigma)
    return residual_norm.square() + total(values / penalty.structure.members(values.dtype))


def balance(x: Tensor, correlation: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty) -> Tensor:
    """The subgradient of half the penalty at x that is nearest to `correlation`."""
    half, structure = lam / 2, penalty.structure
    pulling = structure.allowed(correlation)
    if x.is_complex() or structure.groups is not None:
        resisted = pulling * (half / structure.size(pulling)).nan_to_num(0).clamp(max=1)
    else:
        resisted = pulling.clamp(-half, half)
    held = torch.where(structure.size(x) > 0, penalty.gradient(x, half, sigma), resisted)
    # At 0, the constraint bears any push below it.
    return held + (correlation - pulling) * (x == 0) if structure.nonneg else held


def violation(
    x: Tensor, correlation: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty
) -> Tensor:
    """0 exactly where x is stationary."""
    excess = correlation - balance(x, correlation, lam, sigma, penalty)
    return 2 * penalty.structure.size(excess).amax(-1, keepdim=True)


def local_threshold(
    v: Tensor, previous: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty
) -> Tensor:
    """The threshold, except that a zero which is a local minimum stays zero.

    At a tiny σ the global minimum would take in noise, which continuation is there to keep out.
    """
    size = penalty.structure.size
    stays = (size(previous) == 0) & (size(penalty.structure.allowed(v)) <= lam)
    return threshold(v, lam, sigma, penalty).masked_fill(stays, 0)


class Inspection(NamedTuple):
    """The constants of `inspect`."""

    b: Tensor
    lam: Tensor
    sigma: Tensor
    x: Tensor
    penalty: Penalty


def inspect(A: Map, data: Inspection) -> tuple[Tensor, Tensor, Tensor]:
    """Aᴴ(b − Ax), ‖b − Ax‖ and the violation at x, for one application of A and Aᴴ."""
    correlation, residual_norm = evaluate(A, data.b, data.x)
    return (
        correlation,
        residual_norm,
        violation(data.x, correlation, data.lam, data.sigma, data.penalty),
    )


def newton(problem: Problem, now: Estimate) -> Estimate:
    """A Newton step on the support, if it lowers the violation.

    A few large eigenvalues, as an offset gives, magnify errors of x that splitting hardly sees.
    Conjugate gradients remove those first.
    """
    A, terms = problem.sensing.map, (problem.weighted(now.lam), now.sigma, problem.penalty)
    excess = now.correlation - balance(now.x, now.correlation, *terms)
    x = now.x + invert_hessian(A, now.x, *terms, excess, _NEWTON_STEPS)
    # A group that would turn round stops at 0.
    turned = problem.structure.sum((x * now.x.conj()).real) < 0
    x = problem.structure.allowed(x.masked_fill(turned & (terms[0] > 0), 0))
    measures = inspect(A, Inspection(problem.b, *terms[:2], x, problem.penalty))
    end = Estimate(x, *measures, *now[4:])
    return select(end.violation < now.violation, end, now)._replace(
        n_iter=now.n_iter + _NEWTON_STEPS + 1
    )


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
    aim: Tensor
    t: Tensor
    n_iter: Tensor
    done: Tensor


def _monotone_step(A: Map, data: _Data, state: _State) -> _State:
    """FISTA that undoes a step uphill, and then starts its momentum again.

    `aim` is the gradient step from x, before momentum. It is affine in x, so momentum can be
    applied to it, and the one application of A and Aᴴ serves for the exact tests at x.
    """
    aim = torch.addcmul(state.x, state.correlation, 2 * data.step)
    t, momentum = nesterov(state.t)
    v = extrapolate(aim, state.aim, momentum)
    x = local_threshold(v, state.x, data.step * data.lam, data.sigma, data.penalty)
    correlation, residual_norm = evaluate(A, data.b, x)
    terms = (data.lam, data.sigma, data.penalty)
    new = _Point(
        x,
        correlation,
        residual_norm,
        cost(x, residual_norm, *terms),
        violation(x, correlation, *terms),
    )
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


def descend(problem: Problem, start: Estimate, goal: Goal) -> Estimate:
    """Proximal steps at the estimate's λ and σ. One more than the budget marks running out."""
    lam, sigma = problem.weighted(start.lam), start.sigma
    step = safe_step(problem.sensing.squared_norm).expand_as(sigma)
    tol = None if goal.tol is None else problem.full(goal.tol)
    deadline = start.n_iter + goal.patience
    data = _Data(problem.b, lam, sigma, step, goal.violation, tol, deadline, problem.penalty)
    x, correlation, residual_norm = start[:3]
    terms = (lam, sigma, problem.penalty)
    point = _Point(
        x,
        correlation,
        residual_norm,
        cost(x, residual_norm, *terms),
        violation(x, correlation, *terms),
    )
    state = _State(*point, x, x, problem.full(1), start.n_iter, problem.full(0, torch.bool))
    # Beside splitting these steps are rare, and a compilation at a random moment would cost more.
    runner = problem.runner._replace(fused=problem.runner.fused and not problem.sensing.resolvents)
    end = runner.run(_monotone_step, problem.sensing.map, data, state, every=4)
    n_iter = end.n_iter + ~end.done
    return Estimate(
        *end[:3], end.violation, start.lam, sigma, start.df, start.risk, end.correlation, n_iter
    )
