"""The stages of an unrolled `SCSAFIT`: FISTA while λ and σ fall, with no read on the host."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from collections.abc import Callable
from operator import index
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.private import constant_when_compiled
from torch_scsa._base.rows import largest, norm, total
from torch_scsa.engine._loop import repeat
from torch_scsa.engine._problem import Problem, group_lam_per_noise
from torch_scsa.linear._traced import measurements
from torch_scsa.nn._in_frame import Factors
from torch_scsa.nn._local_model import Local, models_of
from torch_scsa.nn._unrolled import Stages
from torch_scsa.objective._prox import ContinuousProx
from torch_scsa.steps._proximal import extrapolate, nesterov, proximal_gradient, safe_step

# No useful x is this many times longer than b. The bound keeps any learned steps finite.
_RADIUS = 1e3
# By this share of ‖b‖², and so by more than rounding, ‖b − Ay‖² is worse than at y = 0.
_WORSE = 1.001**2 - 1


# The compiler cannot trace the normal quantile. Older ones fail on a float result, but take text.
@constant_when_compiled
def _lam_per_noise(size: int, count: int) -> str:
    return repr(group_lam_per_noise(size, count))


class _State(NamedTuple):
    x: Tensor
    y: Tensor
    t: Tensor


class _Rules(NamedTuple):
    """The first λ and the safe step, `(B, 1)`, and each stage's step, λ and σ, `(B, stages)`."""

    top: Tensor
    safe: Tensor
    steps: Tensor
    lams: Tensor
    sigmas: Tensor


def _schedule(
    problem: Problem, factors: Factors, first: Local, reach: float, largest_group: int
) -> Callable[[Local], _Rules]:
    """The rules for any model of the loss. λ starts where x leaves 0 under the `first`."""
    A, objective, weights, eps = problem.sensing, problem.objective, problem.weights, problem.eps
    typical: Tensor | float = 1.0
    if objective.groups.labels is not None and weights is not None:
        # Weights of groups often carry their √size, which a chosen λ allows for already.
        typical = (total(weights) / measurements(weights)).clamp(min=eps)
    top = (2 * largest(objective.entry_size(first.correlation))).clamp(min=eps) / typical
    count, depth = objective.groups.count or A.m, len(factors.lam)
    size = A.signals * (largest_group if count * A.signals < A.m else 1)
    progress = torch.arange(1, depth + 1, dtype=top.dtype, device=top.device) / depth
    told = problem.lam is None and first.noise is not None
    factor = float(_lam_per_noise(index(size), index(count))) if told else 0.0

    def rules(local: Local) -> _Rules:
        if problem.lam is not None:
            end = problem.lam if local.curvature is None else problem.lam / local.curvature
        else:
            end = top * reach
            if local.noise is not None:
                end = torch.maximum(end, factor * local.noise / typical)
        end = end.clamp(eps, 1 / eps)
        lams = torch.lerp(torch.maximum(top, end).log(), end.log(), progress).exp() * factors.lam
        safe = safe_step(A.squared_norm if local.peak is None else A.squared_norm * local.peak)
        steps = safe * factors.step
        # No σ is so small that the threshold jumps: a jump has no gradient to learn from.
        least = steps * lams * objective.penalty.curvature * 1.01
        least = least if weights is None else least * largest(weights)
        return _Rules(top, safe, steps, lams, torch.maximum(lams * factors.sigma, least))

    return rules


def fista_stages(problem: Problem, factors: Factors, iters: int, largest_group: int) -> Stages:
    """Stages of `iters` steps from x = 0."""
    objective, depth = problem.objective, len(factors.lam)
    models, prox = models_of(problem), ContinuousProx(objective)
    # FISTA follows λ down by a fixed factor per step, less so at first.
    reach = max(math.exp(-1.6 * (depth * iters) ** 0.3), 1000 * problem.eps)
    rules_for = _schedule(problem, factors, models.first, reach, largest_group)
    first = rules_for(models.first)
    falls = (first.lams / first.top).clamp(max=1)
    radius, worse = _RADIUS * (models.size + 1), _WORSE * models.size.square()

    def held(v: Tensor) -> Tensor:
        return v * (radius / torch.maximum(norm(v.detach()), radius))

    def stage(k: int, state: _State) -> _State:
        model = models.at(state.x, reach ** ((k + 1) / depth), falls[:, k, None])

        def step(_: int, now: _State) -> _State:
            local = model(now.y)
            rules = first if objective.is_squared() else rules_for(local)
            length, sigma = rules.steps[:, k, None], rules.sigmas[:, k, None]
            lam = problem.weighted(rules.lams[:, k, None])
            # Long steps make the odd sample oscillate. One that fits worse than x = 0 does
            # takes a safe step, which damps it at once.
            taken = torch.where(local.excess > worse, length.minimum(rules.safe), length)
            x = proximal_gradient(now.x, now.y, local.correlation, taken, lam, sigma, prox)
            # Shortening x would take it off its bounds or its total, so there y is held instead.
            x = held(x) if objective.is_conic() else x
            t, momentum = nesterov(now.t)
            y = extrapolate(x, now.x, (momentum * factors.momentum[k]).clamp(max=1))
            return _State(x, y if objective.is_conic() else held(y), t)

        return repeat(step, state, iters)

    zero = torch.zeros_like(models.first.correlation)
    return stage, _State(zero, zero, radius.new_ones(()))
