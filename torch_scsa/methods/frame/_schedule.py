"""Lower θ until it would fit only noise, and iterate there until x has settled."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, norm, power_of_two, select
from torch_scsa.engine._loop import Runner
from torch_scsa.engine._recompute import recomputed
from torch_scsa.linear._data_step import DataStep, rms
from torch_scsa.methods.frame._frame import Frame
from torch_scsa.methods.frame._iteration import (
    MOMENTUM,
    SETTLING_STEPS,
    STEPS,
    Iterate,
    Levels,
    advance,
    begin,
)

# The share of its degrees of freedom that the residual must keep. Below it, a lower θ only
# interpolates the data, noise or no noise.
_LEAST_FREEDOM = 0.3
# While x lags behind θ, its residual looks like noise. So θ waits before it gives up, until the
# falls that it has passed over add up to this: two iterations if A sees all of x.
_PATIENCE = 0.55
# Dense detail looks like noise too. So θ goes on while the prediction error falls by this share of
# what θ falls by.
_PROGRESS = 0.2
# The finite difference moves x by about this share of θ: past rounding, and short of most kinks.
_NUDGE = 0.2
# x has settled when an iteration moves it by this share of θ, in root mean square.
SETTLED = 0.04
# No test can ask for a relative change below this many roundings.
_ROUNDINGS = 16
# An accelerator is asked which samples are done only this often.
_LOOK_EVERY = 4


class Fixed(NamedTuple):
    """What the caller fixed, in the units of the iteration: b `(B, n)`, and each `(B, 1)`."""

    b: Tensor
    noise_std: Tensor | None
    theta: Tensor | None
    sigma: Tensor | None


class _Data(NamedTuple):
    """`Fixed` and `Levels` in one record as the loop takes them."""

    b: Tensor
    noise_std: Tensor | None
    theta: Tensor | None
    sigma: Tensor | None
    first: Tensor
    lowest: Tensor
    per_noise: Tensor
    fall: Tensor
    ratio: Tensor


class State(NamedTuple):
    """An `Iterate`, and where the schedule stands.

    Attributes:
        tangent: The derivative of z, d and y as b moves along the probe, `(B, 3, m)`, while needed.
        theta: The threshold of the next iteration.
        noisy: The share of θ that the noise calls for.
        waited: The falls of θ that have been passed over in a row.
        error: The last estimate of the prediction error, by generalised cross-validation.
    """

    z: Tensor
    d: Tensor
    y: Tensor
    tangent: Tensor | None
    theta: Tensor
    noisy: Tensor
    waited: Tensor
    error: Tensor
    n_iter: Tensor
    done: Tensor


def _iterate(
    A: DataStep, data: _Data, state: State, removed: Tensor, steps: int
) -> tuple[State, Tensor]:
    """The state after a threshold that took `removed` from y, and the residual."""
    now = Iterate(state.z, state.d, state.y)
    (z, d, y), residual = advance(A, data.b, now, now.y - removed, state.noisy, MOMENTUM, steps)
    return state._replace(z=z, d=d, y=y, n_iter=state.n_iter + 1), residual


def _freedom(
    frame: Frame, A: DataStep, data: _Data, state: State, removed: Tensor, ratio: Tensor
) -> tuple[Tensor, Tensor]:
    """The next tangent, and 1 − tr(∂Az/∂b)/n, the residual's share of the degrees of freedom."""
    assert state.tangent is not None
    now, nudge = Iterate(*state.tangent.unbind(1)), _NUDGE * state.theta / data.per_noise
    change = frame.removed(state.y + nudge * now.y, state.theta, ratio) - removed
    now, residual = advance(A, A.probe, now, now.y - change / nudge, state.noisy, MOMENTUM)
    return torch.stack(now, 1), inner(A.probe, residual) / A.rows


def _descend(frame: Frame, A: DataStep, data: _Data, state: State) -> State:
    """One iteration, after which θ falls or the descent is over."""
    theta, lower = state.theta, state.theta * (1 - data.fall)
    # As in the paper, the descent starts convex. σ then follows θ, as far as one that was given.
    ratio = data.ratio * (1 - theta / data.first).clamp(min=data.fall)
    ratio = ratio if data.sigma is None else ratio.minimum(theta / data.sigma)
    removed = frame.removed(state.y, theta, ratio)
    new, residual = _iterate(A, data, state, removed, STEPS)
    if data.theta is not None:
        theta = torch.maximum(lower, data.theta)
        return new._replace(theta=theta, noisy=data.theta / theta, done=lower <= data.theta)
    # These only make choices, so the gradient of x is exact without theirs.
    with torch.no_grad():
        tangent, freedom = _freedom(frame, A, data, state, removed, ratio)
        noise_std = rms(residual, A.rows) / freedom.clamp(min=_LEAST_FREEDOM).sqrt()
        error = noise_std / freedom.clamp(min=_LEAST_FREEDOM).sqrt()
        wanted = data.per_noise * noise_std / (theta * lower).sqrt()
    spent = ~(freedom > _LEAST_FREEDOM) | (theta <= data.lowest)
    new = new._replace(tangent=tangent)
    lower = torch.where(spent, theta, lower.maximum(data.lowest))
    if data.noise_std is not None:
        end = data.per_noise * data.noise_std
        theta = torch.maximum(lower, end)
        return new._replace(theta=theta, noisy=end / theta, done=spent | (lower <= end))
    waiting = (wanted >= 1) & (error > state.error * (1 - _PROGRESS * data.fall))
    waited = (state.waited + data.fall.detach()) * waiting
    return new._replace(
        theta=torch.where(waiting, theta, lower),
        noisy=power_of_two(wanted.clamp(max=1)),
        waited=waited,
        error=error,
        done=spent | (waited >= _PATIENCE),
    )


def _settle(frame: Frame, tol: float | None, A: DataStep, data: _Data, state: State) -> State:
    """One iteration at the last θ, with the test of whether x has settled."""
    ratio = data.ratio if data.sigma is None else state.theta / data.sigma
    removed = frame.removed(state.y, state.theta, ratio, jumps=data.sigma is not None)
    new, _ = _iterate(A, data, state, removed, SETTLING_STEPS)
    x = new.z + new.d
    with torch.no_grad():
        move, step, size = x - state.z - state.d, x - state.y, norm(x)
        # A θ far above all the details would pass any move.
        theta = state.theta.minimum(data.first)
        allowed = SETTLED * theta * x.shape[-1] ** 0.5 if tol is None else tol * size
        allowed = allowed.maximum(_ROUNDINGS * torch.finfo(size.dtype).eps * size)
        done = ~(torch.maximum(norm(move), norm(step)) > allowed)
    # Momentum that points uphill is dropped, which ends any oscillation.
    return new._replace(y=torch.where(inner(move, step) < 0, x, new.y), done=done)


_Step = Callable[[DataStep, _Data, State], State]


def _run(runner: Runner, step: _Step, A: DataStep, data: _Data, state: State) -> State:
    tracked = any(field is not None and field.requires_grad for field in (*data, *state))
    every = 1 if state.y.device.type == "cpu" else _LOOK_EVERY

    def held(A: DataStep, data: _Data, state: State) -> State:
        # No coefficients are kept for the backward pass.
        new = recomputed(step, A, data, state) if tracked else step(A, data, state)
        return new if every == 1 else select(state.done, state, new)

    return runner.run(held, A, data, state, every)


def recover(
    A: DataStep, frame: Frame, fixed: Fixed, x0: Tensor | None, tol: float | None, runner: Runner
) -> tuple[Tensor, Levels, State]:
    """x `(B, m)`, its levels, and the last state, in which `done` says that x has settled."""
    now, levels = begin(A, frame, fixed.b)
    data, zero = _Data(*fixed, *levels), torch.zeros_like(levels.first)
    if x0 is not None:
        now = Iterate(x0, torch.zeros_like(x0), x0)
    tangent, still = None, Iterate(*[torch.zeros_like(now.z)] * 3)
    if fixed.theta is None:
        with torch.no_grad():
            tangent = torch.stack(advance(A, A.probe, still, still.z, zero + 1, 0)[0], 1)
    state = State(*now, tangent, levels.first, zero + 1, zero, zero, zero.long(), zero > 0)
    if fixed.theta is not None and x0 is not None:
        state = state._replace(theta=fixed.theta)
    else:
        state = _run(runner, partial(_descend, frame), A, data, state)
    state = state._replace(tangent=None, done=zero > 0)
    state = _run(runner, partial(_settle, frame, tol), A, data, state)
    return frame.allowed(Iterate(state.z, state.d, state.y).answer(state.noisy)), levels, state
