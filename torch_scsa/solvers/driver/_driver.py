"""The way of every solve: normalise once, run a method chunk by chunk, and scale back once."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_scsa._tensors import is_traced, no_autocast, real_dtype
from torch_scsa.operators import Operator
from torch_scsa.solvers.batch import (
    Layout,
    Runner,
    largest,
    norm,
    power_of_two,
    write,
    zero_nonfinite,
)
from torch_scsa.solvers.driver._implicit import attach
from torch_scsa.solvers.driver._input import Given, Input, Settings, check_input
from torch_scsa.solvers.driver._problem import Method, Outcome, Problem
from torch_scsa.solvers.driver._report import ProgressLine, warn_unconverged, warn_user
from torch_scsa.solvers.driver._rounding import allow_for_rounding
from torch_scsa.solvers.driver._solution import Solution, Status
from torch_scsa.solvers.sensing import Map, Sensing, needs_grad

# Entries of one `(B, m)` working tensor. A CPU is quickest while these stay in its cache, and an
# accelerator when it is given as much as memory comfortably holds.
_CPU_CHUNK = 2**18
_DEVICE_CHUNK = 2**25
# With fewer rows a matrix product waits for memory.
_PRODUCT_ROWS = 256


def _normalised(
    method: Method, sensing: Sensing, data: Input, scale: Tensor, settings: Settings
) -> Problem:
    limit = method.max_iter if settings.max_iter is None else settings.max_iter
    unit = power_of_two(largest(data.b))
    gain = 1 if method.unit_columns else scale[:, :1]
    # Far beyond these bounds the answer no longer changes, and squares would overflow.
    big = torch.finfo(unit.dtype).max ** 0.3
    noise_std, lam, sigma_min, weights, x0 = data.given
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
        unit,
        unit / gain,
        torch.full_like(unit, sensing.n),
        None if settings.tol is None else float(settings.tol),
        settings.checked_options(),
        Runner(int(limit), bool(settings.fused)),
        data.structure,
    )


def _chunk_size(method: Method, problem: Problem) -> int:
    sensing, on_cpu = problem.sensing, problem.b.device.type == "cpu"
    numbers = method.sample_size(sensing.n, sensing.m)
    size = (_CPU_CHUNK if on_cpu else _DEVICE_CHUNK) // numbers
    if (own := sensing.own_entries) or sensing.is_matrix:
        # About 16 working tensors are alive at once, and each sample may bring its own matrix.
        numbers = 16 * numbers + 12 * own
        room = max(problem.options.memory_limit, 2**26) // (numbers * problem.b.element_size())
        if not own:
            size = max(size, _PRODUCT_ROWS // sensing.signals)
        elif on_cpu:
            size = min(size, max(16 * _CPU_CHUNK // own, 8 // sensing.signals))
        size = min(size, room)
    return max(size, 1)


def _run_chunks(
    method: Method, problem: Problem, matrices: Tensor, finite: Tensor, progress: bool
) -> tuple[Outcome, Tensor]:
    """Solve every sample that is finite and not zero. Returns ‖Ax − b‖ too."""
    count = problem.full(0, torch.long)
    status = torch.where(finite, count, int(Status.NONFINITE_INPUT))
    x = problem.b.new_zeros(len(problem.b), problem.sensing.m)
    residual_norm = problem.full(0)
    outcome = Outcome(x, status, count, problem.full(0), problem.full(math.inf), residual_norm)
    live = largest(problem.b)[:, 0].nonzero()[:, 0]
    with ProgressLine(method.name, len(live), progress) as line:
        runner = problem.runner._replace(report=line.iteration if progress else None)
        for index in live.split(_chunk_size(method, problem)) if len(live) else ():
            chunk = replace(problem.take(index, matrices[index]), runner=runner)
            # This spares the bookkeeping of each small operation. An operator is left out: it
            # might keep a tensor made here, which could then never be trained through.
            with (
                torch.inference_mode(problem.sensing.is_matrix and not is_traced()),
                torch.no_grad(),
            ):
                part = method.run(chunk)
            residual = part.residual_norm
            if residual is None:
                residual = norm(chunk.b - chunk.sensing.map.apply(part.x))
            # Stopping tests take NaN for done, so this is the one place that catches it.
            status = part.status.masked_fill(~residual.isfinite(), Status.BREAKDOWN)
            write(outcome, index, part._replace(status=status, residual_norm=residual))
            line.advance(len(index))
    return outcome, residual_norm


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
    weighted = problem.weighted(lam)
    x = attach(outcome.x, A, constant_A, problem.b, weighted, sigma, problem.penalty)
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
    rows, finite = zero_nonfinite(data.b)
    data, A, layout, given = data._replace(b=rows), data.A, data.layout, data.given
    unit_columns, memory_limit = method.unit_columns, settings.checked_options().memory_limit
    with no_autocast(layout.device):
        base = prepare(A, data.single, unit_columns, memory_limit)
        method, cause = allow_for_rounding(method, base)
        with torch.no_grad():
            sensing, matrices = data.sensing(base, unit_columns)
            scale = sensing.scale if sensing.shared else sensing.scale[matrices]
            problem = _normalised(method, sensing, data, scale, settings)
            outcome, residual = _run_chunks(method, problem, matrices, finite, settings.progress)
        x = outcome.x
        inputs = (rows, given.lam, given.sigma_min, given.weights)
        if method.differentiable and torch.is_grad_enabled():
            follows_noise = _is_noise_trained(method, given)
            trained = needs_grad(A, data.single)
            if trained or follows_noise or any(t is not None and t.requires_grad for t in inputs):
                base = base.attached(A, data.single, unit_columns) if trained else base
                live = data.sensing(base, unit_columns)[0].take(matrices)
                problem = _normalised(method, sensing, data, scale, settings)
                constant = sensing.map.take(matrices)
                x, residual = _differentiable(live.map, constant, problem, outcome, follows_noise)
                scale = live.scale
        unit, x_unit = problem.b_unit, problem.x_unit
        x = torch.where(finite, x * unit / scale, math.nan)
        lam = outcome.lam * unit * (unit / x_unit) if given.lam is None else given.lam
        sigma = outcome.sigma * x_unit
        if given.sigma_min is not None:
            sigma = torch.where(outcome.status == Status.CONVERGED, given.sigma_min, sigma)
        # The answer can be too large or too small for the caller's units and dtype.
        peak = largest(x.detach()).to(real_dtype(layout.result))
        lost = (finite & ~peak.isfinite()) | ((peak == 0) & (largest(outcome.x) > 0))
        status = outcome.status.masked_fill(lost, Status.BREAKDOWN)
        measures = (lam.detach(), sigma.detach(), residual * unit)
        solution = Solution(
            layout.signals(x),
            status.reshape(layout.batch),
            outcome.n_iter.reshape(layout.batch),
            *(torch.where(finite, value, math.nan).reshape(layout.batch) for value in measures),
        )
    if warn:
        describe = partial(method.tolerance, problem)
        warn_unconverged(method.name, problem.runner.max_iter, describe, solution, cause)
    return solution
