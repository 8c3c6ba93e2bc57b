"""The objective, and the distance from stationarity."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.batch import norm, select, total
from torch_scsa.solvers.driver import Problem, invert_hessian
from torch_scsa.solvers.sensing import Map
from torch_scsa.threshold._function import threshold
from torch_scsa.threshold._penalty import Penalty

# Steps of conjugate gradients in `newton`: one for each outlying eigenvalue that it is to remove.
_NEWTON_STEPS = 3
# With b of order 1, a σ this large is the Lasso.
CONVEX = 1e6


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
