"""Check, normalise, run and scale back: until converged, or to a fixed depth."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.backward import exact_backward, mark
from torch_scsa._base.checks import refuse_vmap
from torch_scsa._base.layout import Layout
from torch_scsa._base.modes import constant, forward_mode
from torch_scsa._base.private import in_func_transform
from torch_scsa._base.rows import changed, largest
from torch_scsa._base.tensors import full_precision, is_compiling, real_dtype
from torch_scsa.engine._chunks import run_chunks
from torch_scsa.engine._derivatives import Wanted, differentiable, in_full_precision, wanted_of
from torch_scsa.engine._input import Given, Input, Settings, check_input
from torch_scsa.engine._loop import Runner
from torch_scsa.engine._outliers import shows_outliers
from torch_scsa.engine._problem import Method, Outcome, Problem
from torch_scsa.engine._report import warn_of
from torch_scsa.engine._rounding import allow_for_rounding
from torch_scsa.engine._solution import Route, Solution, Status
from torch_scsa.engine._units import Units, normalise, screen, signals_of
from torch_scsa.linear._sensing import Sensing, check_values, witness
from torch_scsa.operators import Operator


def _solution(
    method: Method, data: Input, problem: Problem, units: Units, outcome: Outcome
) -> Solution:
    """The outcome in the caller's units and shapes."""
    assert outcome.residual_norm is not None
    assert outcome.route is not None
    assert outcome.noise_std is not None
    x, layout, given = signals_of(data, units, outcome.x), data.layout, data.given
    converged = outcome.status == int(Status.CONVERGED)
    with nullcontext() if is_compiling() else forward_mode(False), torch.no_grad():
        # A given value is reported as it was given, and not as its round trip through the units.
        if given.lam is not None and not method.lowers_lam:
            lam = given.lam.clone()
        else:
            lam = outcome.lam * units.b * (units.b / problem.x_unit)
            if given.lam is not None:
                lam = torch.where(converged, given.lam, lam)
        sigma = outcome.sigma * problem.x_unit
        if given.sigma_min is not None:
            sigma = torch.where(converged, given.sigma_min, sigma)
        # The answer can be too large or too small for the caller's units and dtype.
        peak = largest(x).to(real_dtype(layout.result))
        kept = (peak < math.inf) & (peak.sign() == largest(outcome.x).sign())
    status = outcome.status.where(kept, int(Status.BREAKDOWN))

    def shaped(value: Tensor, mark: float = math.nan) -> Tensor:
        return units.marked(value, mark).reshape(layout.batch)

    return Solution(
        x=layout.signals(units.marked(x)),
        status=shaped(status, int(Status.NONFINITE_INPUT)),
        n_iter=shaped(outcome.n_iter.clone(), 0),
        lam=shaped(lam),
        sigma=shaped(sigma),
        residual_norm=shaped(outcome.residual_norm * units.b),
        route=shaped(outcome.route.clone(), int(Route.NONE)),
        noise_std=shaped(outcome.noise_std.detach() * units.b),
    )


class Posed(NamedTuple):
    """The screened input, and its `problem` in these `units`.

    Attributes:
        matrices: Which of A's each sample uses.
        live: The samples that need solving, or None for all.
    """

    data: Input
    units: Units
    problem: Problem
    matrices: Tensor
    live: Tensor | None


def pose(method: Method, data: Input, base: Sensing | None, settings: Settings) -> Posed:
    """The problem for a method, on the prepared A `base`, or on one that is calibrated here."""
    unit_columns, solving = method.unit_columns, nullcontext if method.calibrated else constant
    with solving():
        sensing, matrices = data.calibrated() if base is None else data.sensing(base, unit_columns)
    data, units = screen(data, sensing, matrices, unit_columns)
    kernels = method.kernels(sensing, data.objective) if settings.fused else None
    limit = method.max_iter if settings.max_iter is None else int(settings.max_iter)
    runner = Runner(limit, bool(settings.fused) and kernels is None, None, kernels)
    with solving():
        problem, live = normalise(data, sensing, units, settings, runner), None
        # A b of zero needs no solving, unless its gradient comes from the iterations.
        if units.finite is not None and not method.calibrated:
            live = (units.finite & ~problem.is_void())[:, 0].nonzero()[:, 0]
    return Posed(data, units, problem, matrices, live)


def _converge(
    method: Method, data: Input, base: Sensing | None, settings: Settings, wanted: Wanted
) -> tuple[Problem, Solution, Tensor | None]:
    """Run the method. Also says whether the residual shows outliers, if that was checked."""
    data, units, problem, matrices, live = pose(method, data, base, settings)
    unit_columns, sensing, runner = method.unit_columns, problem.sensing, problem.runner
    with nullcontext() if method.calibrated else constant():
        outcome = run_chunks(method, problem, matrices, live, settings.progress, wanted.any)
        outliers = shows_outliers(method, data, problem, outcome, matrices)
    if wanted.any and base is not None:
        start = mark(data.b)
        base = base.attached(data.A, data.single, unit_columns) if wanted.in_A else base
        linked = data.sensing(base, unit_columns)[0].take(matrices)
        units = units._replace(columns=linked.scale)
        problem = normalise(data, sensing, units, settings, runner)
        held = sensing.map.take(matrices)
        outcome = differentiable(linked.map, held, problem, outcome, wanted.in_noise)
        outcome = in_full_precision(outcome, start)
    return problem, _solution(method, data, problem, units, outcome), outliers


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
    if in_func_transform():
        refuse_vmap(data.b, "b")
        refuse_vmap(witness(data.A, data.single), "A")
    with full_precision(data.layout.device):
        wanted = wanted_of(method, data)
        if method.calibrated:
            check_values(data.A, data.single)
            base, cause = None, ""
        else:
            memory_limit = settings.checked_options().memory_limit
            base = prepare(data.A, data.single, method.unit_columns, memory_limit)
            method, cause = allow_for_rounding(method, base)
            quick = settings.fused and not cause and not wanted.any
            if quick and (solution := method.shortcut(base, data, settings)) is not None:
                return solution
        problem, solution, outliers = _converge(method, data, base, settings, wanted)
    if warn:
        warn_of(method, problem, solution, cause, outliers)
    return solution


def _one_sample(data: Input) -> Input:
    """An empty batch as one sample of zeros. The sums keep the graph connected."""
    A, signals = data.A, data.single.batch[len(data.layout.batch) :]
    given = [None if value is None else value.sum(0, keepdim=True) for value in data.given]
    return changed(
        data,
        A=A.flatten(0, -3).sum(0) if isinstance(A, Tensor) and A.ndim > 2 else A,
        b=data.b.sum(0, keepdim=True),
        layout=changed(data.layout, batch=(1,)),
        single=changed(data.single, batch=(1, *signals)),
        objective=data.objective.mapped(lambda rows: rows.new_ones(1, rows.shape[-1])),
        row_weights=None,
        given=Given(*given),
    )


def _fixed_problem(
    data: Input, settings: Settings, prepare: Callable[[Input], Sensing], unit_columns: bool
) -> tuple[Input, Units, Problem]:
    # FFT libraries refuse an empty batch.
    data = _one_sample(data) if data.layout.size == 0 else data
    sensing = prepare(data)
    data, units = screen(data, sensing, None, unit_columns, fixed_depth=True)
    return data, units, normalise(data, sensing, units, settings, Runner(settings.max_iter or 0))


def run_fixed(
    run: Callable[[Problem], Tensor],
    data: Input,
    settings: Settings,
    prepare: Callable[[Input], Sensing],
    unit_columns: bool = False,
) -> Tensor:
    """`solve_with` for a layer of fixed depth: x alone, as one graph with no read on the host.

    `prepare` gives A in the order of the samples, and `run` gives x as `(..., B, m)`.
    """
    layout, start = data.layout, mark(data.b)
    with full_precision(layout.device):
        _, units, problem = _fixed_problem(data, settings, prepare, unit_columns)
        x = units.marked(signals_of(data, units, run(problem)))
        return exact_backward(layout.signals(x[..., :0, :] if layout.size == 0 else x), start)


def solve_fixed(
    method: Method, data: Input, settings: Settings, prepare: Callable[[Input], Sensing]
) -> Solution:
    """`run_fixed` for a method that takes `max_iter` steps. A warning would need a read."""
    layout, start = data.layout, mark(data.b)
    with full_precision(layout.device):
        data, units, problem = _fixed_problem(data, settings, prepare, method.unit_columns)
        solution = _solution(
            method, data, problem, units, in_full_precision(method.run(problem), start)
        )
    if layout.size:
        return solution
    empty = (field[:0].reshape(layout.batch + field.shape[1:]) for field in vars(solution).values())
    return Solution(*empty)


def calibrated(data: Input) -> Sensing:
    """The `prepare` of `run_fixed` for the iteration in a frame."""
    step, matrices = data.calibrated()
    return step if data.row_weights is not None else step.take(matrices)
