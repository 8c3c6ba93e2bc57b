"""`first_pass` without a torch operation, whose overhead would be most of its time."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_scsa.solvers.auto import judge, rules, splitting, stationary
from torch_scsa.solvers.auto import prior as priors
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.kernels._messages import Tables, fit_prior, pass_messages
from torch_scsa.solvers.kernels._products import kept, multiply, packed, room
from torch_scsa.solvers.kernels._samples import array, copied, spread
from torch_scsa.solvers.kernels._scalars import share_rules
from torch_scsa.solvers.kernels._simd import Array, compiled, helper, largest, slope
from torch_scsa.solvers.kernels._splitting import fill, inspect, split

share_rules(splitting.step_and_move, rules)


class _Known(NamedTuple):
    """All that depends on A and on the kind of prior. `grid` is ρ, its share and its step."""

    tables: Tables
    A: tuple[Array, Array]
    basis: tuple[Array, ...]
    values: Array
    grid: Array
    flat: Array
    u: Array
    thresholds: tuple[Array, ...]

    @staticmethod
    def of(problem: Problem) -> "_Known":
        A: Any = problem.sensing.resolvents
        linear: Any = problem.sensing.map
        basis, kind = A.spectrum.basis.matrix, (problem.b.dtype, problem.b.device)
        mixture = priors.mixture(*kind, problem.structure)
        alpha, ratio, *tables = priors.thresholds(*kind, problem.penalty)
        return _Known(
            Tables.of(A, mixture),
            (packed(linear.matrix, True), packed(linear.matrix)),
            (packed(basis), packed(basis, True))
            if len(basis) > basis.shape[1]
            else (packed(basis),),
            array(A.spectrum.eigenvalues)[0],
            array(torch.cat([A.rho, A.share, A.step])),
            array(mixture.flat),
            array(mixture.u),
            (array(alpha)[:, 0], array(ratio)[:, 0], *map(packed, tables)),
        )


def _times(x: Array, panels: Array, size: int) -> Array:
    out = np.empty((len(x), len(panels) * panels.shape[2]), x.dtype)
    multiply(x, panels, out, np.arange(len(x)), len(x))
    return out[:, :size]


@helper
def _rho_index(grid: Array, df: float, m: int) -> int:
    wanted, best = rules.resting_share(df, m, grid[1, 0]), 0  # type: ignore[arg-type]
    for g in range(grid.shape[1]):
        best = g if abs(grid[1, g] - wanted) < abs(grid[1, best] - wanted) else best
    return best


@compiled
def _aim(
    known: Any,
    distances: Array,
    slopes: Array,
    given: Any,
    r: Array,
    tau: Array,
    eps: float,
    gain: Array,
    out: Array,
) -> None:
    """`aim`, and the constants of `split`: λ, σ, the share, θ, the step and the move."""
    (alpha, ratio, grid, values), (noise, rows, least, before), m = known, given, r.shape[1]
    for i in range(len(r)):
        most, best, flattest = rules.steepest_threshold(rows[i, 0], m), -1, 0
        for t in range(len(alpha)):
            if slopes[i, t] <= most and (best < 0 or distances[i, t] < distances[i, best]):
                best = t
            if (slopes[i, t], distances[i, t]) < (slopes[i, flattest], distances[i, flattest]):
                flattest = t
        best = flattest if best < 0 else best
        df, floor = slopes[i, best] * m, rules.rounding_floor(largest(r[i]), eps)
        g, theta = _rho_index(grid, df, m), alpha[best] * max(tau[i, 0], noise[i, 0])
        lowest = max(before[i, 0] / rules.FALL, floor, least[i, 0])
        lam, sigma = rules.lam_and_sigma(theta, ratio[best], grid[2, g], lowest, 1.0)
        step, move = splitting.step_and_move(grid[0, g], grid[1, g], rules.ACCURACY * lam)
        out[0, i, 0], out[1, i, 0], out[2, i, 0] = lam, sigma, grid[1, g]
        out[3, i, 0], out[4, i, 0], out[5, i, 0] = lam * step / 2, step, move
        for j in range(len(values)):
            gain[i, j] = values.dtype.type(1) / ((values[j] + grid[0, g]) * grid[1, g])


@compiled
def _assess(
    grid: Array,
    given: Any,
    thetas: Array,
    found: Any,
    aimed: Array,
    eps: float,
    theta: Array,
    out: Any,
) -> None:
    """`assessed`, and the verdict. `dual` comes in as the splitting's r."""
    (noise, rows, least, _), (r, tau) = given, found
    x, _, residual_norm, violation, lam, sigma, df, risk, dual, _, more = out
    real, m = x.dtype.type, x.shape[1]
    for i in range(len(x)):
        lam[i, 0], sigma[i, 0], n = aimed[0, i, 0], aimed[1, i, 0], rows[i, 0]
        fill(theta, thetas[i], m)
        rate, used, distance = real(1) / sigma[i, 0], real(0), real(0)
        for j in range(m):
            flatness = real(1) - theta[j] * rate * slope(abs(x[i, j]) * rate)
            used += real(1) / max(flatness, real(1 / judge.STEEPEST)) if x[i, j] != 0 else real(0)
            distance += (x[i, j] - r[i, j]) * (x[i, j] - r[i, j])
        for j in range(m):
            dual[i, j] = (dual[i, j] - x[i, j]) / aimed[4, i, 0]
        df[i, 0], floor = min(used, rules.FULL * n), rules.rounding_floor(largest(x[i]), eps)
        rss = rules.settled_rss(residual_norm[i, 0], violation[i, 0], max(lam[i, 0], floor))
        rss = rules.plausible(rss, df[i, 0], n, noise[i, 0])
        step = grid[2, _rho_index(grid, df[i, 0], m)]
        level = rules.noise_in_r(residual_norm[i, 0], step, df[i, 0], n, eps)
        agree = rules.agrees(np.sqrt(distance), m, tau[i, 0], lam[i, 0])
        risk[i, 0] = rules.cross_validated(rss, df[i, 0], n, 0.0) if agree else np.inf
        more[i, 0] = agree and rules.broke_through(
            level, tau[i, 0], lam[i, 0], max(floor, least[i, 0])
        )


def _distances(known: _Known, prior: Array, histogram: Array, nonneg: bool) -> tuple[Array, Array]:
    """For each threshold, its distance from the posterior mean, and its mean slope."""
    (alpha, _, shrinkage, energy, slopes), nodes = known.thresholds, histogram.shape[1]
    work, sums = room(2, len(prior), 5 * nodes, prior.dtype)
    everyone = (np.arange(len(prior)), len(prior))
    fit_prior(tuple(known.tables), priors.RESTING_STEPS, *everyone, histogram, prior, work, sums)
    moved = (sums[:, nodes : 2 * nodes] / sums[:, :nodes] - 1) * known.u
    if nonneg:
        moved += sums[:, 4 * nodes : 5 * nodes] / sums[:, :nodes]
    cross = _times(2 * histogram * moved, shrinkage, len(alpha))
    return _times(histogram, energy, len(alpha)) + cross, _times(histogram, slopes, len(alpha))


def _pass(
    known: _Known, limit: int, told: bool, nonneg: bool, data: Any, given: Any, out: Any
) -> None:
    (b, z, weights, relative), (noise, rows, *_) = data, given
    x, correlation, residual_norm, violation, lam, sigma, _, _, dual, n_iter, _ = out
    (samples, m), dtype, eps = z.shape, b.dtype, float(np.finfo(b.dtype).eps)
    outside, v, tau, best, stalled = np.zeros((5, samples, 1), dtype)
    y = np.ascontiguousarray(_times(b, known.basis[0], len(known.values)))
    if len(known.basis) > 1:
        outside[:, 0] = np.square(b - _times(y, known.basis[1], b.shape[1])).sum(1)
    v[:, 0], tau[:], best[:] = (b * b).sum(1) / (2 * m), np.inf, np.inf
    r, done, prior = z.copy(), np.zeros((samples, 1), bool), known.flat.repeat(samples, 0)
    histogram = np.zeros((samples, known.u.shape[1]), dtype)
    variance = np.maximum(noise, eps) ** 2 if told else noise
    state = (z, v, r, tau, prior, histogram, best, stalled, n_iter, done)
    pass_messages(known.tables, (y, variance, outside, rows, relative), state, limit, nonneg)

    gain, aimed = np.empty_like(y), np.empty((6, samples, 1), dtype)
    constants = (*known.thresholds[:2], known.grid, known.values)
    _aim(constants, *_distances(known, prior, histogram, nonneg), given, r, tau, eps, gain, aimed)
    lam, sigma, share, theta, _, move = aimed
    lam, theta = (lam * weights, theta * weights) if len(weights) else (lam, theta)
    dual[:], done[:] = z, False
    constants = (y, gain, share, theta, sigma, move, n_iter + splitting.ROUND)
    matrices = (*known.tables[:2], known.values)
    split(matrices, constants, (z, dual, x, n_iter, done), limit, splitting.EVERY, nonneg)
    inspect(known.A, (b, lam, sigma, x), (correlation, residual_norm, violation), nonneg)
    n_iter += 1
    _assess(known.grid, given, theta, (r, tau), aimed, eps, room(1, 1, m, dtype)[0, 0], out)


def first_pass(problem: Problem, now: stationary.Estimate) -> tuple[stationary.Estimate, Tensor]:
    """`first_pass`."""
    A, b, nonneg = problem.sensing.resolvents, array(problem.b), problem.structure.nonneg
    assert A is not None
    known, x = kept(A.share, nonneg, partial(_Known.of, problem)), copied(now.x)
    # 0 stands for a noise level or a λ that is not given, and no rows for no weights.
    zero, weights = np.zeros((len(b), 1), b.dtype), [x[:0], x[:0]]
    noise, least = (zero if t is None else array(t) for t in (problem.noise_std, problem.lam))
    if problem.weights is not None:
        weights = [array(problem.weights), array(problem.weights / problem.typical_weight())]
    data = (b, np.zeros_like(x) if problem.x0 is None else copied(problem.x0), *weights)
    numbers, more = np.empty((6, len(b), 1), b.dtype), np.empty((len(b), 1), bool)
    out = (x, np.empty_like(x), *numbers, np.empty_like(x), copied(now.n_iter), more)
    work = partial(_pass, known, problem.runner.max_iter, problem.noise_std is not None, nonneg)
    spread(work, data, (noise, array(problem.rows), least, array(now.lam)), out)
    *fields, verdict = map(torch.from_numpy, out)
    return stationary.Estimate(*fields), verdict
