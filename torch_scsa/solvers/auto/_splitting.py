"""Peaceman–Rachford splitting at a fixed λ and σ.

Its fixed points are stationary for any ρ and any share a. With the a of message passing it is very
quick, but only on an incoherent A. With a = ½ it converges on every convex problem.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.auto._message_passing import reflect
from torch_scsa.solvers.auto._stationary import Estimate, Inspection, inspect, local_threshold
from torch_scsa.solvers.batch import largest, norm, read
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.paper import ConvexProx
from torch_scsa.solvers.sensing import Resolvents
from torch_scsa.threshold._function import threshold
from torch_scsa.threshold._penalty import Penalty

# Undamped, the two reflections can circle a fixed point for ever.
DAMPING = 0.15
# Iterations after which the result is checked, and ρ chosen afresh.
ROUND = 30
# Iterations between two looks at who is done.
EVERY = 3


class _Data(NamedTuple):
    y: Tensor
    gain: Tensor
    share: Tensor
    theta: Tensor
    sigma: Tensor
    move: Tensor
    length: Tensor | None
    deadline: Tensor
    penalty: Penalty
    continuous: bool
    convex: bool


class _State(NamedTuple):
    z: Tensor
    r: Tensor
    x: Tensor
    n_iter: Tensor
    done: Tensor


def splitting_step(A: Resolvents, data: _Data, state: _State) -> _State:
    """One iteration of message passing with the SCSA threshold, and all but z held fixed."""
    rows = A.spectrum.rows
    r = state.z + rows.adjoint((data.y - rows.apply(state.z)) * data.gain)
    if data.convex:
        x = ConvexProx(data.penalty)(r, data.theta, data.sigma)
    elif data.continuous:
        x = threshold(r, data.theta, data.sigma, data.penalty, continuous=True)
    else:
        x = local_threshold(r, state.x, data.theta, data.sigma, data.penalty)
    z = reflect(state.z, r, x, data.share, DAMPING)
    n_iter = state.n_iter + 1
    change = z - state.z
    going = (largest(change) > data.move) & (n_iter < data.deadline)
    if data.length is not None:
        going = going & (norm(change) > data.length)
    return _State(z, r, x, n_iter, ~going)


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


def split(
    problem: Problem,
    A: Resolvents,
    now: Estimate,
    z: Tensor,
    rho: Tensor,
    share: Tensor,
    goal: Tensor,
    continuous: bool = False,
    coherence: Tensor | None = None,
) -> Estimate:
    """Split from z until the violation looks to be `goal`; then measure it.

    `continuous` promises that the threshold is, which spares a read on the host. The `coherence` of
    an A with unit columns lets it end sooner.
    """
    lam = problem.weighted(now.lam)
    step, move = step_and_move(rho, share, goal)
    theta = lam * (step / 2)
    convex = False
    if not continuous:
        kinds = (largest(theta) * problem.penalty.curvature <= now.sigma, now.sigma.isinf())
        continuous, convex = read(*(kind.all() for kind in kinds))
    data = _Data(
        A.spectrum.rotate(problem.b),
        1 / ((A.spectrum.eigenvalues + rho) * share),
        share,
        theta,
        now.sigma,
        move,
        None if coherence is None else enough_length(move, step, coherence),
        now.n_iter + ROUND,
        problem.penalty,
        continuous,
        convex,
    )
    state = _State(z, z, now.x, now.n_iter, problem.full(0, torch.bool))
    # The other two thresholds are rare unless the settings ask for them, and not worth compiling.
    usual = (
        (continuous and not convex) or problem.weights is not None or problem.sigma_min is not None
    )
    runner = problem.runner if usual else problem.runner._replace(fused=False)
    end = runner.run(splitting_step, A, data, state, EVERY)
    inspection = Inspection(problem.b, lam, now.sigma, end.x, problem.penalty)
    measures = problem.runner.call(inspect, problem.sensing.map, inspection)
    return Estimate(
        end.x,
        *measures,
        now.lam,
        now.sigma,
        now.df,
        now.risk,
        (end.r - end.x) / step,
        end.n_iter + 1,
    )
