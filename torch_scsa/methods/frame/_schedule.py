"""Lower θ until it would fit only noise, and iterate there until x has settled."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.modes import constant
from torch_scsa._base.rows import inner, norm, power_of_two, select, total
from torch_scsa.engine._loop import Runner
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._recompute import recomputed
from torch_scsa.linear._data_step import DataStep, rms
from torch_scsa.methods.frame._channels import channel_basis
from torch_scsa.steps._frame import (
    MOMENTUM,
    SETTLING_STEPS,
    STEPS,
    Iterate,
    Levels,
    frame_step,
)
from torch_scsa.steps._frame_loss import Response, Start, respond
from torch_scsa.steps._frame_threshold import Frame

# The share of its degrees of freedom that the residual must keep. Below it, a lower θ only
# interpolates the data, noise or no noise.
_LEAST_FREEDOM = 0.3
# Just after θ is lowered, x lags and inflates the noise estimate. Hold θ, and stop only when the
# skipped reductions sum to this, which takes two iterations if A sees all of x.
_PATIENCE = 0.55
# Dense detail inflates the noise estimate too, so θ goes on falling while the prediction error
# falls at least this share as fast.
_PROGRESS = 0.2
# The finite difference moves x by about this share of θ: past rounding, and short of most kinks.
_NUDGE = 0.2
# x has settled when an iteration moves it by this share of θ, in root mean square.
SETTLED = 0.04
# No test can ask for a relative change below this many roundings.
_ROUNDINGS = 16
# An accelerator is asked which samples are done only this often.
_LOOK_EVERY = 4


class Target(NamedTuple):
    """Where the caller wants the schedule to end, each `(B, 1)` or None."""

    noise_std: Tensor | None
    theta: Tensor | None
    sigma: Tensor | None


class _Data(NamedTuple):
    b: Tensor
    target: Target
    levels: Levels
    frame: Frame
    basis: Tensor | None


class State(NamedTuple):
    """An `Iterate`, and where the schedule stands.

    Attributes:
        response: What the last step fitted.
        tangent: The derivative of the iterate as b moves along the probe, while it is needed.
        theta: The threshold of the next iteration.
        noisy: The share of θ that the noise calls for.
        skipped: The sum of the reductions of θ that have been skipped in a row.
        misfit: The root mean square of b − Az.
        freedom: The residual's share of the degrees of freedom, or 1 if θ is given.
        error: The last estimate of the prediction error, by generalised cross-validation.
    """

    iterate: Iterate
    response: Response
    tangent: Iterate | None
    theta: Tensor
    noisy: Tensor
    skipped: Tensor
    misfit: Tensor
    freedom: Tensor
    error: Tensor
    n_iter: Tensor
    done: Tensor

    def noise_std(self) -> Tensor:
        """The level of noise that would leave this residual."""
        return self.misfit / self.freedom.sqrt()


def _iterate(A: DataStep, data: _Data, state: State, z: Tensor, steps: int) -> State:
    """The state after a threshold that gave z."""
    response = respond(A, data.frame, data.b, state.response, z, state.theta, data.levels)
    iterate, residual = frame_step(
        A, response.b, state.iterate, z, state.noisy, data.levels, MOMENTUM, steps
    )
    misfit = rms(residual.detach(), A.rows) if response.misfit is None else response.misfit
    n_iter = state.n_iter + 1
    return state._replace(iterate=iterate, response=response, misfit=misfit, n_iter=n_iter)


def _freedom(
    A: DataStep, data: _Data, state: State, z: Tensor, ratio: Tensor, share: Tensor | None
) -> tuple[Iterate, Tensor]:
    """The next tangent, and 1 − tr(∂Az/∂b)/n, the residual's share of the degrees of freedom.

    Under a loss each row counts by its `share` in the step.
    """
    assert state.tangent is not None
    nudge = _NUDGE * state.theta / data.levels.per_noise
    nudged = state.iterate.y + nudge * state.tangent.y
    slope = (data.frame.threshold(nudged, state.theta, ratio, data.basis) - z) / nudge
    probe, rows = A.probe, A.rows
    if share is not None:
        probe, rows = probe * share + A.map.apply(slope) * (1 - share), total(share * probe.abs())
    tangent, residual = frame_step(
        A, probe, state.tangent, slope, state.noisy, data.levels, MOMENTUM
    )
    return tangent, inner(A.probe, residual) / rows.clamp(min=1)


def _lower(A: DataStep, data: _Data, state: State) -> State:
    """One iteration, after which θ is lowered or has reached its end."""
    theta, target, levels = state.theta, data.target, data.levels
    lower = theta * (1 - levels.fall)
    # As in the paper, the descent starts convex. σ then follows θ, as far as one that was given.
    ratio = levels.ratio * (1 - theta / levels.first).clamp(min=levels.fall)
    ratio = ratio if target.sigma is None else ratio.minimum(theta / target.sigma)
    z = data.frame.threshold(state.iterate.y, theta, ratio, data.basis)
    new = _iterate(A, data, state, z, STEPS)
    if target.theta is not None:
        theta = torch.maximum(lower, target.theta)
        return new._replace(theta=theta, noisy=target.theta / theta, done=lower <= target.theta)
    # These only make choices, so the gradient of x is exact without theirs.
    with constant():
        tangent, freedom = _freedom(A, data, state, z, ratio, new.response.share)
        new = new._replace(tangent=tangent, freedom=freedom.clamp(min=_LEAST_FREEDOM))
        error = new.noise_std() / new.freedom.sqrt()
        wanted = levels.per_noise * new.noise_std().maximum(levels.noise) / (theta * lower).sqrt()
    exhausted = ~(freedom > _LEAST_FREEDOM) | (theta <= levels.lowest)
    lower = torch.where(exhausted, theta, lower.maximum(levels.lowest))
    if target.noise_std is not None:
        end = levels.per_noise * target.noise_std
        theta = torch.maximum(lower, end)
        return new._replace(theta=theta, noisy=end / theta, done=exhausted | (lower <= end))
    held = (wanted >= 1) & (error > state.error * (1 - _PROGRESS * levels.fall))
    skipped = (state.skipped + levels.fall.detach()) * held
    return new._replace(
        theta=torch.where(held, theta, lower),
        noisy=power_of_two(wanted.clamp(max=1)),
        skipped=skipped,
        error=error,
        done=exhausted | (skipped >= _PATIENCE),
    )


def _settle(tol: float | None, A: DataStep, data: _Data, state: State) -> State:
    """One iteration at the last θ, with the test of whether x has settled."""
    old, sigma = state.iterate, data.target.sigma
    ratio = data.levels.ratio if sigma is None else state.theta / sigma
    z = data.frame.threshold(old.y, state.theta, ratio, data.basis, jumps=sigma is not None)
    new = _iterate(A, data, state, z, SETTLING_STEPS)
    x = z + new.iterate.d
    with constant():
        move, step, size = x - old.z - old.d, x - old.y, norm(x)
        # A θ far above all the details would pass any move.
        theta = state.theta.minimum(data.levels.first)
        allowed = SETTLED * theta * x.shape[-1] ** 0.5 if tol is None else tol * size
        allowed = allowed.maximum(_ROUNDINGS * torch.finfo(size.dtype).eps * size)
        done = ~(torch.maximum(norm(move), norm(step)) > allowed)
    # Momentum that points uphill is dropped, which ends any oscillation.
    y = torch.where(inner(move, step) < 0, x, new.iterate.y)
    return new._replace(iterate=new.iterate._replace(y=y), done=done)


_Step = Callable[[DataStep, _Data, State], State]


def _run(runner: Runner, step: _Step, A: DataStep, data: _Data, state: State) -> State:
    inputs = (data.b, *data.target, *data.levels, *state.iterate)
    tracked = any(value is not None and value.requires_grad for value in inputs)
    every = 1 if data.b.device.type == "cpu" else _LOOK_EVERY

    def held(A: DataStep, data: _Data, state: State) -> State:
        # No coefficients are kept for the backward pass.
        new = recomputed(step, A, data, state) if tracked else step(A, data, state)
        return new if every == 1 else select(state.done, state, new)

    return runner.eager().run(held, A, data, state, every)


def recover(problem: Problem, A: DataStep, start: Start, target: Target) -> State:
    """The last state, in which `done` says that x has settled."""
    b, x0, runner = problem.b, problem.x0, problem.runner
    frame, iterate, response, levels, _, pace = start
    levels = levels._replace(fall=pace * levels.fall)
    basis, levels = channel_basis(frame, iterate.y, levels)
    data, zero, one = _Data(b, target, levels, frame, basis), problem.full(0), problem.full(1)
    if x0 is not None:
        iterate = Iterate(x0, torch.zeros_like(x0), x0)
    tangent = None
    if target.theta is None:
        with constant():
            still = torch.zeros_like(iterate.z)
            tangent, _ = frame_step(A, A.probe, Iterate(still, still, still), still, one, levels, 0)
    state = State(
        iterate,
        response,
        tangent,
        theta=levels.first,
        noisy=one,
        skipped=zero,
        misfit=rms(response.b.detach(), A.rows),
        freedom=one,
        error=zero,
        n_iter=zero.long(),
        done=zero > 0,
    )
    if target.theta is not None and x0 is not None:
        state = state._replace(theta=target.theta)
    else:
        state = _run(runner, _lower, A, data, state)
    state = state._replace(tangent=None, done=zero > 0)
    return _run(runner, partial(_settle, problem.tol), A, data, state)
