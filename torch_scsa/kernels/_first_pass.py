"""`first_pass` without a torch operation, whose overhead would be most of its time."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_scsa.engine._problem import Problem
from torch_scsa.kernels._estimate import blank_estimate, leaves_noise
from torch_scsa.kernels._messages import PassingData, Tables, pass_messages
from torch_scsa.kernels._products import kept, multiply, pack, packed, room
from torch_scsa.kernels._samples import (
    array,
    converted,
    copied,
    of_arrays,
    per_thread,
    slots_for,
    spread,
)
from torch_scsa.kernels._simd import Array, by_dtype, largest, slope
from torch_scsa.kernels._splitting import Packed, fill, inspect, split
from torch_scsa.kernels._tuning import Grid, RatingWork, Samples, Thresholds, Tuning, aim, rho_index
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto import _rules as rules
from torch_scsa.methods.auto import _score as score
from torch_scsa.methods.auto import _stationary as stationary
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.objective._objective import Objective
from torch_scsa.steps import _prior as priors
from torch_scsa.steps import _splitting as splitting
from torch_scsa.steps._message_passing import Messages
from torch_scsa.steps._point import Point, Terms


class Verdict(NamedTuple):
    """For whom more rounds would pay, and who is stationary and leaves only noise."""

    more: Array
    final: Array


class _Prepared(NamedTuple):
    """All that depends only on A and on the kind of prior.

    Attributes:
        basis, basis_adjoint: U, packed. Its adjoint is needed only if A is tall.
        flat: The prior to start from.
    """

    A: Packed
    basis: Array
    basis_adjoint: Array | None
    grid: Grid
    tables: Tables
    flat: Array
    thresholds: Thresholds

    @staticmethod
    def of(sensing: Sensing, objective: Objective) -> "_Prepared":
        A: Any = sensing.resolvents
        linear: Any = sensing.map
        basis, kind = A.spectrum.basis.matrix, (sensing.dtype, sensing.scale.device)
        mixture = priors.mixture(*kind, objective)
        alpha, ratio, shrinkage, energy, slopes = priors.thresholds(*kind, objective)
        # The cache is keyed on `A.share`, which a view of it would keep alive.
        rho, share, step = (copied(t)[0] for t in (A.rho, A.share, A.step))
        return _Prepared(
            A=Packed.of(linear.matrix),
            basis=packed(basis),
            basis_adjoint=packed(basis, True) if len(basis) > basis.shape[1] else None,
            grid=Grid(
                rho, share, step, array(A.spectrum.eigenvalues)[0], float(sensing.survey.coherence)
            ),
            tables=Tables.of(A, mixture),
            flat=array(mixture.flat),
            thresholds=Thresholds(
                alpha=array(alpha)[:, 0],
                ratio=array(ratio)[:, 0],
                u=array(mixture.u)[0],
                distances=pack(np.concatenate([array(energy), 2 * array(shrinkage)])),
                slopes=packed(slopes),
            ),
        )


def _times(x: Array, panels: Array, size: int) -> Array:
    out = np.empty((len(x), len(panels) * panels.shape[2]), x.dtype)
    multiply(x, panels, out, np.arange(len(x)), len(x))
    return np.ascontiguousarray(out[:, :size])


@by_dtype
def _assess(
    grid: Grid,
    samples: Samples,
    r: Array,
    tau: Array,
    thetas: Array,
    steps: Array,
    eps: float,
    told: bool,
    theta: Array,
    now: Any,
    verdict: Verdict,
) -> None:
    """`assessed` on an `Estimate`, and the verdict. `now.dual` comes in as the splitting's r."""
    x, dual, real, m = now.x, now.dual, now.x.dtype.type, now.x.shape[1]
    for i in range(len(x)):
        lam, residual_norm, violation = now.lam[i, 0], now.residual_norm[i, 0], now.violation[i, 0]
        n, rate, used, distance = samples.rows[i, 0], real(1) / now.sigma[i, 0], real(0), real(0)
        fill(theta, thetas[i], m)
        for j in range(m):
            flatness = real(1) - theta[j] * rate * slope(abs(x[i, j]) * rate)
            used += real(1) / max(flatness, real(1 / score.STEEPEST)) if x[i, j] != 0 else real(0)
            distance += (x[i, j] - r[i, j]) * (x[i, j] - r[i, j])
        for j in range(m):
            dual[i, j] = (dual[i, j] - x[i, j]) / steps[i, 0]
        df, floor = real(min(used, rules.FULL * n)), rules.rounding_floor(largest(x[i]), eps)
        rss = rules.settled_rss(residual_norm, violation, max(lam, floor))
        rss = rules.plausible(rss, df, n, samples.noise_std[i, 0])
        level = rules.noise_in_r(residual_norm, grid.step[rho_index(grid.share, df, m)], df, n, eps)
        agree = rules.agrees(np.sqrt(distance), m, tau[i, 0], lam)
        risk = real(rules.cross_validated(rss, df, n, 0.0) if agree else np.inf)
        least = max(floor, samples.least_lam[i, 0])
        more = agree and rules.broke_through(level, tau[i, 0], lam, least)
        stationary = violation <= rules.tolerated(lam, floor, rules.ACCURACY)
        now.df[i, 0], now.risk[i, 0] = df, risk
        noise = leaves_noise(samples.b[i], now, i, n, max(samples.noise_std[i, 0], floor), told)
        verdict.more[i, 0] = more
        verdict.final[i, 0] = stationary and noise and risk < np.inf and not more


@per_thread
def _work(slots: int, size: int, dtype: Any) -> RatingWork:
    return RatingWork(np.arange(slots), *room(4, slots, size, dtype))


def _pass(
    prepared: _Prepared,
    limit: int,
    told: bool,
    nonneg: bool,
    samples: Samples,
    now: Any,
    verdict: Verdict,
) -> None:
    b, z, noise, weights = samples.b, samples.z, samples.noise_std, samples.weights
    tables, thresholds, grid = prepared.tables, prepared.thresholds, prepared.grid
    (batch, m), dtype, eps = z.shape, b.dtype, float(np.finfo(b.dtype).eps)
    outside, v, tau, best, stalled = np.zeros((5, batch, 1), dtype)
    y = _times(b, prepared.basis, len(grid.eigenvalues))
    if prepared.basis_adjoint is not None:
        outside[:, 0] = np.square(b - _times(y, prepared.basis_adjoint, b.shape[1])).sum(1)
    v[:, 0], tau[:], best[:] = np.einsum("ij,ij->i", b, b) / (2 * m), np.inf, np.inf
    r, done, prior = z.copy(), np.zeros((batch, 1), bool), prepared.flat.repeat(batch, 0)
    histogram = np.zeros((batch, len(thresholds.u)), dtype)
    variance = np.maximum(noise, eps) ** 2 if told else noise
    data = PassingData(y, variance, outside, samples.rows, weights)
    found = of_arrays(Messages, z, v, r, tau, prior, histogram, best, stalled, now.n_iter, done)
    pass_messages(tables, data, found, limit, nonneg)

    gain, (share, theta, step, move, length) = np.empty_like(y), np.empty((5, batch, 1), dtype)
    tuning = Tuning(gain, now.lam, now.sigma, share, theta, step, move, length)
    size = max(len(thresholds.alpha), 5 * len(thresholds.u))
    work, steps = _work(slots_for(tables.rows.forward, batch), size, dtype), priors.RESTING_STEPS
    aim(dtype, grid, thresholds, tables.mixture, steps, samples, found, nonneg, eps, work, tuning)

    lam, sigma = now.lam, now.sigma
    lam, theta = (lam * weights, theta * weights) if len(weights) else (lam, theta)
    now.dual[:], done[:], deadline = z, False, now.n_iter + stationary.ROUND
    constants = of_arrays(
        splitting.SplittingData, y, gain, share, theta, sigma, move, length, deadline, None
    )
    state = of_arrays(splitting.SplittingState, z, now.dual, now.x, now.n_iter, done)
    split(tables.rows, constants, state, limit, nonneg, rough=True)
    point = of_arrays(Point, now.x, now.correlation, now.residual_norm, now.violation)
    inspect(prepared.A, of_arrays(Terms, b, lam, sigma, None), point, nonneg)
    now.n_iter[:] += 1
    _assess(dtype, grid, samples, r, tau, theta, step, eps, told, np.empty(m, dtype), now, verdict)


def _on_arrays(
    sensing: Sensing,
    objective: Objective,
    limit: int,
    told: bool,
    samples: Samples,
    x: Array,
    n_iter: Array,
) -> tuple[Any, Verdict]:
    """An `Estimate` of arrays, and the verdict. x and `n_iter` are overwritten, and become its own.

    `told` says whether the noise level is known.
    """
    A, nonneg = sensing.resolvents, objective.is_nonneg()
    assert A is not None
    prepared = kept(A.share, nonneg, partial(_Prepared.of, sensing, objective))
    now = blank_estimate(x, n_iter)
    verdict = Verdict(*np.empty((2, len(x), 1), bool))
    spread(partial(_pass, prepared, limit, told, nonneg), samples, now, verdict)
    return now, verdict


def pass_from_zero(
    sensing: Sensing, objective: Objective, limit: int, told: bool, b: Array, noise_std: Array
) -> tuple[Any, Array]:
    """An `Estimate` of arrays for signals with no other setting, and for whom it is final."""
    (x, z), zero = np.zeros((2, len(b), sensing.m), b.dtype), np.zeros_like(noise_std)
    samples = Samples(b, z, x[:0], noise_std, zero + sensing.n, zero, zero)
    now, verdict = _on_arrays(sensing, objective, limit, told, samples, x, zero.astype(np.int64))
    return now, verdict.final


def first_pass(problem: Problem, now: Estimate) -> tuple[Estimate, Tensor, Tensor]:
    """`first_pass`."""
    b, x, weights = array(problem.b), copied(now.x), problem.weights
    zero, told = np.zeros((len(b), 1), b.dtype), problem.noise_std is not None
    samples = Samples(
        b=b,
        z=np.zeros_like(x) if problem.x0 is None else copied(problem.x0),
        weights=x[:0] if weights is None else array(weights),
        noise_std=zero if problem.noise_std is None else array(problem.noise_std),
        rows=array(problem.rows),
        least_lam=zero if problem.lam is None else array(problem.lam),
        last_lam=array(now.lam),
    )
    limit, n_iter = problem.runner.max_iter, copied(now.n_iter)
    end, verdict = _on_arrays(problem.sensing, problem.objective, limit, told, samples, x, n_iter)
    more, final = converted(torch.from_numpy, verdict)
    return converted(torch.from_numpy, end), more, final
