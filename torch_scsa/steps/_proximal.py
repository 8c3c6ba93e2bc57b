"""The proximal gradient step: IST, and FISTA of Beck and Teboulle."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import close
from torch_scsa.linear._maps import Map

# Takes v, step·λ, a parameter of the penalty's shape such as σ, and the previous x.
AnyProx = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


def proximal_gradient(
    x: Tensor,
    y: Tensor,
    correlation: Tensor,
    step: Tensor | float,
    lam: Tensor,
    sigma: Tensor,
    prox: AnyProx,
) -> Tensor:
    """The x that follows from a step at y, where `correlation` is Aᴴ(b − Ay)."""
    if isinstance(step, Tensor):
        v = torch.addcmul(y, correlation, 2 * step)
    else:
        v = torch.add(y, correlation, alpha=2 * step)
    return prox(v, step * lam, sigma, x)


def nesterov(t: Tensor) -> tuple[Tensor, Tensor]:
    """FISTA's next t, and the momentum that goes with it."""
    following = (1 + (1 + 4 * t * t).sqrt()) / 2
    return following, (t - 1) / following


def extrapolate(x: Tensor, previous: Tensor, momentum: Tensor | float) -> Tensor:
    """x + momentum·(x − previous)."""
    if not isinstance(momentum, Tensor):
        return torch.lerp(x, previous, -momentum)
    return torch.addcmul(x, x - previous, momentum)


def safe_step(squared_norm: Tensor, concavity: Tensor | float = 0.0) -> Tensor:
    """The paper's step size, just inside the bound of its Theorem 2."""
    return 0.99 / (2 * squared_norm + concavity)


class FistaData(NamedTuple):
    """The constants of one descent. `lam` is `(B, 1)` or `(B, m)`; other tensors are `(B, 1)`."""

    b: Tensor
    step: Tensor
    lam: Tensor
    sigma: Tensor
    tol: Tensor
    prox: AnyProx
    accelerate: bool


class FistaState(NamedTuple):
    """x, the point y where the next gradient is taken, and FISTA's t."""

    x: Tensor
    y: Tensor
    t: Tensor
    n_iter: Tensor
    done: Tensor


def fista_step(A: Map, data: FistaData, state: FistaState) -> FistaState:
    """One step of IST or FISTA. A sample stops at a relative change of `tol`, and stays there."""
    correlation = A.adjoint(data.b - A.apply(state.y))
    x = proximal_gradient(state.x, state.y, correlation, data.step, data.lam, data.sigma, data.prox)
    x = torch.where(state.done, state.x, x)
    t, momentum = nesterov(state.t)
    y = extrapolate(x, state.x, momentum) if data.accelerate else x.clone()
    return FistaState(x, y, t, state.n_iter + ~state.done, close(x, state.x, data.tol))
