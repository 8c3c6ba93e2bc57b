"""The loop of message passing."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_scsa.kernels._products import ZERO, multiply, multiply_sparse, packed, room
from torch_scsa.kernels._rough import multiply_roughly, relative_error, rotated
from torch_scsa.kernels._samples import array, leaves, per_thread, queue, refill, slots_for
from torch_scsa.kernels._scalars import share_rules
from torch_scsa.kernels._simd import Array, compiled, exp, helper
from torch_scsa.linear._resolvents import LEAST_LOG_BELIEF, Resolvents
from torch_scsa.steps import _message_passing as passing
from torch_scsa.steps import _prior as priors

share_rules(passing.progress, passing.surprise)

# A product of z may be rough while the error that z has anyway is this many times larger.
_MARGIN = 10.0
_NO_BELIEF = 2 * math.exp(LEAST_LOG_BELIEF)


class Tables(NamedTuple):
    """What message passing knows of A and of the prior. The matrices are packed."""

    rows: tuple[Any, ...]
    fit: Array
    gain: Array
    mixture: tuple[Array, Array, Array]
    grid: Array

    @staticmethod
    def of(A: Resolvents, mixture: priors.Mixture) -> "Tables":
        return Tables(
            rotated(A),
            packed(A.fit.matrix, True),
            packed(A.gain.matrix),
            (packed(mixture.likelihood), packed(mixture.likelihood, True), packed(mixture.moments)),
            np.concatenate([array(t) for t in (A.volume, A.rest, A.log_rho, A.oddness)]),
        )


@helper
def _believe(
    misfit: Array, noise: Array, grid: Array, variance: float, outside: float, n: float, v: float
) -> Any:
    """Turn the misfit at each ρ into the belief in it. Returns the mean `rest` and the mean s²."""
    real, size = misfit.dtype.type, grid.shape[1]
    if variance > 0:
        for g in range(size):
            misfit[g], noise[g] = grid[0, g] + misfit[g] / variance, variance
    else:
        log_n, log_v = math.log(n), math.log(v)
        for g in range(size):
            noise[g] = (misfit[g] + outside) / n
            level = math.log(noise[g])
            prior = grid[3, g] + passing.surprise(level - grid[2, g] - log_v)
            misfit[g] = n * (level + log_n) + grid[0, g] + prior
    least, whole, rest, mean = real(np.inf), real(0), real(0), real(0)
    for g in range(size):
        least = misfit[g] if misfit[g] < least else least
    for g in range(size):
        misfit[g] = exp(max((least - misfit[g]) * real(0.5), real(LEAST_LOG_BELIEF)))
        whole += misfit[g]
        rest += misfit[g] * grid[1, g]
        mean += misfit[g] * noise[g]
    for g in range(size):
        # What is at the floor only keeps torch from denormals. Here, zeros are skipped.
        misfit[g] = misfit[g] / whole if misfit[g] > real(_NO_BELIEF) else real(0)
    return rest / whole, mean / whole


@helper
def _place(
    r: Array,
    tau: float,
    weights: Array,
    nonneg: bool,
    node: Array,
    offset: Array,
    histogram: Array,
    pairs: Array,
) -> None:
    """`Places.of` and its histogram."""
    real, m, cells = r.dtype.type, len(node), priors.CELLS
    level, below = real(tau * priors.MIDDLE), np.int32((cells + 1) * nonneg)
    nodes = cells + 1 + below
    for j in range(m):
        size = abs(r[j])
        place = real(cells) * size / (level * weights[j] + size)
        place = place if place < real(cells) else real(cells)
        whole = np.int32(place)
        node[j], offset[j] = whole + (below if r[j] < 0 else np.int32(0)), place - real(whole)
    # Side by side, the count and the sum of the offsets take one addition.
    for u in range(2 * nodes):
        pairs[u] = 0
    for j in range(m):
        at = np.uint64(node[j]) * np.uint64(2)
        count, upper = pairs[at] + real(1), pairs[at + np.uint64(1)] + offset[j]
        pairs[at], pairs[at + np.uint64(1)] = count, upper
    histogram[0] = (pairs[0] - pairs[1]) * real(1 / m)
    for u in range(nodes - 1):
        histogram[u + 1] = (pairs[2 * u + 2] - pairs[2 * u + 3] + pairs[2 * u + 1]) * real(1 / m)


@helper
def _read(table: Array, node: Any, offset: Any) -> Any:
    return table[node] + (table[node + np.uint32(1)] - table[node]) * offset


@helper
def _decouple(
    tables: Any,
    data: Any,
    v: Array,
    tau: Array,
    eps: float,
    places: Array,
    count: int,
    wide: Array,
    narrow: Array,
    small: Array,
    spare: Array,
    terms: Array,
) -> None:
    """r and τ from z."""
    (forward, backward, rough_forward, rough_backward, _), fit, gain, _, grid = tables
    y, variance, outside, n, _ = data
    z, r, e, other, belief, noise = wide[0], wide[1], narrow[0], narrow[1], small[0], small[1]
    real, slots, k, m = y.dtype.type, places[0], y.shape[1], forward.shape[1]
    exact, rough, blur = ZERO, ZERO, (_MARGIN * relative_error(m)) ** 2 / m
    for place in range(count):
        s, energy = slots[place], real(0)
        for j in range(m):
            energy += z[s, j] * z[s, j]
        if energy == 0:
            for j in range(k):
                e[s, j] = 0
        elif energy * blur < v[places[1, s], 0]:
            places[3, rough], rough = s, rough + 1
        else:
            places[4, exact], exact = s, exact + 1
    multiply_roughly(z, rough_forward, forward, e, places[3], rough, spare)
    multiply(z, forward, e, places[4], exact)
    for place in range(count):
        s, i = slots[place], places[1, slots[place]]
        for j in range(k):
            e[s, j] = y[i, j] - e[s, j]
            other[s, j] = e[s, j] * e[s, j]
    multiply(other, fit, belief, slots, count)
    for place in range(count):
        s, i = slots[place], places[1, slots[place]]
        known = (variance[i, 0], outside[i, 0] + eps**4, n[i, 0], v[i, 0])
        tau[i, 0], noise[s, 0] = _believe(belief[s], noise[s], grid, *known)
    multiply_sparse(belief, gain, other, slots, count, terms)
    for place in range(count):
        s = slots[place]
        for j in range(k):
            e[s, j] *= other[s, j]
    multiply_roughly(e, rough_backward, backward, r, slots, count, spare)
    for place in range(count):
        s, i, length = slots[place], places[1, slots[place]], real(0)
        for j in range(m):
            length += r[s, j] * r[s, j]
            r[s, j] += z[s, j]
        tau[i, 0] = max(math.sqrt(length) * tau[i, 0], eps)


@compiled
def fit_prior(
    mixture: Any,
    steps: int,
    slots: Array,
    count: int,
    histogram: Array,
    prior: Array,
    work: Array,
    sums: Array,
) -> None:
    """`Mixture.fit`, and the sums of the moments under the new weights."""
    likelihood, transposed, moments = mixture
    real, components, nodes = prior.dtype.type, likelihood.shape[1], transposed.shape[1]
    for place in range(count):
        for c in range(components):
            prior[slots[place], c] += real(priors.SEED)
    for _step in range(steps):
        multiply(prior, likelihood, work, slots, count)
        for place in range(count):
            s = slots[place]
            for u in range(nodes):
                work[s, u] = histogram[s, u] / work[s, u]
        multiply(work, transposed, sums, slots, count)
        for place in range(count):
            s = slots[place]
            for c in range(components):
                prior[s, c] = prior[s, c] * sums[s, c] + real(priors.LEAST)
            prior[s, 0] += priors.BONUS * prior[s, 0] ** priors.ONSET
    multiply(prior, moments, sums, slots, count)


@helper
def _denoise(
    z: Array,
    r: Array,
    tau: float,
    node: Array,
    offset: Array,
    histogram: Array,
    sums: Array,
    nodes: int,
    nonneg: bool,
    eps: float,
) -> float:
    """Reflect r in its posterior mean, into z. Returns the mean slope."""
    real, slope = z.dtype.type, z.dtype.type(0)
    gain, mean, square, shift = (
        sums[nodes:],
        sums[2 * nodes :],
        sums[3 * nodes :],
        sums[4 * nodes :],
    )
    for u in range(nodes):
        gain[u] /= sums[u]
    for u in range(nodes):
        expected = mean[u] / sums[u]
        slope += histogram[u] * max(square[u] / sums[u] - expected * expected, real(0))
    a = min(max(slope, eps), passing.STEEPEST)
    weight = real((1 - passing.DAMPING) / (1 - a))
    for j in range(len(node)):
        z[j] = z[j] * real(passing.DAMPING) + weight * r[j] * (
            _read(gain, node[j], offset[j]) - real(a)
        )
    if nonneg:
        for u in range(nodes):
            shift[u] *= tau / sums[u]
        for j in range(len(node)):
            z[j] += weight * _read(shift, node[j], offset[j])
    return float(a)


@compiled
def _run(
    tables: Any,
    data: Any,
    state: Any,
    limit: int,
    steps: int,
    nonneg: bool,
    eps: float,
    places: Array,
    node: Array,
    wide: Array,
    narrow: Array,
    small: Array,
    sums: Array,
    spare: Array,
    terms: Array,
) -> None:
    variance, weights = data[1], data[4]
    z_all, v, r_all, tau, prior_all, histogram_all, best, stalled, n_iter, done = state
    z, r, offset, ones = wide[0], wide[1], wide[2], wide[3, 0]
    prior, histogram, m, nodes = small[2], small[3], z_all.shape[1], histogram_all.shape[1]
    slots, count, waiting, pairs = places[0], 0, 0, sums[-1]
    while True:
        stayed, count, waiting = refill(places, count, waiting, n_iter, done, limit, passing.EVERY)
        if count == 0:
            return
        for place in range(stayed, count):
            s, i = slots[place], places[1, slots[place]]
            for j in range(m):
                z[s, j] = z_all[i, j]
            for c in range(prior_all.shape[1]):
                prior[s, c] = prior_all[i, c]
        _decouple(tables, data, v, tau, eps, places, count, wide, narrow, small, spare, terms)
        for place in range(count):
            s = slots[place]
            _place(
                r[s], tau[places[1, s], 0], ones, nonneg, node[s], offset[s], histogram[s], pairs
            )
        fit_prior(tables[3], steps, slots, count, histogram, prior, small[0], sums)
        for place in range(count):
            s, i = slots[place], places[1, slots[place]]
            level, seen = tau[i, 0], histogram[s]
            if len(weights):
                seen = small[0, s]
                _place(r[s], level, weights[i], nonneg, node[s], offset[s], seen, pairs)
            a = _denoise(z[s], r[s], level, node[s], offset[s], seen, sums[s], nodes, nonneg, eps)
            v[i, 0] = level * level * a / (1 - a)
            best[i, 0], stalled[i, 0], done[i, 0] = passing.progress(
                level, best[i, 0], stalled[i, 0], small[1, s, 0], variance[i, 0] > 0, eps
            )
            n_iter[i, 0] += 1
            places[2, s] += 1
            if leaves(n_iter[i, 0], done[i, 0], places[2, s], limit, passing.EVERY):
                for j in range(m):
                    z_all[i, j], r_all[i, j] = z[s, j], r[s, j]
                for c in range(prior_all.shape[1]):
                    prior_all[i, c] = prior[s, c]
                for u in range(nodes):
                    histogram_all[i, u] = histogram[s, u]


@per_thread
def _work(slots: int, k: int, m: int, nodes: int, grid: int, dtype: Any) -> tuple[Array, ...]:
    wide, narrow = room(4, slots, m, dtype), room(2, slots, k, dtype)
    small, sums = room(4, slots, max(nodes + 1, grid), dtype), room(1, slots + 1, 5 * nodes, dtype)
    spare, wide[3, 0] = room(1, slots, m, np.dtype(np.int16))[0], 1
    node, terms = np.empty((slots, m), np.uint32), np.empty(grid + slots, np.intp)
    return queue(slots), node, wide, narrow, small, sums[0], spare, terms


def pass_messages(
    tables: Tables, data: tuple[Array, ...], state: tuple[Array, ...], limit: int, nonneg: bool
) -> None:
    """All steps of `passing_step`, in place, on the fields of `Messages`.

    `data` is Uᴴb, the noise variance (0 if unknown), `outside`, n, and the weights (or no rows).
    """
    (samples, k), m, nodes = data[0].shape, state[0].shape[1], state[5].shape[1]
    dtype, slots = data[0].dtype, slots_for(tables.rows[0], samples)
    work, eps = _work(slots, k, m, nodes, tables.grid.shape[1], dtype), float(np.finfo(dtype).eps)
    _run(tuple(tables), data, state, limit, passing.WARM_STEPS, nonneg, eps, *work)
