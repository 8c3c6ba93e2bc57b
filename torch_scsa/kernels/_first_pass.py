"""`first_pass` without a torch operation, whose overhead would be most of its time."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_scsa.engine._problem import Problem
from torch_scsa.kernels._messages import Tables, fit_prior, pass_messages
from torch_scsa.kernels._products import kept, multiply, pack, packed, room
from torch_scsa.kernels._samples import array, copied, per_thread, slots_for, spread
from torch_scsa.kernels._scalars import share_rules
from torch_scsa.kernels._simd import Array, compiled, helper, largest, slope
from torch_scsa.kernels._splitting import fill, inspect, split
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto import _judge as judge
from torch_scsa.methods.auto import _rules as rules
from torch_scsa.methods.auto import _stationary as stationary
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.objective._objective import Objective
from torch_scsa.steps import _prior as priors
from torch_scsa.steps import _splitting as splitting

share_rules(splitting.step_and_move, splitting.enough_length, rules)


class _Known(NamedTuple):
    """All that depends on A and on the kind of prior.

    `aims` is ρ with its share and step; S²; θ/τ and θ/σ of the thresholds; the nodes; and the
    matrices that give each threshold's distance from the posterior mean, and its slope.
    """

    tables: Tables
    A: tuple[Array, Array]
    basis: tuple[Array, ...]
    flat: Array
    coherence: float
    aims: tuple[Array, ...]

    @staticmethod
    def of(sensing: Sensing, objective: Objective) -> "_Known":
        A: Any = sensing.resolvents
        linear: Any = sensing.map
        basis, kind = A.spectrum.basis.matrix, (sensing.dtype, sensing.scale.device)
        mixture = priors.mixture(*kind, objective)
        alpha, ratio, shrinkage, energy, slopes = priors.thresholds(*kind, objective)
        tall, grid = len(basis) > basis.shape[1], array(torch.cat([A.rho, A.share, A.step]))
        rows = (array(alpha)[:, 0], array(ratio)[:, 0], array(mixture.u)[0])
        costs = pack(np.concatenate([array(energy), 2 * array(shrinkage)]))
        return _Known(
            Tables.of(A, mixture),
            (packed(linear.matrix, True), packed(linear.matrix)),
            (packed(basis), packed(basis, True)) if tall else (packed(basis),),
            array(mixture.flat),
            float(sensing.survey.coherence),
            (grid, array(A.spectrum.eigenvalues)[0], *rows, costs, packed(slopes)),
        )


def _times(x: Array, panels: Array, size: int) -> Array:
    out = np.empty((len(x), len(panels) * panels.shape[2]), x.dtype)
    multiply(x, panels, out, np.arange(len(x)), len(x))
    return np.ascontiguousarray(out[:, :size])


@helper
def _rho_index(grid: Array, df: float, m: int) -> int:
    wanted, best = rules.resting_share(df, m, grid[1, 0]), 0  # type: ignore[arg-type]
    for g in range(grid.shape[1]):
        best = g if abs(grid[1, g] - wanted) < abs(grid[1, best] - wanted) else best
    return best


@helper
def _rate_thresholds(
    known: Any,
    mixture: Any,
    steps: int,
    learned: Any,
    first: int,
    count: int,
    nonneg: bool,
    work: Any,
) -> None:
    """The distances and slopes of `nearest_threshold`, for `count` samples from `first` on."""
    (_, _, _, _, u, costs, slopes), (prior, histogram), (slots, rows) = known, learned, work
    both, sums, nodes = rows[2], rows[3], len(u)
    fit_prior(mixture, steps, slots, count, histogram[first:], prior[first:], both, sums)
    for s in range(count):
        for j in range(nodes):
            moved = (sums[s, nodes + j] / sums[s, j] - u.dtype.type(1)) * u[j]
            moved += sums[s, 4 * nodes + j] / sums[s, j] if nonneg else u.dtype.type(0)
            both[s, j] = histogram[first + s, j]
            both[s, nodes + j] = both[s, j] * moved
    multiply(both, costs, rows[0], slots, count)
    multiply(both, slopes, rows[1], slots, count)


@compiled
def _aim(
    known: Any,
    mixture: Any,
    steps: int,
    learned: Any,
    given: Any,
    found: Any,
    nonneg: bool,
    eps: float,
    coherence: float,
    work: Any,
    gain: Array,
    out: Array,
) -> None:
    """`aim`, and the constants of `split`: λ, σ, the share, θ, the step, the move, the length."""
    (grid, values, alpha, ratio, _, _, _), (noise, rows, least, before) = known, given
    (r, tau), (slots, tables) = found, work
    for i in range(len(r)):
        s, m = i % len(slots), r.shape[1]
        if s == 0:
            count = min(len(slots), len(r) - i)
            _rate_thresholds(known, mixture, steps, learned, i, count, nonneg, work)
        distances, slopes = tables[0, s], tables[1, s]
        most, best, flattest = rules.steepest_threshold(rows[i, 0], m), -1, 0
        for t in range(len(alpha)):
            if slopes[t] <= most and (best < 0 or distances[t] < distances[best]):
                best = t
        if best < 0:
            for t in range(len(alpha)):
                if (slopes[t], distances[t]) < (slopes[flattest], distances[flattest]):
                    flattest = t
            best = flattest
        df, floor = slopes[best] * m, rules.rounding_floor(largest(r[i]), eps)
        g, theta = _rho_index(grid, df, m), alpha[best] * max(tau[i, 0], noise[i, 0])
        lowest = max(before[i, 0] / rules.FALL, floor, least[i, 0])
        lam, sigma = rules.lam_and_sigma(theta, ratio[best], grid[2, g], lowest, 1.0)
        step, move = splitting.step_and_move(grid[0, g], grid[1, g], rules.FIRST_GOAL * lam)
        out[0, i, 0], out[1, i, 0], out[2, i, 0] = lam, sigma, grid[1, g]
        out[3, i, 0], out[4, i, 0], out[5, i, 0] = lam * step / 2, step, move
        out[6, i, 0] = splitting.enough_length(move, step, coherence)  # type: ignore[arg-type]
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
    x, _, residual_norm, violation, lam, sigma, df, risk, dual, _, more, final = out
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
        stationary = violation[i, 0] <= rules.tolerated(lam[i, 0], floor, rules.ACCURACY)
        final[i, 0] = stationary and risk[i, 0] < np.inf and not more[i, 0]


@per_thread
def _work(slots: int, size: int, dtype: Any) -> tuple[Array, ...]:
    return np.arange(slots), room(4, slots, size, dtype)


def _pass(
    known: _Known, limit: int, told: bool, nonneg: bool, data: Any, given: Any, out: Any
) -> None:
    (b, z, weights, relative), (noise, rows, *_) = data, given
    x, correlation, residual_norm, violation, lam, sigma, _, _, dual, n_iter, _, _ = out
    (samples, m), dtype, eps = z.shape, b.dtype, float(np.finfo(b.dtype).eps)
    outside, v, tau, best, stalled = np.zeros((5, samples, 1), dtype)
    tables, (grid, values, alpha, _, u, *_) = known.tables, known.aims
    y = _times(b, known.basis[0], len(values))
    if len(known.basis) > 1:
        outside[:, 0] = np.square(b - _times(y, known.basis[1], b.shape[1])).sum(1)
    v[:, 0], tau[:], best[:] = np.einsum("ij,ij->i", b, b) / (2 * m), np.inf, np.inf
    r, done, prior = z.copy(), np.zeros((samples, 1), bool), known.flat.repeat(samples, 0)
    histogram = np.zeros((samples, len(u)), dtype)
    variance = np.maximum(noise, eps) ** 2 if told else noise
    state = (z, v, r, tau, prior, histogram, best, stalled, n_iter, done)
    pass_messages(tables, (y, variance, outside, rows, relative), state, limit, nonneg)

    gain, aimed = np.empty_like(y), np.empty((7, samples, 1), dtype)
    work = _work(slots_for(tables.rows[0], samples), max(len(alpha), 5 * len(u), m), dtype)
    learning = (tables.mixture, priors.RESTING_STEPS, (prior, histogram))
    _aim(known.aims, *learning, given, (r, tau), nonneg, eps, known.coherence, work, gain, aimed)
    lam, sigma, share, theta, _, move, length = aimed
    lam, theta = (lam * weights, theta * weights) if len(weights) else (lam, theta)
    dual[:], done[:] = z, False
    constants = (y, gain, share, theta, sigma, move, length, n_iter + stationary.ROUND)
    # A look at who is done costs nothing here.
    split(tables.rows, constants, (z, dual, x, n_iter, done), limit, 1, nonneg, rough=True)
    inspect(known.A, (b, lam, sigma, x), (correlation, residual_norm, violation), nonneg)
    n_iter += 1
    _assess(grid, given, theta, (r, tau), aimed, eps, work[1][0, 0], out)


def pass_on_arrays(
    sensing: Sensing,
    objective: Objective,
    limit: int,
    told: bool,
    data: Any,
    given: Any,
    start: Any,
) -> tuple[Array, ...]:
    """The fields of the `Estimate`, and for each sample whether it needs more or is final.

    Args:
        data: b; z, which is overwritten; the weights, as they are and relative, or no rows.
        given: The noise level, the rows, the least λ and the last one. 0 stands for none.
        start: x and `n_iter`, which are overwritten.
    """
    A, (x, n_iter), b = sensing.resolvents, start, data[0]
    assert A is not None
    known = kept(A.share, objective.is_nonneg(), partial(_Known.of, sensing, objective))
    numbers, flags = np.empty((6, len(b), 1), b.dtype), np.empty((2, len(b), 1), bool)
    out = (x, np.empty_like(x), *numbers, np.empty_like(x), n_iter, *flags)
    spread(partial(_pass, known, limit, told, objective.is_nonneg()), data, given, out)
    return out


def first_pass(problem: Problem, now: Estimate) -> tuple[Estimate, Tensor, Tensor]:
    """`first_pass`."""
    b, x = array(problem.b), copied(now.x)
    zero, weights = np.zeros((len(b), 1), b.dtype), [x[:0], x[:0]]
    noise, least = (zero if t is None else array(t) for t in (problem.noise_std, problem.lam))
    if problem.weights is not None:
        weights = [array(problem.weights), array(problem.weights / problem.typical_weight())]
    *fields, more, final = pass_on_arrays(
        problem.sensing,
        problem.objective,
        problem.runner.max_iter,
        problem.noise_std is not None,
        (b, np.zeros_like(x) if problem.x0 is None else copied(problem.x0), *weights),
        (noise, array(problem.rows), least, array(now.lam)),
        (x, copied(now.n_iter)),
    )
    estimate = Estimate(*map(torch.from_numpy, fields))
    return estimate, torch.from_numpy(more), torch.from_numpy(final)
