"""Peaceman–Rachford splitting at a fixed λ and σ. Its fixed points are stationary for any ρ."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.auto._message_passing import reflect
from torch_scsa.solvers.auto._rules import FULL
from torch_scsa.solvers.auto._stationary import Estimate, Goal, Inspection, inspect, local_threshold
from torch_scsa.solvers.batch import largest
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.sensing import Resolvents, at
from torch_scsa.threshold._function import threshold
from torch_scsa.threshold._penalty import Penalty


class _Data(NamedTuple):
    y: Tensor
    gain: Tensor
    share: Tensor
    theta: Tensor
    sigma: Tensor
    damping: Tensor
    move: Tensor
    deadline: Tensor
    penalty: Penalty
    continuous: bool


class _State(NamedTuple):
    z: Tensor
    x: Tensor
    n_iter: Tensor
    done: Tensor


def splitting_step(A: Resolvents, data: _Data, state: _State) -> _State:
    """One iteration of message passing with everything but z held fixed."""
    rows = A.spectrum.rows
    r = state.z + rows.adjoint((data.y - rows.apply(state.z)) * data.gain)
    if data.continuous:
        x = threshold(r, data.theta, data.sigma, data.penalty, continuous=True)
    else:
        x = local_threshold(r, state.x, data.theta, data.sigma, data.penalty)
    z = reflect(state.z, r, x, data.share, data.damping)
    done = ~(largest(z - state.z) > data.move)
    n_iter = state.n_iter + 1
    return _State(z, x, n_iter, done | (n_iter >= data.deadline))


def best_index(problem: Problem, A: Resolvents, nonzeros: Tensor) -> Tensor:
    """The ρ with which splitting contracts fastest: its share equals the share of non-zeros."""
    return A.matching(torch.minimum(nonzeros / problem.sensing.m, FULL * A.share[:, :1]))


class Start(NamedTuple):
    """Where splitting begins: z and x, with Uᴴb, the index of ρ, λ, σ and the iterations spent."""

    z: Tensor
    x: Tensor
    y: Tensor
    rho_index: Tensor
    lam: Tensor
    sigma: Tensor
    n_iter: Tensor


def split(problem: Problem, A: Resolvents, start: Start, goal: Goal, continuous: bool) -> Estimate:
    """Split until the goal looks met, then measure whether it is."""
    lam, sigma, share = problem.weighted(start.lam), start.sigma, at(A.share, start.rho_index)
    damping = torch.where(problem.sensing.survey.structured, problem.full(0.35), 0.15)
    data = _Data(
        start.y,
        A.gain_at(start.rho_index),
        share,
        lam * (at(A.step, start.rho_index) / 2),
        sigma,
        damping,
        # The violation is about the largest step of z; a wrong guess only costs another round.
        goal.violation * (1 - damping) / (1 - share),
        start.n_iter + goal.patience,
        problem.penalty,
        continuous,
    )
    state = _State(start.z, start.x, start.n_iter, problem.full(0, torch.bool))
    # A threshold that jumps is rare unless the settings ask for it, and not worth a compilation.
    usual = continuous or problem.weights is not None or problem.sigma_min is not None
    runner = problem.runner if usual else problem.runner._replace(fused=False)
    end = runner.run(splitting_step, A, data, state, every=3)
    inspection = Inspection(problem.b, lam, sigma, end.x, problem.penalty)
    pull, residual_norm, violation = problem.runner.call(inspect, problem.sensing.map, inspection)
    return Estimate(end.x, pull, residual_norm, start.lam, sigma, violation, end.n_iter + 1)
