"""`solve` with a transform: check, normalise, iterate a chunk at a time, and scale back."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.checks import check_setting, refuse_complex, refuse_forward_mode
from torch_scsa._base.layout import Layout
from torch_scsa._base.rows import norm, take, weigh, zero_nonfinite
from torch_scsa._base.tensors import full_precision
from torch_scsa.engine._input import Given, Settings, flatten_settings
from torch_scsa.engine._loop import Runner
from torch_scsa.engine._options import Options
from torch_scsa.engine._pair import check_pair, on_device_of
from torch_scsa.engine._problem import status_of
from torch_scsa.engine._report import ProgressLine, warn_unconverged
from torch_scsa.engine._solution import Solution, Status
from torch_scsa.linear._data_step import DataStep, calibrate, check_values
from torch_scsa.methods.frame._frame import Frame, check_transform, signal_shape
from torch_scsa.methods.frame._schedule import SETTLED, Fixed, recover
from torch_scsa.methods.frame._units import Units, in_units
from torch_scsa.objective._penalty import PENALTIES
from torch_scsa.operators import Operator

_NAME, _MAX_ITER = "transform", 5000
_PAPERS_ONLY = ("c", "eps1", "eps2", "sigma0_factor")
# The entries of x in a chunk of samples: about one image on a CPU, whose cache holds no more.
_CPU_CHUNK, _DEVICE_CHUNK = 2**16, 2**24


def check_settings(method: str, settings: Settings) -> None:
    """Refuse, by name, what the iteration in a frame cannot honour."""
    if method not in ("auto", "fit"):
        raise ValueError(f"method={method!r} takes no transform; use 'auto' or 'fit'")
    given, default = vars(settings.checked_options()), vars(Options())
    refused = [f"options.{name}" for name in _PAPERS_ONLY if given[name] != default[name]]
    refused += [
        n
        for n in ("weights", "groups", "max_nonzeros", "max_residual")
        if getattr(settings, n) is not None
    ]
    refused += ["joint"] * bool(settings.joint)
    if refused:
        raise ValueError(f"{refused[0]} is not supported with transform; leave one of them out")


def _solve_chunk(
    A: DataStep, frame: Frame, b: Tensor, given: Given, tol: float | None, runner: Runner
) -> tuple[Tensor, ...]:
    """The fields of a `Solution`, in the caller's units and with a row for each sample."""
    levelled = A.level(b)
    units = Units.of(A, levelled)
    fixed = Fixed(
        levelled / units.b,
        in_units(given.noise_std, units.b, positive=False),
        in_units(given.lam, units.lam),
        in_units(given.sigma_min, units.x),
    )
    x0 = None if given.x0 is None else given.x0 / units.x
    x, levels, end = recover(A, frame, fixed, x0, tol, runner)
    lam = end.theta * units.lam
    lam = lam if given.lam is None else torch.where(end.done, given.lam, lam)
    sigma = end.theta / levels.ratio * units.x if given.sigma_min is None else given.sigma_min
    residual = norm(b / units.b - A.measure(x)) * units.b
    return x * units.x, status_of(end.done), end.n_iter, lam.detach(), sigma.detach(), residual


def _solve_rows(
    A: Tensor | Operator,
    frame: Frame,
    rows: Tensor,
    weights: Tensor | None,
    layout: Layout,
    settings: Settings,
    limit: int,
) -> list[Tensor]:
    given, matrices = flatten_settings(settings, layout), layout.matrices(A)
    refuse_forward_mode(A, rows, weights, *given)
    m = math.prod(frame.shape)
    if layout.size == 0:
        nothing = matrices[:, None]
        return [rows.new_zeros(0, m), nothing, nothing, *[rows.real[:, :1]] * 3]
    size = max((_CPU_CHUNK if layout.device.type == "cpu" else _DEVICE_CHUNK) // m, 1)
    if isinstance(A, Tensor) and A.ndim > 2:
        # Each sample of a chunk holds a copy of its matrix, and a scaled one.
        each = 2 * rows.shape[-1] * m * rows.element_size()
        size = max(min(size, settings.checked_options().memory_limit // each), 1)
    parts = []
    with ProgressLine(_NAME, layout.size, settings.progress) as line:
        runner = Runner(limit, report=line.iteration if settings.progress else None)
        for index in torch.arange(layout.size, device=layout.device).split(size):
            step = calibrate(
                A, layout, matrices[index], None if weights is None else weights[index]
            )
            own = take(given, index)
            parts.append(_solve_chunk(step, frame, rows[index], own, settings.tol, runner))
            line.advance(len(index))
    return [torch.cat(field) for field in zip(*parts, strict=True)]


def solve_in_frame(A: Any, b: Any, settings: Settings) -> Solution:
    """Check the input, and recover the signals that are sparse in `settings.transform`."""
    settings.check()
    A, rows, layout = check_pair(on_device_of(b, A), b)
    W = check_transform(settings.transform)
    layout = layout._replace(in_shape=signal_shape(layout.in_shape, W))
    check_values(A, layout)
    refuse_complex(settings.nonneg, layout.dtype)
    penalty = PENALTIES[settings.checked_options().penalty]
    frame = Frame(W, layout.in_shape, penalty, bool(settings.nonneg), bool(settings.fused))
    weights = layout.per_measurement(
        check_setting(settings.row_weights, "row_weights"), "row_weights"
    )
    limit = _MAX_ITER if settings.max_iter is None else int(settings.max_iter)
    with full_precision(layout.device):
        rows, finite = zero_nonfinite(weigh(rows, weights))
        x, status, n_iter, *measures = _solve_rows(A, frame, rows, weights, layout, settings, limit)
        # The stopping test takes NaN for done, and x may be too large for the caller's dtype.
        lost = ~x.detach().to(layout.result).isfinite().all(-1, keepdim=True)
        status = status.masked_fill(lost, Status.BREAKDOWN)
        solution = Solution(
            layout.signals(torch.where(finite, x, math.nan)),
            status.masked_fill(~finite, Status.NONFINITE_INPUT).reshape(layout.batch),
            (n_iter * finite).reshape(layout.batch),
            *(torch.where(finite, value, math.nan).reshape(layout.batch) for value in measures),
        )
    tol = settings.tol
    test = f"a change of {SETTLED} of the threshold" if tol is None else f"tol={tol:g}"
    warn_unconverged(_NAME, limit, lambda lam: test, solution)
    return solution
