"""The proximal gradient step, and its loop with the paper's stopping rule."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.batch import close
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.sensing import Map
from torch_scsa.threshold._function import threshold
from torch_scsa.threshold._penalty import Penalty

# Takes v, step·λ, and a parameter of the penalty's shape such as σ.
Prox = Callable[[Tensor, Tensor, Tensor], Tensor]


def soft_threshold(v: Tensor, lam: Tensor, shape: Tensor) -> Tensor:
    """The prox of lam·|x|."""
    return v.sgn() * (v.abs() - lam).clamp_min_(0)


class ConvexProx:
    """The prox of an SCSA penalty at σ = ∞."""

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty

    def __call__(self, v: Tensor, lam: Tensor, sigma: Tensor) -> Tensor:
        structure = self.penalty.structure
        if structure.is_plain():
            return soft_threshold(v, lam, sigma)
        return structure.shrink(v, lam, lambda size: (size - lam).relu())


class ConcaveProx:
    """The prox of an SCSA penalty, for steps short enough that it is continuous."""

    def __init__(self, penalty: Penalty) -> None:
        self.penalty = penalty

    def __call__(self, v: Tensor, lam: Tensor, sigma: Tensor) -> Tensor:
        return threshold(v, lam, sigma, self.penalty, continuous=True)


def proximal_step(
    A: Map, residual: Tensor, y: Tensor, step: Tensor, lam: Tensor, shape: Tensor, prox: Prox
) -> Tensor:
    """One step from y on ‖Ax − b‖² + λ·penalty(x), given the residual b − Ay."""
    return prox(torch.addcmul(y, A.adjoint(residual), 2 * step), step * lam, shape)


def nesterov(t: Tensor) -> tuple[Tensor, Tensor]:
    """FISTA's next t, and the momentum that goes with it."""
    following = (1 + (1 + 4 * t * t).sqrt()) / 2
    return following, (t - 1) / following


def extrapolate(x: Tensor, previous: Tensor, momentum: Tensor) -> Tensor:
    """x + momentum·(x − previous)."""
    return torch.addcmul(x, x - previous, momentum)


def safe_step(squared_norm: Tensor, concavity: Tensor | float = 0.0) -> Tensor:
    """The paper's step size, just inside the bound of its Theorem 2."""
    return 0.99 / (2 * squared_norm + concavity)


class Descent(NamedTuple):
    """The constants of one descent. `lam` is `(B, 1)` or `(B, m)`; other tensors are `(B, 1)`."""

    b: Tensor
    step: Tensor
    lam: Tensor
    shape: Tensor
    tol: Tensor
    prox: Prox
    accelerate: bool


class Iterate(NamedTuple):
    """x, the point y where the next gradient is taken, and FISTA's t."""

    x: Tensor
    y: Tensor
    t: Tensor
    n_iter: Tensor
    done: Tensor


def descent_step(A: Map, data: Descent, state: Iterate) -> Iterate:
    """One step of IST or FISTA. A sample stops at a relative change of `tol`, and stays there."""
    residual = data.b - A.apply(state.y)
    x = proximal_step(A, residual, state.y, data.step, data.lam, data.shape, data.prox)
    x = torch.where(state.done, state.x, x)
    t, momentum = nesterov(state.t)
    y = extrapolate(x, state.x, momentum) if data.accelerate else x.clone()
    return Iterate(x, y, t, state.n_iter + ~state.done, close(x, state.x, data.tol))


def descend(
    problem: Problem,
    data: Descent,
    x: Tensor,
    n_iter: Tensor | None = None,
    skip: Tensor | None = None,
) -> Iterate:
    """Run `descent_step` from x with fresh momentum, on all samples but those to `skip`."""
    n_iter = problem.full(0, torch.long) if n_iter is None else n_iter
    skip = problem.full(0, torch.bool) if skip is None else skip
    state = Iterate(x, x, problem.full(1), n_iter, skip)
    return problem.runner.run(descent_step, problem.sensing.map, data, state)
