"""`unfactored_pass`: the loop of approximate message passing, and its verdict."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_scsa.engine._problem import Problem
from torch_scsa.kernels._estimate import blank_estimate, leaves_noise
from torch_scsa.kernels._products import ZERO, kept, multiply_terms, packed, room
from torch_scsa.kernels._rough import Rounded, multiply_roughly, rounded
from torch_scsa.kernels._samples import (
    Queue,
    array,
    converted,
    per_thread,
    refill,
    slots_for,
    spread,
)
from torch_scsa.kernels._scalars import share_rules
from torch_scsa.kernels._simd import (
    Array,
    bits,
    by_dtype,
    dot,
    from_bits,
    helper,
    largest,
    lowest_bit,
)
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto import _rules as rules
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._unfactored import GOAL
from torch_scsa.objective._objective import Objective
from torch_scsa.steps import _approximate as step
from torch_scsa.steps import _approximate_rules as pacing
from torch_scsa.steps._approximate_rules import Rates

share_rules(pacing)

# So many entries are compared at once, into the bits of one number.
_BLOCK = 64


class _Model(NamedTuple):
    """An `ApproximateModel`. A is packed, and the table has a row for each cell."""

    forward: Array
    backward: Array
    rough_backward: Rounded | None
    table: Array
    rates: Rates
    nonneg: bool

    @staticmethod
    def of(matrix: Tensor, nonneg: bool) -> "_Model":
        (n, m), forward, table = matrix.shape, packed(matrix, True), step.table_for(matrix)
        rough = rounded(matrix.numpy(), np.ones(n, forward.dtype))
        backward = packed(matrix) if rough is None else forward[:0]
        cells = kept(table, "cells", lambda: array(table.T))
        return _Model(forward, backward, rough, cells, Rates.of(n, m, nonneg, GOAL), nonneg)


class _Samples(NamedTuple):
    """b and its stated noise, or 0; who has stopped, and whose answer is final."""

    b: Array
    noise_std: Array
    done: Array
    final: Array


class _Work(NamedTuple):
    """Work arrays. Those up to `crowd` have a row for each slot.

    Attributes:
        spare: For `multiply_roughly`.
        terms: The entries of one r that pass the threshold.
    """

    r: Array
    x: Array
    previous: Array
    correlation: Array
    residual: Array
    z: Array
    spare: Array
    theta: Array
    ceiling: Array
    least: Array
    df: Array
    crowd: Array
    terms: Array


@helper
def _denoise(table: Array, s: int, m: int, nonneg: bool, work: _Work) -> Any:
    """Threshold r into x, with its df and crowd. Returns the number of its `terms`."""
    r, x, terms, theta, real = work.r[s], work.x[s], work.terms, work.theta[s], table.dtype.type
    previous, lowest, used = work.previous[s], real(-np.inf if nonneg else -theta), ZERO
    for j in range(m):
        previous[j], x[j] = x[j], 0
    df, crowd, rate = real(0), real(0), real(step.CELLS) / theta
    for first in range(0, m, _BLOCK):
        block, passed = r[first:], np.uint64(0)
        for k in range(min(_BLOCK, m - first)):
            passed |= np.uint64((block[k] > theta) | (block[k] < lowest)) << np.uint64(k)
        while passed:
            j = np.uint64(first) + lowest_bit(passed)
            cell = np.uint32(np.int32(min(abs(r[j]) * rate, real(step.LAST_CELL))))
            x[j], df, crowd = r[j] * table[cell, 0], df + table[cell, 1], crowd + table[cell, 2]
            terms[used], used, passed = j, used + 1, passed & (passed - np.uint64(1))
    work.df[s], work.crowd[s] = df, crowd
    return used


@helper
def _record(
    samples: _Samples, now: Any, i: int, s: int, eps: float, told: bool, work: _Work
) -> None:
    """Write the slot's x into the estimate. `samples.final` comes in as the state's `noisy`."""
    b, x, df, noise_std = samples.b[i], now.x[i], work.df[s], samples.noise_std[i, 0]
    n, rss = b.dtype.type(len(b)), now.residual_norm[i, 0] ** 2
    for j in range(len(x)):
        x[j] = work.x[s, j]
    for j in range(len(x)):
        now.correlation[i, j] = work.correlation[s, j]
    risk = rules.cross_validated(rules.plausible(rss, df, n, noise_std), df, n, 0.0)
    now.sigma[i, 0], now.df[i, 0], now.risk[i, 0] = work.theta[s] / step.RATIO, df, risk
    level = max(noise_std, rules.rounding_floor(largest(x), eps))
    noise = samples.final[i, 0] and leaves_noise(b, now, i, n, level, told)
    explained = noise or rules.fits_noise(rss, df, n, work.least[s])
    samples.final[i, 0] = (
        now.violation[i, 0] <= GOAL * now.lam[i, 0] and explained and risk < np.inf
    )


@helper
def _begin(s: int, n: int, m: int, eps: float, work: _Work) -> None:
    """`approximate_start`, from the slot's residual b and its correlation."""
    r = work.r[s, :m]
    for j in range(n):
        work.z[s, j] = work.residual[s, j]
    for j in range(m):
        r[j], work.x[s, j] = work.correlation[s, j], 0
    work.least[s] = rules.rounding_floor(largest(r), eps) / 2
    work.crowd[s], work.ceiling[s] = pacing.FIRST_CROWD * m, np.inf


@helper
def _advance(s: int, n: int, m: int, memory: Any, damping: float, work: _Work) -> Any:
    """Move z and r. Returns the bound on the violation, as a share of λ."""
    r, x, previous, correlation = work.r[s], work.x[s], work.previous[s], work.correlation[s]
    z, residual, real = work.z[s], work.residual[s], r.dtype.type
    fresh, pace, top = real(1) - memory, real(1 - damping * memory), bits(real(0))
    for j in range(n):
        z[j] = residual[j] + memory * z[j]
    for j in range(m):
        descent = correlation[j] - (r[j] - x[j]) * fresh
        r[j] += (descent + (x[j] - previous[j]) * memory) * pace
        top = max(top, bits(abs(descent)))
    return from_bits(top, fresh) / (work.theta[s] * fresh)


@helper
def _norm(x: Array, size: int) -> Any:
    return math.sqrt(dot(x, x, size))


@by_dtype
def _run(
    A: _Model,
    samples: _Samples,
    now: Any,
    limit: int,
    told: bool,
    eps: float,
    queue: Queue,
    work: _Work,
) -> None:
    b, residual, z, theta, ceiling = samples.b, work.residual, work.z, work.theta, work.ceiling
    real, n, m, n_iter, done = b.dtype.type, b.shape[1], now.x.shape[1], now.n_iter, samples.done
    correlation, spare, df, crowd = work.correlation, work.spare, work.df, work.crowd
    slots, sample, count, waiting = queue.slots, queue.sample, ZERO, ZERO
    rates = A.rates
    while True:
        stayed, count, waiting = refill(queue, count, waiting, n_iter, done, limit)
        if count == 0:
            return
        # A new sample is at x = 0, and gets its first r from this round's product.
        for place in range(count):
            s, i = slots[place], sample[slots[place]]
            used = _denoise(A.table, s, m, A.nonneg, work) if place < stayed else ZERO
            multiply_terms(work.x, A.forward, residual, slots, place, work.terms, used)
            for j in range(n):
                residual[s, j] = b[i, j] - residual[s, j]
        multiply_roughly(residual, A.rough_backward, A.backward, correlation, slots, count, spare)
        for place in range(count):
            s, i, memory, violation = slots[place], sample[slots[place]], real(0), real(np.inf)
            if place < stayed:
                memory = real(pacing.memory_of(df[s], rates))
                violation = _advance(s, n, m, memory, rates.damping, work)
                n_iter[i, 0] += 1
            else:
                _begin(s, n, m, eps, work)
            length, noise_norm = _norm(z[s], n), samples.noise_std[i, 0] * math.sqrt(n)
            residual_norm, fresh = _norm(residual[s], n), 1 - memory
            noisy = pacing.is_noisy(
                _norm(correlation[s], m) / residual_norm, memory, crowd[s], rates
            )
            noisy = noisy or pacing.is_as_stated(residual_norm, noise_norm, fresh, rates)
            done[i, 0] = place < stayed and not pacing.goes_on(violation, length, ceiling[s], rates)
            if done[i, 0] or n_iter[i, 0] >= limit:
                now.lam[i, 0] = lam = 2 * theta[s] * fresh
                now.residual_norm[i, 0], now.violation[i, 0] = residual_norm, violation * lam
                samples.final[i, 0] = noisy
                _record(samples, now, i, s, eps, told, work)
            least = work.least[s] / fresh
            theta[s] = pacing.threshold_for(max(length, noise_norm), crowd[s], least, rates)
            ceiling[s] = pacing.next_ceiling(ceiling[s], length, noisy, rates)


@per_thread
def _work(slots: int, n: int, m: int, dtype: Any) -> tuple[Queue, _Work]:
    r, x, previous, correlation = room(4, slots, m, dtype)
    (residual, z), spare = room(2, slots, n, dtype), room(1, slots, n, np.dtype(np.int16))[0]
    theta, ceiling, least, df, crowd = np.zeros((5, slots), dtype)
    rows, terms = (r, x, previous, correlation, residual, z, spare), np.empty(m, np.intp)
    return Queue.of(slots), _Work(*rows, theta, ceiling, least, df, crowd, terms)


def _pass(A: _Model, limit: int, told: bool, samples: _Samples, now: Any) -> None:
    (batch, n), m, dtype = samples.b.shape, now.x.shape[1], samples.b.dtype
    queue, work = _work(slots_for(A.forward, batch), n, m, dtype)
    _run(dtype, A, samples, now, limit, told, float(np.finfo(dtype).eps), queue, work)


def unfactored_on_arrays(
    sensing: Sensing, objective: Objective, limit: int, told: bool, b: Array, noise_std: Array
) -> tuple[Any, Array]:
    """An `Estimate` of arrays, and for whom it is final. `told` says whether the noise is known."""
    linear: Any = sensing.map
    nonneg = objective.is_nonneg()
    A = kept(linear.matrix, (_Model, nonneg), partial(_Model.of, linear.matrix, nonneg))
    samples = _Samples(b, noise_std, *np.zeros((2, len(b), 1), bool))
    x, n_iter = np.empty((len(b), sensing.m), b.dtype), np.zeros((len(b), 1), np.int64)
    now = blank_estimate(x, n_iter, dual=False)
    spread(partial(_pass, A, limit, told), samples, now)
    return now, samples.final


def unfactored_pass(problem: Problem) -> tuple[Estimate, Tensor]:
    """`unfactored_pass`."""
    told, limit = problem.noise_std, problem.runner.max_iter
    given = array(problem.b), array(problem.full(0) if told is None else told)
    now, final = unfactored_on_arrays(
        problem.sensing, problem.objective, limit, told is not None, *given
    )
    return converted(torch.from_numpy, now), torch.from_numpy(final)
