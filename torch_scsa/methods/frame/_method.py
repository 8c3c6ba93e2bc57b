"""`solve` with a transform, as a method."""

import math

from torch_scsa._base.backward import exact_backward, mark
from torch_scsa._base.modes import constant
from torch_scsa.engine._input import Settings
from torch_scsa.engine._options import Options
from torch_scsa.engine._problem import Method, Outcome, Problem, status_of
from torch_scsa.engine._solution import Route
from torch_scsa.linear._data_step import DataStep
from torch_scsa.methods.frame._mismatch import warn_of_mismatch
from torch_scsa.methods.frame._removal import fused_removal
from torch_scsa.methods.frame._schedule import SETTLED, Target, recover
from torch_scsa.objective._prox import CONVEX
from torch_scsa.objective._term import Term
from torch_scsa.steps._frame import lam_per_theta, theta_for
from torch_scsa.steps._frame_loss import start_of

_PAPERS_ONLY = ("c", "eps1", "eps2", "sigma0_factor")


def _run(problem: Problem) -> Outcome:
    A, frame, b, marked = problem.sensing, problem.frame, problem.b, mark(problem.b)
    assert isinstance(A, DataStep)
    assert frame is not None
    if problem.runner.fused:
        frame = frame._replace(removal=fused_removal)
    start = start_of(A, frame, b)
    theta = None if problem.lam is None else theta_for(A, problem.lam, start.typical)
    sigma = None if problem.sigma_min is None else problem.sigma_min.clamp(min=problem.eps)
    end = recover(problem, A, start, Target(problem.noise_std, theta, sigma))
    x = exact_backward(end.iterate.answer(frame, end.noisy), marked)
    with constant():
        z, loss, noise = end.iterate.z, start.frame.objective.loss, end.noise_std()
        if isinstance(loss, Term):
            noise = loss.noise(A.measure(z), b) / end.freedom.sqrt()
        # A given λ may leave as much of b as the caller likes.
        if theta is None:
            error = (end.response.b - A.map.apply(z)) / end.freedom
            warn_of_mismatch(A, frame, end.response.b, error * end.done)
        lam = end.theta * lam_per_theta(A, start.typical)
        if sigma is None:
            sigma = end.theta / start.levels.ratio
        else:
            # The driver has put a bound in the place of an infinite σ.
            sigma = sigma.masked_fill(sigma >= CONVEX, math.inf)
    misfit = problem.objective.loss.at(noise).misfit(A.measure(x), b)
    return Outcome(x, status_of(end.done), end.n_iter, lam, sigma, misfit, noise_std=noise)


def _tolerance(problem: Problem, lam: float) -> str:
    tol = problem.tol
    return f"a change of {SETTLED} of the threshold" if tol is None else f"tol={tol:g}"


def _sample_size(n: int, m: int) -> int:
    """A frame has many coefficients for each entry, so a CPU's cache holds about one image."""
    return 4 * m


FRAME = Method(
    "transform",
    _run,
    5000,
    _tolerance,
    Route.FRAME,
    takes=("lam", "nonneg", "row_weights", "loss", "bounds", "total"),
    differentiable=False,
    sample_size=_sample_size,
    calibrated=True,
    lowers_lam=True,
)


def frame_method(name: str, settings: Settings) -> Method:
    """`FRAME`, if it can stand for the method called `name` and honour the settings."""
    if name not in ("auto", "fit"):
        raise ValueError(f"method={name!r} takes no transform; use 'auto' or 'fit'")
    given, default = vars(settings.checked_options()), vars(Options())
    refused = [f"options.{option}" for option in _PAPERS_ONLY if given[option] != default[option]]
    if refused := refused + FRAME.refused(settings):
        raise ValueError(f"{refused[0]} is not supported with transform; leave one of them out")
    return FRAME
