"""Check, normalise, search and scale back."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.backward import exact_backward, mark
from torch_scsa._base.checks import refuse_vmap
from torch_scsa._base.modes import constant, is_differentiating
from torch_scsa._base.rows import largest, power_of_two, put
from torch_scsa._base.tensors import as_tensor, full_precision, real_dtype, working_dtype
from torch_scsa.engine._chunks import by_chunks, chunk_size
from torch_scsa.engine._driver import Posed, pose
from torch_scsa.engine._input import Input, Settings, check_input
from torch_scsa.engine._problem import Method, Problem, unsolved
from torch_scsa.engine._report import FAR, warn_user
from torch_scsa.engine._solution import ConvergenceWarning, Status
from torch_scsa.engine._units import normalise
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.linear._sensing import Sensing, reusable
from torch_scsa.methods.locate._checks import check_grid, evaluate
from torch_scsa.methods.locate._gradients import attached
from torch_scsa.methods.locate._grid import Grid, survey
from torch_scsa.methods.locate._posed import ROOM, Found, data_of, most_sources, no_sources
from torch_scsa.methods.locate._schedule import find_sources
from torch_scsa.methods.locate._sources import Sources
from torch_scsa.steps._projection import LARGEST

# `pose` reads only the budget, which is that of the last descent, and the scaling of the columns.
_METHOD = Method("locate", unsolved, 500, lambda *_: "", unit_columns=True)


def _checked(matrix: Tensor, b: Tensor, settings: Settings) -> Input:
    """`check_input` with the grid's atoms as A, and with its errors in the caller's words."""
    if matrix.is_complex() or b.is_complex():
        if settings.nonneg is True:
            raise ValueError(
                "nonneg needs real values, but atom or b is complex; for real values, join the "
                "real and the imaginary part of each along the last dimension"
            )
        if not getattr(settings.loss, "_radial", True):
            name = type(settings.loss).__name__
            raise ValueError(f"{name} needs real data, but atom or b is complex")
    if settings.noise_std is not None and not getattr(settings.loss, "has_scale", True):
        name = type(settings.loss).__name__
        raise ValueError(f"noise_std is not supported with {name}, which implies its own noise")
    return check_input(matrix, b, settings)


def _eps(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps if dtype.is_floating_point or dtype.is_complex else 0


def _weighted(problem: Problem, data: Input) -> tuple[Problem, Tensor]:
    """The problem with its row weights, and the unit `(B, 1)` that those are divided by."""
    if data.row_weights is None:
        return problem, problem.full(1)
    weights = data.row_weights.expand(data.single.size, -1).reshape(problem.b.shape)
    unit, rows = power_of_two(largest(weights)), problem.full(0) + data.measurements()
    return problem.but(row_weights=weights / unit, rows=rows), unit


def _search(posed: Posed, problem: Problem, grid: Grid) -> Found:
    """All samples' sources, with room for as many as `Sources` says."""
    given, n = problem.max_nonzeros, len(grid.matrix)

    def greatest(counts: Tensor) -> int:
        return max(int(counts.max()), 1) if len(counts) else 1

    # The last addition may exceed the limit, and is then exchanged for another source.
    width = greatest(most_sources(problem, grid, ROOM)) + 1
    vectors = posed.problem.sensing.signals + width * grid.points.shape[-1]
    size = chunk_size(problem, lambda *_: vectors * max(n, len(grid.points)))
    run = partial(find_sources, grid=grid, width=width)
    found = by_chunks(run, problem, put(no_sources(problem, grid, width)), size, posed.live)
    fixed = given is not None and greatest(given.clamp(max=n + 1)) <= n
    width = greatest(given if given is not None and fixed else found.fit.count)
    return found.resized(width, grid.atoms.home)


def _sources(posed: Posed, found: Found, grid: Grid, unit: Tensor, shape: torch.Size) -> Sources:
    """The answer in the caller's units and shapes. `shape` is that of one position."""
    fit, layout, units = found.fit, posed.data.layout, posed.units
    factor = (units.b / unit)[..., None] / grid.atoms.normalised(fit.positions)[1].mT
    x, x_std = (fit.x * factor).to(layout.result), found.x_std * factor.detach()
    sound = x.isfinite().flatten(1).all(1, keepdim=True)
    status = units.marked(found.status.where(sound, int(Status.BREAKDOWN)), Status.NONFINITE_INPUT)
    places, real = (*layout.batch, x.shape[-1], *shape), real_dtype(layout.result)

    def values(rows: Tensor) -> Tensor:
        marked = units.marked(rows.flatten(1))
        return marked.reshape(*posed.data.single.batch, x.shape[-1])

    return Sources(
        count=fit.count.reshape(layout.batch),
        positions=fit.positions.reshape(places),
        x=values(x),
        std=found.std.reshape(places),
        x_std=values(x_std.to(real)),
        noise_std=units.marked(found.noise_std * units.b).reshape(layout.batch),
        status=status.reshape(layout.batch),
    )


def _warn_of(sources: Sources, problem: Problem, found: Found) -> None:
    total, far = sources.status.numel(), torch.zeros_like(found.status)
    if problem.noise_std is not None and problem.max_nonzeros is None:
        far = found.noise_std > FAR * problem.noise_std.clamp(min=problem.eps**0.5)
    if not (sources.status + far.view_as(sources.status)).any():
        return
    reasons = {
        Status.MAX_ITER: "did not settle (check that atom is smooth between the grid's points, and "
        f"that b is a sum of few atoms), or stopped at {LARGEST} sources (raise max_nonzeros)",
        Status.NONFINITE_INPUT: "hold NaN or inf in b, and are NaN",
        Status.BREAKDOWN: "lost all precision or overflowed: rescale the data or use float64",
    }
    counts = {status: int((sources.status == status).sum()) for status in reasons}
    if faults := [f"{k} of {total} samples {reasons[s]}" for s, k in counts.items() if k]:
        warn_user(f"locate: {'; '.join(faults)}. See Sources.status.", ConvergenceWarning)
    if count := int(far.sum()):
        warn_user(
            f"locate: in {count} of {total} samples the residual is far above the stated "
            "noise_std. Either there is more noise than stated, or b is not a sum of a few atoms "
            "within the grid's range. See Sources.noise_std."
        )


def locate_with(atom: Any, b: Any, grid: Any, periodic: Any, settings: Settings) -> Sources:
    """Check the input and find its sources."""
    refuse_vmap(b, "b")
    points = check_grid(grid, b)
    b = as_tensor(b, "b").to(points.device)
    start = mark(b)
    with full_precision(b.device):
        with reusable():
            points, values = evaluate(atom, points, b)
        data = _checked(values.mT, b, settings)
        base = Sensing.prepare(data.A, data.single, True, settings.checked_options().memory_limit)
        # The steps weight the atoms as they evaluate them, so all samples share the grid's matrix.
        posed = pose(_METHOD, data._replace(row_weights=None), base, settings)
        assert isinstance(base.map, MatrixMap)
        with reusable():
            eps = max(_eps(values.dtype), _eps(working_dtype(b.dtype)), posed.problem.eps)
            surveyed = survey(atom, points, base.map.matrix, eps, _eps(b.dtype), periodic)
            problem, unit = _weighted(posed.problem, data)
            found = _search(posed, problem, surveyed)
        if is_differentiating() and len(problem.b):
            linked = normalise(posed.data, problem.sensing, posed.units, settings, problem.runner)
            known = data_of(_weighted(linked, data)[0], surveyed)
            positions, x = attached(surveyed.atoms, known, found.fit)
            fit = found.fit._replace(
                positions=exact_backward(positions, start), x=exact_backward(x, start)
            )
            found = found._replace(fit=fit)
        sources = _sources(posed, found, surveyed, unit, points.shape[1:])
    with constant():
        _warn_of(sources, problem, found)
    return sources
