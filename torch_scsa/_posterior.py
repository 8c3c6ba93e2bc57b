"""`posterior`: inclusion probabilities, means and intervals for a sparse x."""

from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.checks import check_count, refuse_vmap
from torch_scsa._base.modes import constant
from torch_scsa._base.tensors import full_precision, is_compiling, real_dtype
from torch_scsa.engine._chunks import by_chunks, chunk_size, graphless
from torch_scsa.engine._driver import Posed, pose
from torch_scsa.engine._input import Settings, check_input
from torch_scsa.engine._outliers import shows_outliers
from torch_scsa.engine._problem import Outcome, Problem, unsolved
from torch_scsa.engine._report import FAR, warn_of_outliers, warn_user
from torch_scsa.engine._solution import ConvergenceWarning
from torch_scsa.engine._untraced import outside_the_graph
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto._auto import AUTO
from torch_scsa.methods.posterior._belief import Belief, surely_zero
from torch_scsa.methods.posterior._result import Posterior
from torch_scsa.methods.posterior._schedule import posterior_of
from torch_scsa.objective._loss import Loss
from torch_scsa.steps.posterior._state import LARGEST
from torch_scsa.steps.posterior._tally import from_parts

DRAWS = 128


def _in_callers_units(posed: Posed, belief: Belief) -> Posterior:
    layout, units = posed.data.layout, posed.units
    stated = posed.data.given.noise_std
    noise_std = belief.noise_std * units.b if stated is None else stated
    inclusion, mean, variance = (values[..., 0] for values in belief.slab.with_zeros(1))
    unit = units.marked(units.b / units.columns)

    def by_entry(values: Tensor) -> Tensor:
        return values.reshape(layout.batch + layout.in_shape).to(real_dtype(layout.result))

    return Posterior(
        inclusion=by_entry(units.marked(inclusion[..., 0])),
        mean=layout.signals(from_parts(mean) * unit),
        std=by_entry(variance.sum(-1).sqrt() * unit),
        converged=units.marked(belief.converged, False).reshape(layout.batch),
        noise_std=units.marked(noise_std).reshape(layout.batch).clone(),
        _slab=belief.slab,
        _unit=unit,
        _nonneg=posed.problem.objective.is_nonneg(),
    )


def _warn(posed: Posed, fit: Outcome, belief: Belief) -> None:
    problem, size = posed.problem, posed.data.layout.size
    warn_of_outliers("posterior", shows_outliers(AUTO, posed.data, problem, fit, posed.matrices))
    doubtful = ~belief.converged & ~belief.crowded
    reasons = {
        "have chains that disagree: raise draws": doubtful & (belief.n_iter > 0),
        f"need more than the {LARGEST} non-zeros that a chain can hold": belief.crowded,
        "are too large for chains, and not borne out by solve": doubtful & (belief.n_iter == 0),
        "hold NaN or inf in b, and are NaN": ~posed.units.marked(
            problem.full(1, torch.bool), False
        ),
    }
    counts = {reason: int(which.sum()) for reason, which in reasons.items()}
    if found := [f"{count} of {size} samples {why}" for why, count in counts.items() if count]:
        warn_user(f"posterior: {'; '.join(found)}. See Posterior.converged.", ConvergenceWarning)
    if problem.noise_std is not None and fit.noise_std is not None:
        above = fit.noise_std > FAR * problem.noise_std.clamp(min=problem.eps**0.5)
        if count := int(above.sum()):
            warn_user(
                f"posterior: in {count} of {size} samples the residual is far above the stated "
                "noise_std, which makes the intervals too narrow. Leave it out to have it learned."
            )


def _run(chunk: Problem, seed: int, draws: int) -> tuple[Outcome, Belief]:
    with graphless(chunk):
        return posterior_of(chunk, seed, draws)


def run_posterior(
    A: Any, b: Any, settings: Settings, seed: int = 0, draws: int = DRAWS, warns: bool = True
) -> Posterior:
    """`posterior`, with its own arguments checked."""
    refuse_vmap(b, "b")
    with constant():
        data = check_input(A, b, settings)
        with full_precision(data.layout.device):
            base = Sensing.prepare(
                data.A, data.single, True, settings.checked_options().memory_limit
            )
            posed = pose(AUTO, data, base, settings)
            problem, run = posed.problem, partial(_run, seed=seed, draws=draws)
            blank, size = (unsolved(problem), surely_zero(problem)), chunk_size(problem)
            fit, belief = by_chunks(run, problem, blank, size, posed.live, posed.matrices)
            if warns:
                _warn(posed, fit, belief)
            return _in_callers_units(posed, belief)


def posterior(
    A: Any,
    b: Any,
    *,
    noise_std: Any = None,
    nonneg: bool = False,
    groups: Any = None,
    joint: bool = False,
    row_weights: Any = None,
    loss: Loss | None = None,
    seed: int = 0,
    draws: int = DRAWS,
) -> Posterior:
    """Estimate the posterior distribution of a sparse x, for a batch of measurements b.

    The model is b = Ax + Gaussian noise, with a spike-and-slab prior in place of the SCSA penalty.
    For each column aᵢ of A, ‖aᵢ‖·xᵢ is either zero or drawn from a Student's t. The noise level,
    the number of non-zeros, and the t's width and tails are learned from each sample.

    Where A is like a random or an orthogonal matrix, and message passing agrees with `solve`, the
    posterior is that of message passing. Elsewhere 4 to 16 Markov chains sample it, starting from
    `solve`'s answer. They take at most 8,192 columns and hold at most 256 non-zeros. A warning
    tells of samples whose chains disagree. The result has no gradients.

    Args:
        A: A matrix `(n, m)`, one per sample `(..., n, m)`, or an operator.
        b: Measurements `(..., n)`: samples are rows.
        noise_std: The standard deviation of the noise, one number or one per sample, if known.
        nonneg: Whether x ≥ 0. Non-zeros are then drawn from the positive half of the t.
        groups: An integer label for each entry of x. A group is zero or not as a whole.
        joint: b is `(..., L, n)`, and its L signals share one support. They are one sample.
        row_weights: w ≥ 0, `(n,)` or `(..., n)`: one over each measurement's noise level, or 0
            where it is missing. `noise_std` is that of w∘b.
        loss: A `losses.Loss`. Its likelihood is approximated by a Gaussian around `solve`'s answer.
        seed: Seeds the chains, which use no global generator.
        draws: The fewest draws that each chain makes; less than 64 counts as 64. Chains that
            disagree make up to eight times as many. Memory does not depend on it.

    Returns:
        A `Posterior`, whose `inclusion`, `mean` and `std` are `(..., m)`.

    Raises:
        ValueError: As `solve` does, and for a problem that needs chains and is too large for them.

    Example:
        >>> import torch, torch_scsa as ts
        >>> A, b, x = ts.problems.make_problem(100, 200, 5, noise_std=0.01, seed=0)
        >>> A = torch.cat([A, A[:, x.abs().argmax(), None]], 1)  # a copy of a column in use
        >>> p = ts.posterior(A, b[0])
        >>> int((p.inclusion > 0.9).sum()), round(float(p.inclusion[-1]), 1)
        (4, 0.5)
        >>> low, high = p.interval(0.95)
        >>> int(((low > 0) | (high < 0)).sum())
        4
    """
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed is {seed!r}; pass a whole number, at least 0")
    known = Settings(noise_std, nonneg=nonneg, groups=groups, joint=joint, row_weights=row_weights)
    arguments = (A, b, known._replace(loss=loss), int(seed), check_count(draws, "draws"))
    if is_compiling():
        return outside_the_graph(run_posterior, *arguments)
    return run_posterior(*arguments)
