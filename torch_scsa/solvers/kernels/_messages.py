"""The loop of message passing."""

import math
from typing import Any

import numpy as np
import torch

from torch_scsa.solvers.auto import message_passing as passing
from torch_scsa.solvers.auto import prior as priors
from torch_scsa.solvers.batch import Kernels
from torch_scsa.solvers.kernels._products import (
    Array,
    array,
    copied,
    multiply,
    packed,
    refill,
    results,
    room,
    slots_for,
    spread,
)
from torch_scsa.solvers.kernels._scalars import rules
from torch_scsa.solvers.kernels._simd import compiled, exp, helper
from torch_scsa.solvers.sensing import LEAST_LOG_BELIEF

rules(passing.progress, passing.surprise)


@helper
def _believe(
    misfit: Array,
    grid: Any,
    variance: float,
    outside: float,
    n: float,
    v: float,
    eps: float,
    noise: Array,
) -> Any:
    """Turn the misfit at each ρ into the belief in it. Returns the mean `rest` and the mean s²."""
    real, (volume, rest, log_rho, oddness) = misfit.dtype.type, grid
    size, least, told = len(volume), real(np.inf), variance > 0
    if told:
        for g in range(size):
            misfit[g], noise[g] = volume[g] + misfit[g] / real(variance), variance
    else:
        log_n, log_v = math.log(n), math.log(v)
        for g in range(size):
            noise[g] = (misfit[g] + outside + eps**4) / n
            level = math.log(noise[g])
            misfit[g] = n * (level + log_n) + volume[g] + oddness[g]
            misfit[g] += passing.surprise(level - log_rho[g] - log_v)
    for g in range(size):
        least = min(least, misfit[g])
    whole, mean_rest, mean_noise = real(0), real(0), real(0)
    for g in range(size):
        misfit[g] = exp(max((least - misfit[g]) * real(0.5), real(LEAST_LOG_BELIEF)))
        whole += misfit[g]
        mean_rest += misfit[g] * rest[g]
        mean_noise += misfit[g] * noise[g]
    for g in range(size):
        misfit[g] /= whole
    return mean_rest / whole, mean_noise / whole


@helper
def _place(
    r: Array, tau: float, weights: Array, nonneg: bool, node: Array, offset: Array, histogram: Array
) -> None:
    """`Places.of` and its histogram."""
    real, m, cells = r.dtype.type, len(node), priors.CELLS
    level, below = real(tau * priors.MIDDLE), np.int32((cells + 1) * nonneg)
    for j in range(m):
        size = abs(r[j])
        place = real(cells) * size / (level * weights[j] + size)
        place = place if place < real(cells) else real(cells)
        whole = np.int32(place)
        node[j], offset[j] = whole + (below if r[j] < 0 else np.int32(0)), place - real(whole)
    histogram[:] = 0
    share = real(1 / m)
    for j in range(m):
        upper = offset[j] * share
        histogram[node[j]] += share - upper
        histogram[node[j] + np.uint32(1)] += upper


@compiled
def _run(
    start: int,
    stop: int,
    width: int,
    limit: int,
    every: int,
    eps: float,
    nonneg: bool,
    matrices: Any,
    grid: Any,
    data: Any,
    state: Any,
) -> None:
    forward, backward, fit, gain, likelihood, transposed, moments = matrices
    y, variances, outside, weights, n = data
    z_all, v, r_all, tau, prior_all, histogram_all, best, stalled, n_iter, done = state
    real, k, m = y.dtype.type, y.shape[1], z_all.shape[1]
    components, nodes = prior_all.shape[1], histogram_all.shape[1]
    z, r, e, energy = (
        room(width, m, y),
        results(width, backward),
        results(width, forward),
        room(width, k, y),
    )
    belief, gains, noise = results(width, fit), results(width, gain), room(1, len(grid[0]), y)[0]
    prior, evidence = room(width, components, y), results(width, likelihood)
    counts, sums = results(width, transposed), results(width, moments)
    node, offset = np.zeros((width, m), np.uint32), room(width, m, y)
    histogram, table = room(width, nodes + 1, y), room(2, nodes + 1, y)
    ones, x, floor = room(1, m, y)[0] + real(1), room(1, m, y)[0], np.zeros((2, width))
    slots, sample, age, count = (
        np.arange(width),
        np.zeros(width, np.intp),
        np.zeros(width, np.intp),
        0,
    )
    moved = np.zeros(width, np.intp)
    while True:
        start, kept, count = refill(
            start, stop, limit, every, n_iter, done, slots, sample, age, count
        )
        if count == 0:
            return
        # From z = 0, as most samples start, there is nothing to multiply.
        busy = 0
        for place in range(count):
            s, i, needed = slots[place], sample[slots[place]], place < kept
            if not needed:
                for j in range(m):
                    z[s, j] = z_all[i, j]
                    needed |= z[s, j] != 0
                for c in range(components):
                    prior[s, c] = prior_all[i, c]
                e[s] = 0
            moved[busy] = s
            busy += needed
        multiply(z, forward, e, moved, busy)
        for s in slots[:count]:
            i = sample[s]
            for j in range(k):
                e[s, j] = y[i, j] - e[s, j]
                energy[s, j] = e[s, j] * e[s, j]
        multiply(energy, fit, belief, slots, count)
        for s in slots[:count]:
            i = sample[s]
            floor[0, s], floor[1, s] = _believe(
                belief[s], grid, variances[i, 0], outside[i, 0], n[i, 0], v[i, 0], eps, noise
            )
        multiply(belief, gain, gains, slots, count)
        for s in slots[:count]:
            for j in range(k):
                e[s, j] *= gains[s, j]
        multiply(e, backward, r, slots, count)
        for s in slots[:count]:
            i, length = sample[s], real(0)
            for j in range(m):
                length += r[s, j] * r[s, j]
                r[s, j] += z[s, j]
            tau[i, 0] = np.maximum(math.sqrt(length) * floor[0, s], eps)
            _place(r[s], tau[i, 0], ones, nonneg, node[s], offset[s], histogram[s])
            for c in range(components):
                prior[s, c] += real(priors.SEED)
        for _ in range(passing.WARM_STEPS):
            multiply(prior, likelihood, evidence, slots, count)
            for s in slots[:count]:
                for u in range(nodes):
                    evidence[s, u] = histogram[s, u] / evidence[s, u]
            multiply(evidence, transposed, counts, slots, count)
            for s in slots[:count]:
                for c in range(components):
                    prior[s, c] = max(prior[s, c] * counts[s, c], real(priors.LEAST))
                prior[s, 0] += priors.BONUS * prior[s, 0] ** priors.ONSET
        multiply(prior, moments, sums, slots, count)
        for s in slots[:count]:
            i, slope, level = sample[s], real(0), tau[sample[s], 0]
            for u in range(nodes):
                histogram_all[i, u] = histogram[s, u]
            if len(weights):
                _place(r[s], level, weights[i], nonneg, node[s], offset[s], histogram[s])
            # The stretches of `moments`, as views, which lets the loop be vectorised.
            whole, first, mean, square = (
                sums[s],
                sums[s, nodes:],
                sums[s, 2 * nodes :],
                sums[s, 3 * nodes :],
            )
            for u in range(nodes):
                table[0, u], expected = first[u] / whole[u], mean[u] / whole[u]
                slope += histogram[s, u] * max(square[u] / whole[u] - expected * expected, real(0))
            for j in range(m):
                low, high = table[0, node[s, j]], table[0, node[s, j] + np.uint32(1)]
                x[j] = r[s, j] * (low + (high - low) * offset[s, j])
            if nonneg:
                for u in range(nodes):
                    table[1, u] = sums[s, 4 * nodes + u] / whole[u] * level
                for j in range(m):
                    low, high = table[1, node[s, j]], table[1, node[s, j] + np.uint32(1)]
                    x[j] += low + (high - low) * offset[s, j]
            a = min(max(slope, eps), passing.STEEPEST)
            weight = (1 - passing.DAMPING) / (1 - a)
            for j in range(m):
                z[s, j] = (
                    z[s, j] * real(passing.DAMPING)
                    + x[j] * real(weight)
                    - r[s, j] * real(weight * a)
                )
                z_all[i, j], r_all[i, j] = z[s, j], r[s, j]
            for c in range(components):
                prior_all[i, c] = prior[s, c]
            v[i, 0] = level * level * a / (1 - a)
            best[i, 0], stalled[i, 0], done[i, 0] = passing.progress(
                level, best[i, 0], stalled[i, 0], floor[1, s], variances[i, 0] > 0, eps
            )
            n_iter[i, 0] += 1


def pass_messages(model: Any, data: Any, state: Any, limit: int, every: int) -> Any:
    """All steps of `passing_step`."""
    A, tables = model.A, model.mixture
    rows, y = A.spectrum.rows.matrix, array(data.y)
    matrices = (
        *(packed(rows, True), packed(rows), packed(A.fit.matrix, True), packed(A.gain.matrix)),
        *(packed(tables.likelihood), packed(tables.likelihood, True), packed(tables.moments)),
    )
    grid = tuple(array(table)[0] for table in (A.volume, A.rest, A.log_rho, A.oddness))
    # A variance of 0 stands for an unknown one, and no rows for no weights.
    variance = np.zeros_like(y[:, :1]) if data.variance is None else array(data.variance)
    weights = y[:0] if data.weights is None else array(data.weights)
    constants = (y, variance, array(data.outside), weights, array(data.n))
    end, width = tuple(map(copied, state)), slots_for(matrices[0], len(y))
    settings = (width, limit, every, float(np.finfo(y.dtype).eps), data.structure.nonneg)
    spread(_run, len(y), *settings, matrices, grid, constants, end)
    return type(state)(*map(torch.from_numpy, end))


KERNELS: Kernels = {passing.passing_step: pass_messages}
