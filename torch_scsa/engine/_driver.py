"""The way of every solve: normalise once, run a method chunk by chunk, and scale back once."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.layout import Layout
from torch_scsa._base.rows import largest, norm, zero_nonfinite
from torch_scsa._base.tensors import full_precision, real_dtype
from torch_scsa.engine._chunks import run_chunks
from torch_scsa.engine._implicit import attach
from torch_scsa.engine._input import Given, Input, Settings, check_input
from torch_scsa.engine._loop import Runner
from torch_scsa.engine._problem import Method, Outcome, Problem
from torch_scsa.engine._report import warn_unconverged, warn_user
from torch_scsa.engine._rounding import allow_for_rounding
from torch_scsa.engine._solution import Solution, Status
from torch_scsa.linear._maps import Map
from torch_scsa.linear._sensing import Sensing, needs_grad
from torch_scsa.operators import Operator
from torch_scsa.steps._point import Terms


def _normalised(
    method: Method, sensing: Sensing, data: Input, scale: Tensor, unit: Tensor, settings: Settings
) -> Problem:
    limit = method.max_iter if settings.max_iter is None else settings.max_iter
    options = settings.checked_options()
    gain = 1 if method.unit_columns else scale[:, :1]
    kernels = method.kernels(sensing, data.objective) if settings.fused else None
    runner = Runner(int(limit), bool(settings.fused) and not kernels, None, kernels)
    # Far beyond these bounds the answer no longer changes, and squares would overflow.
    big = torch.finfo(unit.dtype).max ** 0.3
    noise_std, lam, sigma_min, weights, x0, max_nonzeros, max_residual = data.given
    return Problem(
        sensing,
        data.b / unit,
        None if noise_std is None else (noise_std / unit).clamp(max=big),
        None if lam is None else (lam / unit / gain).clamp(max=big),
        None
        if sigma_min is None
        else (sigma_min.clamp(max=1e38) / unit * gain).clamp(1 / big, big),
        weights,
        None if x0 is None else x0 * scale / unit,
        max_nonzeros,
        None if max_residual is None else (max_residual / unit).clamp(max=big),
        unit,
        unit if method.unit_columns else unit / gain,
        torch.zeros_like(unit) + data.measurements(),
        None if settings.tol is None else float(settings.tol),
        options,
        runner,
        data.objective,
    )


def _differentiable(
    A: Map, constant_A: Map, problem: Problem, outcome: Outcome, follows_noise: bool
) -> tuple[Tensor, Tensor]:
    """x and its residual norm, with gradients to A and to the tensors of `problem`."""
    lam, sigma = outcome.lam, outcome.sigma
    if problem.lam is not None:
        lam = lam + (problem.lam - problem.lam.detach())
    elif (noise := problem.noise_std) is not None and follows_noise:
        lam = lam * (1 + (noise - noise.detach()) / noise.detach().masked_fill(noise == 0, 1))
    if problem.sigma_min is not None:
        sigma = sigma + (problem.sigma_min - problem.sigma_min.detach())
    terms = Terms(problem.b, problem.weighted(lam), sigma, problem.objective)
    x = attach(outcome.x, A, constant_A, terms)
    return x, norm(problem.b - A.apply(x))


def _is_noise_trained(method: Method, given: Given) -> bool:
    if given.lam is not None or given.noise_std is None or not given.noise_std.requires_grad:
        return False
    if not method.follows_noise:
        warn_user(
            f"noise_std gets no gradient from method={method.name!r}, which learns λ from the "
            "data; train lam, or use method='fit'"
        )
    return method.follows_noise


def _may_be_trained(data: Input) -> bool:
    tensors = (t for t in (data.A, data.b, *data.given) if t is not None)
    return torch.is_grad_enabled() and any(getattr(t, "requires_grad", True) for t in tensors)


def _screened(data: Input) -> tuple[Input, Tensor, Tensor | None, Tensor | None]:
    """The input without NaN or inf, max|b|, which samples were finite, and which need solving.

    The last two are None in the usual case, in which that is all of them.
    """
    peak = largest(data.b.detach())
    if math.isfinite(peak.log().sum()):
        return data, peak, None, None
    rows, finite = zero_nonfinite(data.b)
    peak = peak.where(finite, 0)
    return data._replace(b=rows), peak, finite, peak[:, 0].nonzero()[:, 0]


def _scaled_back(
    problem: Problem,
    data: Input,
    outcome: Outcome,
    x: Tensor,
    residual: Tensor,
    finite: Tensor | None,
) -> Solution:
    """The solution in the caller's units, which x has already."""
    unit, x_unit, layout, given = problem.b_unit, problem.x_unit, data.layout, data.given
    lam = outcome.lam * unit * (unit / x_unit) if given.lam is None else given.lam.detach().clone()
    sigma = outcome.sigma * x_unit
    if given.sigma_min is not None:
        sigma = torch.where(outcome.status == Status.CONVERGED, given.sigma_min.detach(), sigma)
    # The answer can be too large or too small for the caller's units and dtype.
    peak = largest(x.detach()).to(real_dtype(layout.result))
    kept = (peak < math.inf) & (peak.sign() == largest(outcome.x).sign())
    assert outcome.route is not None
    assert outcome.noise_std is not None
    status, measures = (
        outcome.status.where(kept, int(Status.BREAKDOWN)),
        [lam, sigma, residual * unit, outcome.noise_std * unit],
    )
    if finite is not None:
        status = status.where(finite, int(Status.NONFINITE_INPUT))
        x, *measures = (value.where(finite, math.nan) for value in (x, *measures))
    fields = (status, outcome.n_iter.clone(), *measures[:-1], outcome.route.clone(), measures[-1])
    return Solution(layout.signals(x), *(field.reshape(layout.batch) for field in fields))


Prepare = Callable[[Tensor | Operator, Layout, bool, int], Sensing]


def solve_with(
    method: Method,
    A: Any,
    b: Any,
    settings: Settings,
    prepare: Prepare = Sensing.prepare,
    warn: bool = True,
) -> Solution:
    """Check the input and solve it by `method`. A layer passes a `prepare` that remembers."""
    data = check_input(A, b, settings)
    unit_columns, memory_limit = method.unit_columns, settings.checked_options().memory_limit
    with full_precision(data.layout.device):
        base = prepare(data.A, data.single, unit_columns, memory_limit)
        method, cause = allow_for_rounding(method, base)
        quick = settings.fused and not cause and not _may_be_trained(data)
        if quick and (solution := method.shortcut(base, data, settings)) is not None:
            return solution
        data, peak, finite, live = _screened(data)
        rows, A, given, unit = data.b, data.A, data.given, data.objective.loss.unit(peak)
        with torch.no_grad():
            sensing, matrices = data.sensing(base, unit_columns)
            scale = sensing.scale if sensing.shared else sensing.scale[matrices]
            problem = _normalised(method, sensing, data, scale, unit, settings)
            outcome = run_chunks(method, problem, matrices, live, settings.progress)
        x, residual = outcome.x, outcome.residual_norm
        assert residual is not None
        inputs = (rows, given.lam, given.sigma_min, given.weights)
        if method.differentiable and torch.is_grad_enabled():
            follows_noise = _is_noise_trained(method, given)
            trained = needs_grad(A, data.single)
            if trained or follows_noise or any(t is not None and t.requires_grad for t in inputs):
                base = base.attached(A, data.single, unit_columns) if trained else base
                linked = data.sensing(base, unit_columns)[0].take(matrices)
                problem = _normalised(method, sensing, data, scale, unit, settings)
                constant = sensing.map.take(matrices)
                x, residual = _differentiable(
                    linked.map, constant, problem, outcome.copied(), follows_noise
                )
                scale = linked.scale
        solution = _scaled_back(problem, data, outcome, x * unit / scale, residual, finite)
    if warn:
        describe = partial(method.tolerance, problem)
        warn_unconverged(method.name, problem.runner.max_iter, describe, solution, cause)
    return solution
