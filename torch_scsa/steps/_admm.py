"""The Lasso at a given λ, for an operator that supplies (A·Aᴴ + ρ)⁻¹.

This is Peaceman–Rachford splitting in the variables of ADMM, x and its dual, which let ρ change on
the way. Such an operator is coherent, so message passing says nothing about ρ. But splitting is
quickest when x and dual/ρ move equally far, and ρ is drawn towards that.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm
from torch_scsa.linear._maps import Map
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._prox import SoftProx
from torch_scsa.steps._point import Terms, evaluate, inspect

# Undamped, the two reflections can circle a fixed point for ever.
_DAMPING = 0.08
# Iterations between changes of ρ.
_RETUNE = 4
# A test costs as much as an iteration.
TEST = 8
# The most that ρ changes at once.
_CHANGE = 4.0
# With a changing ρ it need not converge, so after this many iterations descent takes over.
_PATIENCE = 1000


class AdmmData(NamedTuple):
    """Uᴴb, S², the objective, and the violation at which to stop."""

    y: Tensor
    eigenvalues: Tensor
    lam: Tensor
    sigma: Tensor
    goal: Tensor
    objective: Objective


class AdmmState(NamedTuple):
    """`tick` counts the steps of this run."""

    z: Tensor
    rho: Tensor
    # These two are from the last change of ρ.
    x: Tensor
    dual: Tensor
    tick: int
    n_iter: Tensor
    done: Tensor


def _is_plain(data: AdmmData) -> bool:
    return data.objective.is_plain() and not data.y.is_complex()


def _removed(r: Tensor, theta: Tensor, data: AdmmData) -> Tensor:
    """What the threshold takes from r."""
    if _is_plain(data):
        return r.clamp_min(-theta).clamp_max_(theta)
    return r - SoftProx(data.objective)(r, theta, data.sigma)


def _violation(rows: Map, x: Tensor, data: AdmmData) -> Tensor:
    if not _is_plain(data):
        return inspect(rows, Terms(data.y, data.lam, data.sigma, data.objective), x).violation
    # Without the penalty's exponential. Pushed far out, an entry in use loses the full λ/2.
    correlation, far = evaluate(rows, data.y, x)[0], torch.finfo(x.dtype).max ** 0.5
    held = _removed(torch.add(correlation, x.sign(), alpha=far), data.lam / 2, data)
    return 2 * largest(held.sub_(correlation))


def admm_step(rows: Map, data: AdmmData, state: AdmmState) -> AdmmState:
    """One iteration, in as few passes over memory as a large convolution needs."""
    z, rho, x, dual, tick, n_iter, done = state
    correction = rows.adjoint((data.y - rows.apply(z)) * (2 / (data.eigenvalues + rho)))
    r, tick = z + correction, tick + 1
    removed = _removed(r, data.lam / (2 * rho), data)
    # The reflection of r is r − 2·removed. Its distance from z takes fewer passes over memory.
    z = torch.add(z, correction.sub_(removed, alpha=2), alpha=1 - _DAMPING)
    if tick % _RETUNE == 0:
        x, dual = r.sub_(removed), removed.mul_(rho)
        moves, sizes = norm(dual - state.dual) / norm(x - state.x), norm(dual) / norm(x)
        # The moves alone can draw ρ down without end. The sizes settle, and hold it up.
        wanted = torch.maximum(moves, (moves * sizes).sqrt())
        change = (wanted / rho).sqrt().nan_to_num(1).clamp(1 / _CHANGE, _CHANGE)
        z, rho = torch.addcmul(x, z.sub_(x), change.reciprocal()), rho * change
    if tick % TEST == 0:
        done = ~(_violation(rows, x, data) > data.goal) | (tick >= _PATIENCE)
    return AdmmState(z, rho, x, dual, tick, n_iter + 1, done)
