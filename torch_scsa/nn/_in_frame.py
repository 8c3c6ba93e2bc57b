"""The iteration of `transform=` at a fixed depth, with no read on the host."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import changed
from torch_scsa.engine._loop import repeat
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._data_step import DataStep
from torch_scsa.nn._unrolled import Stages
from torch_scsa.steps._frame import MOMENTUM, Iterate, frame_step, theta_for
from torch_scsa.steps._frame_loss import Response, respond, start_of

# Without a noise level θ ends at this share of the first one, about where `solve` ends on a
# photograph without noise.
_END = 1 / 32
# No σ is so small that the threshold jumps: a jump has no gradient to learn from.
_MOST_CONCAVE = 0.99


class Factors(NamedTuple):
    """What an unrolled `SCSAFIT` multiplies its rules by, each `(stages,)`."""

    lam: Tensor
    step: Tensor
    sigma: Tensor
    momentum: Tensor


class _State(NamedTuple):
    x: Tensor
    iterate: Iterate
    response: Response


def frame_stages(problem: Problem, factors: Factors, iters: int) -> Stages:
    """Stages of `iters` steps. θ falls to that of `lam`, or as far as the depth can follow."""
    A, b, depth = problem.sensing, problem.b, len(factors.lam)
    assert isinstance(A, DataStep)
    assert problem.frame is not None
    frame, first, response, levels, typical, _pace = start_of(A, problem.frame, b)
    if problem.lam is not None:
        end = floor = theta_for(A, problem.lam, typical)
    else:
        floor = levels.per_noise * (
            levels.noise if problem.noise_std is None else problem.noise_std
        )
        reach = (1 - levels.fall).pow(depth * iters).clamp(min=_END)
        end = torch.maximum(floor, levels.first * reach)
    top = torch.maximum(levels.first, end)
    steepest = _MOST_CONCAVE / problem.objective.penalty.curvature

    def stage(k: int, state: _State) -> _State:
        theta = top * (end / top) ** ((k + 1) / depth)
        ratio, noisy = (levels.ratio / factors.sigma[k]).clamp(max=steepest), floor / theta
        momentum = (MOMENTUM * factors.momentum[k]).clamp(max=1)
        # The step is squeezed below 2, where a projection would stop contracting.
        overshoot = (factors.step[k] - 1) / (factors.step[k] + 1)

        def step(_: int, now: _State) -> _State:
            z = frame.threshold(now.iterate.y, theta * factors.lam[k], ratio)
            fitted = respond(A, frame, b, now.response, z, theta, levels)
            new, _residual = frame_step(A, fitted.b, now.iterate, z, noisy, levels, momentum)
            return _State(now.x, Iterate(new.z, new.d, new.y + overshoot * new.d), fitted)

        last = repeat(step, state, iters)
        return changed(last, x=last.iterate.answer(frame, noisy))

    return stage, _State(first.y, first, response)
