"""What a solve tells the user besides its answer: progress, and one warning."""

import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import FrameType

import torch

from torch_scsa.engine._solution import ConvergenceWarning, Solution, Status

_LIBRARIES = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))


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


def warn_user(message: str) -> None:
    """Warn at the caller's line."""
    warnings.warn(message, UserWarning, stacklevel=_callers_level())


def warn_unconverged(
    name: str, max_iter: int, describe: Callable[[float], str], solution: Solution, cause: str = ""
) -> None:
    """Give one warning for all the samples that did not converge.

    `describe` states the stopping test, given the λ of a sample that missed it.
    """
    if not solution.status.any():
        return
    lam = float(solution.lam[solution.status == Status.MAX_ITER].nanmedian())
    tolerance = describe(lam)
    reasons = {
        Status.MAX_ITER: f"reached max_iter={max_iter} before meeting the "
        f"tolerance ({tolerance}) and hold their last iterate: raise max_iter",
        Status.NONFINITE_INPUT: "hold NaN or inf in b, and are NaN",
        Status.INFEASIBLE: "have no x with Ax = b: use a method that allows for noise",
        Status.BREAKDOWN: "lost all precision or overflowed: rescale the data or use float64",
    }
    counts = {status: int((solution.status == status).sum()) for status in reasons}
    total = solution.status.numel()
    found = [f"{count} of {total} samples {reasons[s]}" for s, count in counts.items() if count]
    message = f"{name}: {'; '.join(found)}. See Solution.status.{cause}"
    warnings.warn(message, ConvergenceWarning, stacklevel=_callers_level())
