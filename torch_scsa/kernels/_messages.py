"""The loop of message passing."""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_scsa.kernels._prior import PackedMixture, denoise, fit_prior, place_entries
from torch_scsa.kernels._products import ZERO, multiply, multiply_sparse, packed, room
from torch_scsa.kernels._rough import Rotated, multiply_roughly, relative_error, rotated
from torch_scsa.kernels._samples import Queue, array, per_thread, refill, slots_for
from torch_scsa.kernels._scalars import share_rules
from torch_scsa.kernels._simd import Array, by_dtype, exp, helper
from torch_scsa.linear._resolvents import LEAST_LOG_BELIEF, Resolvents
from torch_scsa.steps import _message_passing as passing
from torch_scsa.steps import _prior as priors

share_rules(passing.progress)

# A product with z may be rough while z's own error is this many times the error of rounding.
_MARGIN = 10.0
_NO_BELIEF = 2 * math.exp(LEAST_LOG_BELIEF)


class _Deviances(NamedTuple):
    """For each ρ of the grid, the terms of the deviance that depend on A alone, and `rest`."""

    volume: Array
    prior: Array
    log_rho: Array
    rest: Array


class Tables(NamedTuple):
    """What message passing needs of the `Resolvents` and the `Mixture`. Matrices are packed."""

    rows: Rotated
    fit: Array
    gain: Array
    grid: _Deviances
    mixture: PackedMixture

    @staticmethod
    def of(A: Resolvents, mixture: priors.Mixture) -> "Tables":
        likelihood = mixture.likelihood
        return Tables(
            rotated(A),
            packed(A.fit.matrix, True),
            packed(A.gain.matrix),
            _Deviances(*(array(t)[0] for t in (A.volume, A.rho_prior, A.log_rho, A.rest))),
            PackedMixture(packed(likelihood), packed(likelihood, True), packed(mixture.moments)),
        )


class PassingData(NamedTuple):
    """The constants of one run, a row for each sample.

    Attributes:
        y, outside: Uᴴb, and the energy of b outside the range of U.
        variance: That of the noise, or 0 if it is unknown.
        weights: Relative to the typical one. It has no rows if there are none.
    """

    y: Array
    variance: Array
    outside: Array
    n: Array
    weights: Array


class _LinearWork(NamedTuple):
    """The work arrays of `_decouple`. Those up to `spare` have a row for each slot.

    Attributes:
        e: Uᴴb − S·Vᴴz.
        factor: What e is multiplied by: e itself for the misfit, and then the mean gain.
        belief, noise: The posterior of ρ on its grid, and s² at each ρ.
        spare, terms: For `multiply_roughly` and `multiply_sparse`.
        rough, exact: The slots whose product with z is of either kind.
    """

    e: Array
    factor: Array
    belief: Array
    noise: Array
    spare: Array
    terms: Array
    rough: Array
    exact: Array


class _PassingWork(NamedTuple):
    """The other work arrays. Those up to `met` have a row for each slot.

    Attributes:
        node, offset: The fields of `Places`.
        density, sums: For `fit_prior`.
        variance: The posterior mean of s².
        met: Whether the stopping test has been met.
        ones, pairs: Equal weights, and the bins of a histogram, for `place_entries`.
    """

    z: Array
    r: Array
    node: Array
    offset: Array
    prior: Array
    histogram: Array
    density: Array
    sums: Array
    variance: Array
    met: Array
    ones: Array
    pairs: Array


@helper
def _posterior_of_rho(
    misfit: Array, noise: Array, grid: Any, variance: float, outside: float, n: float, v: float
) -> Any:
    """Turn the misfit at each ρ into ρ's posterior. Returns the means of `rest` and of s²."""
    real, size = misfit.dtype.type, len(grid.volume)
    if variance > 0:
        for g in range(size):
            misfit[g], noise[g] = grid.volume[g] + misfit[g] / variance, variance
    else:
        log_n, log_v = math.log(n), math.log(v)
        for g in range(size):
            noise[g] = (misfit[g] + outside) / n
            level = math.log(noise[g])
            prior = grid.prior[g] + ((level - grid.log_rho[g] - log_v) / passing.V_ERROR) ** 2
            misfit[g] = n * (level + log_n) + grid.volume[g] + prior
    least, whole, rest, mean = real(np.inf), real(0), real(0), real(0)
    for g in range(size):
        least = misfit[g] if misfit[g] < least else least
    for g in range(size):
        misfit[g] = exp(max((least - misfit[g]) * real(0.5), real(LEAST_LOG_BELIEF)))
        whole += misfit[g]
        rest += misfit[g] * grid.rest[g]
        mean += misfit[g] * noise[g]
    for g in range(size):
        # The floor only keeps torch from denormals. Zeros are better here: products skip them.
        misfit[g] = misfit[g] / whole if misfit[g] > real(_NO_BELIEF) else real(0)
    return rest / whole, mean / whole


@helper
def _decouple(
    tables: Tables,
    data: PassingData,
    z: Array,
    v: Array,
    r: Array,
    tau: Array,
    variance: Array,
    eps: float,
    queue: Queue,
    count: int,
    work: _LinearWork,
) -> None:
    """r, τ and the noise variance, from z and the variance v of its error."""
    A, y, slots, sample = tables.rows, data.y, queue.slots, queue.sample
    e, factor, belief, rough, exact = work.e, work.factor, work.belief, work.rough, work.exact
    real, k, m = y.dtype.type, y.shape[1], A.forward.shape[1]
    n_exact, n_rough, rounding = ZERO, ZERO, (_MARGIN * relative_error(m)) ** 2 / m
    for place in range(count):
        s, energy = slots[place], real(0)
        for j in range(m):
            energy += z[s, j] * z[s, j]
        if energy == 0:
            for j in range(k):
                e[s, j] = 0
        elif energy * rounding < v[sample[s], 0]:
            rough[n_rough], n_rough = s, n_rough + 1
        else:
            exact[n_exact], n_exact = s, n_exact + 1
    multiply_roughly(z, A.rough_forward, A.forward, e, rough, n_rough, work.spare)
    multiply(z, A.forward, e, exact, n_exact)
    for place in range(count):
        s, i = slots[place], sample[slots[place]]
        for j in range(k):
            e[s, j] = y[i, j] - e[s, j]
            factor[s, j] = e[s, j] * e[s, j]
    multiply(factor, tables.fit, belief, slots, count)
    for place in range(count):
        s, i = slots[place], sample[slots[place]]
        given, outside, n = data.variance[i, 0], data.outside[i, 0] + eps**4, data.n[i, 0]
        tau[i, 0], variance[s] = _posterior_of_rho(
            belief[s], work.noise[s], tables.grid, given, outside, n, v[i, 0]
        )
    multiply_sparse(belief, tables.gain, factor, slots, count, work.terms)
    for place in range(count):
        s = slots[place]
        for j in range(k):
            e[s, j] *= factor[s, j]
    multiply_roughly(e, A.rough_backward, A.backward, r, slots, count, work.spare)
    for place in range(count):
        s, i, length = slots[place], sample[slots[place]], real(0)
        for j in range(m):
            length += r[s, j] * r[s, j]
            r[s, j] += z[s, j]
        tau[i, 0] = max(math.sqrt(length) * tau[i, 0], eps)


@by_dtype
def _run(
    tables: Tables,
    data: PassingData,
    state: Any,
    limit: int,
    steps: int,
    nonneg: bool,
    eps: float,
    queue: Queue,
    linear: _LinearWork,
    work: _PassingWork,
) -> None:
    z, r, node, offset, pairs, ones = work.z, work.r, work.node, work.offset, work.pairs, work.ones
    prior, histogram, density, sums = work.prior, work.histogram, work.density, work.sums
    v, tau, best, stalled = state.v, state.tau, state.best, state.stalled
    n_iter, done, variance, weights = state.n_iter, state.done, work.variance, data.weights
    met = work.met
    m, components, nodes = state.z.shape[1], state.prior.shape[1], state.histogram.shape[1]
    slots, sample, age, count, waiting = queue.slots, queue.sample, queue.age, 0, 0
    while True:
        stayed, count, waiting = refill(queue, count, waiting, n_iter, done, limit)
        if count == 0:
            return
        for place in range(stayed, count):
            s, i = slots[place], sample[slots[place]]
            for j in range(m):
                z[s, j] = state.z[i, j]
            for c in range(components):
                prior[s, c] = state.prior[i, c]
        _decouple(tables, data, z, v, r, tau, variance, eps, queue, count, linear)
        for place in range(count):
            s = slots[place]
            place_entries(
                r[s], tau[sample[s], 0], ones, nonneg, node[s], offset[s], histogram[s], pairs
            )
        fit_prior(tables.mixture, steps, slots, count, histogram, prior, density, sums)
        for place in range(count):
            s, i = slots[place], sample[slots[place]]
            level, seen = tau[i, 0], histogram[s]
            if len(weights):
                seen = density[s]
                place_entries(r[s], level, weights[i], nonneg, node[s], offset[s], seen, pairs)
            a = denoise(z[s], r[s], level, node[s], offset[s], seen, sums[s], nodes, nonneg, eps)
            v[i, 0] = level * level * a / (1 - a)
            best[i, 0], stalled[i, 0], stop = passing.progress(
                level, best[i, 0], stalled[i, 0], variance[s], data.variance[i, 0] > 0, eps
            )
            n_iter[i, 0] += 1
            age[s] += 1
            # As in `Runner.run`, a sample that has met the test goes on to the next look.
            met[s] = stop or (met[s] and age[s] > 1)
            wait = age[s] - passing.FIRST
            done[i, 0] = met[s] and wait >= 0 and wait % passing.EVERY == 0
            if done[i, 0] or n_iter[i, 0] >= limit:
                for j in range(m):
                    state.z[i, j], state.r[i, j] = z[s, j], r[s, j]
                for c in range(components):
                    state.prior[i, c] = prior[s, c]
                for u in range(nodes):
                    state.histogram[i, u] = histogram[s, u]


@per_thread
def _work(
    slots: int, k: int, m: int, nodes: int, grid: int, dtype: Any
) -> tuple[Queue, _LinearWork, _PassingWork]:
    (e, factor), (z, r, offset) = room(2, slots, k, dtype), room(3, slots, m, dtype)
    belief, noise, prior, histogram = room(4, slots, max(nodes + 1, grid), dtype)
    spare, terms = room(1, slots, m, np.dtype(np.int16))[0], np.empty(grid + slots, np.intp)
    linear = _LinearWork(e, factor, belief, noise, spare, terms, *np.zeros((2, slots), np.intp))
    work = _PassingWork(
        z=z,
        r=r,
        node=np.empty((slots, m), np.uint32),
        offset=offset,
        prior=prior,
        histogram=histogram,
        # The two are never needed at the same time.
        density=belief,
        sums=room(1, slots, 5 * nodes, dtype)[0],
        variance=np.empty(slots, dtype),
        met=np.zeros(slots, bool),
        ones=np.ones(m, dtype),
        pairs=room(1, 1, 2 * nodes + 2, dtype)[0, 0],
    )
    return Queue.of(slots), linear, work


def pass_messages(tables: Tables, data: PassingData, state: Any, limit: int, nonneg: bool) -> None:
    """All steps of `passing_step`, in place, on `Messages`."""
    (samples, k), m, nodes = data.y.shape, state.z.shape[1], state.histogram.shape[1]
    dtype, slots = data.y.dtype, slots_for(tables.rows.forward, samples)
    work, eps = _work(slots, k, m, nodes, len(tables.grid.rest), dtype), float(np.finfo(dtype).eps)
    _run(dtype, tables, data, state, limit, priors.WARM_STEPS, nonneg, eps, *work)
