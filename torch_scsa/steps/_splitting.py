"""Peaceman–Rachford splitting at a fixed λ and σ.

The next z is (x − a·r)/(1 − a), damped, where a is called the share. Its fixed points are
stationary for any ρ and a. With the a of message passing it is very quick, but only on an
incoherent A. With a = ½ it is relaxed Douglas–Rachford, and converges on every convex problem.
"""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm
from torch_scsa.linear._maps import Map
from torch_scsa.linear._resolvents import Resolvents
from torch_scsa.objective._prox import Prox
from torch_scsa.steps._message_passing import reflect

# Undamped, the two reflections can circle a fixed point for ever.
DAMPING = 0.15


class SplittingData(NamedTuple):
    """The constants of one run.

    Attributes:
        y: Uᴴb.
        gain: 1/((S² + ρ)·share).
        theta: The threshold: λ, with the weights, times half the step of the prox.
        move, length: A sample stops when the largest entry of the change of z, or else its norm, is
            this small.
        deadline: The `n_iter` at which it stops in any case.
    """

    y: Tensor
    gain: Tensor
    share: Tensor
    theta: Tensor
    sigma: Tensor
    move: Tensor
    length: Tensor | None
    deadline: Tensor
    prox: Prox


class SplittingState(NamedTuple):
    """z, the point r that was thresholded last, and the result x."""

    z: Tensor
    r: Tensor
    x: Tensor
    n_iter: Tensor
    done: Tensor


def reflections(
    rows: Map,
    z: Tensor,
    resolved: Tensor,
    prox: Callable[[Tensor], Tensor],
    share: Tensor,
    damping: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Reflect z in the data term and then in the penalty. Returns the next z, r, and x = prox(r).

    `resolved` is (AAᴴ + ρ)⁻¹(b − Az)/share, in the basis of `rows`.
    """
    r = z + rows.adjoint(resolved)
    x = prox(r)
    return reflect(z, r, x, share, damping), r, x


def splitting_step(A: Resolvents, data: SplittingData, state: SplittingState) -> SplittingState:
    """One iteration of message passing with the SCSA threshold, and all but z held fixed.

    A sample that stops keeps its old z. Later steps then give it the same r and x again, so its
    result does not depend on when the loop drops it.
    """

    def prox(r: Tensor) -> Tensor:
        return data.prox(r, data.theta, data.sigma, state.x)

    rows = A.spectrum.rows
    resolved = (data.y - rows.apply(state.z)) * data.gain
    z, r, x = reflections(rows, state.z, resolved, prox, data.share, DAMPING)
    n_iter = state.n_iter + ~state.done
    change = z - state.z
    going = (largest(change) > data.move) & (n_iter < data.deadline)
    if data.length is not None:
        going = going & (norm(change) > data.length)
    return SplittingState(torch.where(going, z, state.z), r, x, n_iter, ~going)


def step_and_move(rho: Tensor, share: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
    """The step of the prox, and the change of z at which the violation looks to be `goal`.

    A wrong guess only costs another round. A kernel runs this on numbers.
    """
    return (1 - share) / (share * rho), goal * (1 - DAMPING) / (1 - share)


def enough_length(move: Tensor, step: Tensor, coherence: Tensor) -> Tensor:
    """The norm of a change that is as good as `move`, though a few of its entries are larger.

    The gradient errs by 1/step − AᴴA times the change. This divides by that matrix's largest entry.
    """
    return move / torch.maximum(coherence, abs(1 - 1 / step))
