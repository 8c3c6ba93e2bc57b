"""Vector approximate message passing, until the noise level of its estimate stops falling."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.auto._message_passing import decouple, denoise, reflect
from torch_scsa.solvers.auto._rules import SEARCH, alpha
from torch_scsa.solvers.batch import total
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.sensing import Resolvents

# In iterations: without progress, between looks at a stall, and in all.
_PATIENCE, _EXTENSION, _LONGEST = 36, 12, 150
# With the error of z down to about 3 noise variances, the support is as good as found.
_NOISE_FLOOR_RHO = 0.3


class _Data(NamedTuple):
    y: Tensor
    variance: Tensor | None
    outside: Tensor
    alpha: Tensor
    damping: Tensor
    weights: Tensor | None
    n: Tensor
    continuous: bool


class Search(NamedTuple):
    """r is the signal plus noise of level τ. The search ends at `deadline` unless τ falls."""

    z: Tensor
    r: Tensor
    tau: Tensor
    best: Tensor
    improved_at: Tensor
    deadline: Tensor
    n_iter: Tensor
    done: Tensor


def search_step(A: Resolvents, data: _Data, state: Search) -> Search:
    """One iteration, averaged over ρ by how well each explains the residual."""
    e = data.y - A.spectrum.rows.apply(state.z)
    belief = A.belief(e, data.outside, data.n, data.variance)
    weighted = e * A.gain.adjoint(belief)
    r, tau = decouple(A.spectrum.rows, state.z, weighted, total(belief * A.rest))
    eps = torch.finfo(tau.dtype).eps
    tau = tau.clamp(min=eps)
    # A high threshold is quickest on easy problems, and a lower one breaks through hard ones.
    theta = (data.alpha - (state.n_iter.to(tau.dtype) / 60).clamp(max=0.35)) * tau
    x, slopes = denoise(
        r,
        theta if data.weights is None else theta * data.weights,
        theta / SEARCH.ratio,
        data.continuous,
    )
    z = reflect(state.z, r, x, (slopes / r.shape[-1]).clamp(max=0.9), data.damping)
    n_iter = state.n_iter + 1
    better = tau < 0.95 * state.best
    improved_at = torch.where(better, n_iter, state.improved_at)
    deadline = torch.maximum(improved_at + (improved_at >> 3) + 2, state.deadline)
    done = (n_iter >= deadline.clamp(max=_LONGEST)) | (tau < 64 * eps)
    if data.variance is not None:
        done = done | (total(belief * A.rho) > _NOISE_FLOOR_RHO)
    return Search(
        z, r, tau, torch.where(better, tau, state.best), improved_at, deadline, n_iter, done
    )


def search(problem: Problem, A: Resolvents, y: Tensor, continuous: bool) -> Search:
    """Run the search from `x0` or zero, for y = Uᴴb."""
    noise = problem.noise_std
    damping = torch.where(problem.sensing.survey.structured, problem.full(0.3), 0.08)
    data = _Data(
        y,
        None if noise is None else noise.clamp(min=problem.eps).square(),
        A.spectrum.outside(problem.b, y),
        alpha(problem, SEARCH),
        damping,
        problem.weights,
        problem.rows,
        continuous,
    )
    z, zero, count = problem.start(), problem.full(0), problem.full(0, torch.long)
    state = Search(z, z, zero, problem.full(torch.inf), count, count, count, count > 0)
    for _ in range(_LONGEST // _EXTENSION):
        state = problem.runner.run(search_step, A, data, state, every=3)
        stalled = (state.n_iter >= state.deadline) & (state.n_iter < _LONGEST)
        if not stalled.any():
            break
        # A stall with many entries just above the noise is not the noise floor. Hard problems
        # creep there for a long time before they break through.
        size = state.r.abs() / state.tau
        crowd = total((size > 2.5) & (size < 5)) - 0.0125 * problem.sensing.m
        # A handful can be chance, and waiting at the noise floor only amplifies rounding.
        again = stalled & (crowd > (0.05 * problem.rows).clamp(min=6))
        again = again & (state.n_iter < state.improved_at + _PATIENCE)
        if not again.any():
            break
        deadline = torch.where(again, state.n_iter + _EXTENSION, state.deadline)
        state = state._replace(deadline=deadline, done=~again)
    return state
