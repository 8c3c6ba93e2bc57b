"""What a solve tells the user besides its answer: progress, and warnings."""

import functools
import sys
import time
import warnings
from pathlib import Path
from types import FrameType

import torch
from torch import Tensor

from torch_scsa.engine._problem import Method, Problem
from torch_scsa.engine._solution import ConvergenceWarning, Solution, Status

# A residual this many times the stated noise is beyond both chance and a threshold's bias.
FAR = 3
# A cached property puts a frame of functools between two of the package's.
_LIBRARIES = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent), functools.__file__)


class ProgressLine:
    """One line on standard error that is rewritten as samples finish."""

    def __init__(self, name: str, total: int, enabled: bool) -> None:
        self._name, self._total, self._enabled = name, total, enabled
        self._finished, self._shown_at = 0, -1.0

    def __enter__(self) -> "ProgressLine":
        return self

    def __exit__(self, *error: object) -> None:
        self._show("", end="\n")

    def advance(self, count: int) -> None:
        """Count finished samples."""
        self._finished += count

    def iteration(self, number: int) -> None:
        """Show how far the running chunk is, ten times a second at most."""
        if time.monotonic() - self._shown_at > 0.1:
            self._shown_at = time.monotonic()
            self._show(f", iteration {number}")

    def _show(self, detail: str, end: str = "") -> None:
        if self._enabled:
            line = f"{self._name}: {self._finished}/{self._total} samples{detail:20}"
            print(f"\r{line}", end=end, file=sys.stderr, flush=True)


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside this package and torch."""
    frame: FrameType | None = sys._getframe(1)
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    return level


def warn_user(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's line."""
    warnings.warn(message, category, stacklevel=_callers_level())


def _unconverged(method: Method, problem: Problem, solution: Solution) -> str:
    lam = float(solution.lam[solution.status == Status.MAX_ITER].nanmedian())
    infeasible = "have no x with Ax = b: use a method that allows for noise"
    if problem.max_residual is not None:
        remedy = "raise it" + ", or max_nonzeros" * (problem.max_nonzeros is not None)
        infeasible = f"did not get within max_residual and hold the closest fit found: {remedy}"
    reasons = {
        Status.MAX_ITER: f"reached max_iter={problem.runner.max_iter} before meeting the "
        f"tolerance ({method.tolerance(problem, lam)}) and hold their last iterate: raise max_iter",
        Status.NONFINITE_INPUT: "hold NaN or inf in b, and are NaN",
        Status.INFEASIBLE: infeasible,
        Status.BREAKDOWN: "lost all precision or overflowed: rescale the data or use float64",
    }
    counts = {status: int((solution.status == status).sum()) for status in reasons}
    total = solution.status.numel()
    found = [f"{count} of {total} samples {reasons[s]}" for s, count in counts.items() if count]
    return f"{method.name}: {'; '.join(found)}. See Solution.status."


def _is_above_noise(method: Method, problem: Problem, solution: Solution) -> Tensor | None:
    """Which converged samples leave far more than the stated noise, unless a setting made them."""
    if not method.checks_noise or problem.noise_std is None or problem.is_steered():
        return None
    # Half of the working digits allow for rounding that A magnifies. The data may have fewer still.
    rounding = max(problem.eps**0.5, torch.finfo(solution.x.dtype).eps)
    least = problem.noise_std.detach().clamp(min=rounding) * problem.b_unit
    return (solution.noise_std > FAR * least.reshape(solution.status.shape)) & solution.converged


def warn_of_outliers(name: str, outliers: Tensor | None) -> None:
    """If `shows_outliers` has found any."""
    if outliers is not None and outliers.any():
        warn_user(
            f"{name}: a few entries of b − Ax are far larger than the rest. Least squares "
            "lets such outliers spoil x; pass loss=torch_scsa.losses.Robust(), or row_weights if "
            "you know which measurements are noisier."
        )


def warn_of(
    method: Method, problem: Problem, solution: Solution, cause: str, outliers: Tensor | None
) -> None:
    """One warning for each kind of fault: no convergence, outliers, and more noise than stated."""
    above = _is_above_noise(method, problem, solution)
    faults = [fault for fault in (above, outliers) if fault is not None]
    if not sum(faults, solution.status).any():
        return
    warn_of_outliers(method.name, outliers)
    if solution.status.any():
        message = _unconverged(method, problem, solution) + cause
        warnings.warn(message, ConvergenceWarning, stacklevel=_callers_level())
    if above is not None and above.any():
        warn_user(
            f"{method.name}: in {int(above.sum())} of {above.numel()} samples the residual is far "
            f"above the stated noise_std, at a median of {solution.noise_std[above].median():.3g}. "
            "Either there is more noise than stated, or x is not sparse enough to be recovered in "
            "full. See Solution.noise_std, or pass max_residual to demand a closer fit."
        )
