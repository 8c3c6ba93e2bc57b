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
from torch_scsa.kernels._simd import Array, by_dtype, dot, helper, largest
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto import _rules as rules
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._unfactored import GOAL
from torch_scsa.objective._objective import Objective
from torch_scsa.steps import _approximate as step

share_rules(step.memory_of, step.threshold_for, step.next_ceiling)


class _Model(NamedTuple):
    """A, packed for products with it and with its adjoint; and the table, a row for each cell."""

    forward: Array
    backward: Array
    rough_backward: Rounded | None
    table: Array

    @staticmethod
    def of(matrix: Tensor) -> "_Model":
        forward, table = packed(matrix, True), step.table_for(matrix)
        rough = rounded(matrix.numpy(), np.ones(len(matrix), forward.dtype))
        backward = packed(matrix) if rough is None else forward[:0]
        return _Model(forward, backward, rough, kept(table, "rows", lambda: array(table.T)))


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
    descent: Array
    terms: Array


@helper
def _denoise(table: Array, s: int, m: int, nonneg: bool, work: _Work) -> int:
    """Threshold r into x, with its df and crowd. Returns the number of its `terms`."""
    r, x, terms, theta, real = work.r[s], work.x[s], work.terms, work.theta[s], table.dtype.type
    previous, lowest, used = work.previous[s], real(-np.inf if nonneg else -theta), ZERO
    for j in range(m):
        previous[j], x[j] = x[j], 0
    for j in range(m):
        terms[np.uintp(used)] = j
        used += (r[j] > theta) | (r[j] < lowest)
    df, crowd, rate = real(0), real(0), real(step.CELLS) / theta
    for t in range(used):
        j = np.uintp(terms[t])
        cell = np.uintp(np.int32(min(abs(r[j]) * rate, real(step.LAST_CELL))))
        x[j], df, crowd = r[j] * table[cell, 0], df + table[cell, 1], crowd + table[cell, 2]
    work.df[s], work.crowd[s] = df, crowd
    return used


@helper
def _record(
    samples: _Samples, now: Any, i: int, s: int, share: Any, eps: float, told: bool, work: _Work
) -> None:
    """Write the slot's x into the estimate, and judge it."""
    b, correlation, df, theta = samples.b[i], work.correlation[s], work.df[s], work.theta[s]
    n, m, real, noise_std = len(b), now.x.shape[1], b.dtype.type, samples.noise_std[i, 0]
    for j in range(m):
        now.x[i, j] = work.x[s, j]
    for j in range(m):
        now.correlation[i, j] = correlation[j]
    rss, lam = dot(work.residual[s], work.residual[s], n), 2 * theta * (1 - step.memory_of(df, n))
    risk = rules.cross_validated(rules.plausible(rss, df, real(n), noise_std), df, real(n), 0.0)
    now.residual_norm[i, 0], now.violation[i, 0] = math.sqrt(rss), share * lam
    now.lam[i, 0], now.sigma[i, 0], now.df[i, 0], now.risk[i, 0] = lam, theta / step.RATIO, df, risk
    energy, floor = dot(correlation, correlation, m), rules.rounding_floor(largest(work.x[s]), eps)
    through = rules.has_not_stalled(rss, energy, df, real(n), m, max(noise_std, work.least[s]))
    noise = leaves_noise(b, now, i, real(n), max(noise_std, floor), told)
    samples.final[i, 0] = share <= GOAL and through and noise and risk < np.inf


@by_dtype
def _run(
    A: _Model,
    samples: _Samples,
    now: Any,
    limit: int,
    told: bool,
    nonneg: bool,
    eps: float,
    queue: Queue,
    work: _Work,
) -> None:
    r, x, previous, correlation = work.r, work.x, work.previous, work.correlation
    residual, z, descent, b, n_iter = work.residual, work.z, work.descent, samples.b, now.n_iter
    real, n, m = b.dtype.type, b.shape[1], now.x.shape[1]
    slots, sample, count, waiting = queue.slots, queue.sample, ZERO, ZERO
    while True:
        stayed, count, waiting = refill(queue, count, waiting, n_iter, samples.done, limit)
        if count == 0:
            return
        for place in range(count):
            s, i, used = slots[place], sample[slots[place]], ZERO
            # A new sample is at x = 0, and gets its first r from this round's product.
            if place < stayed:
                used = _denoise(A.table, s, m, nonneg, work)
            multiply_terms(x, A.forward, residual, slots, place, work.terms, used)
            for j in range(n):
                residual[s, j] = b[i, j] - residual[s, j]
        multiply_roughly(
            residual, A.rough_backward, A.backward, correlation, slots, count, work.spare
        )
        for place in range(count):
            s, i, fresh = slots[place], sample[slots[place]], real(1)
            if place < stayed:
                memory = real(step.memory_of(work.df[s], n))
                fresh, pace = real(1) - memory, real(1 - step.DAMPING * memory)
                for j in range(n):
                    z[s, j] = residual[s, j] + memory * z[s, j]
                for j in range(m):
                    descent[j] = correlation[s, j] - (r[s, j] - x[s, j]) * fresh
                for j in range(m):
                    r[s, j] += (descent[j] + (x[s, j] - previous[s, j]) * memory) * pace
                n_iter[i, 0] += 1
            else:
                for j in range(n):
                    z[s, j] = residual[s, j]
                for j in range(m):
                    r[s, j], x[s, j] = correlation[s, j], 0
                work.least[s] = rules.rounding_floor(largest(r[s, :m]), eps) / 2
                work.crowd[s], work.ceiling[s] = step.FIRST_CROWD * m, np.inf
            length = math.sqrt(dot(z[s], z[s], n))
            if place < stayed:
                share = largest(descent) / (work.theta[s] * fresh)
                samples.done[i, 0] = not (share > GOAL and length < work.ceiling[s])
                if samples.done[i, 0] or n_iter[i, 0] >= limit:
                    _record(samples, now, i, s, share, eps, told, work)
            noise_std, least = samples.noise_std[i, 0], work.least[s] / fresh
            work.theta[s] = step.threshold_for(
                length, work.crowd[s], noise_std, least, n, m, nonneg
            )
            work.ceiling[s] = step.next_ceiling(work.ceiling[s], length)


@per_thread
def _work(slots: int, n: int, m: int, dtype: Any) -> tuple[Queue, _Work]:
    rows = *room(4, slots, m, dtype), *room(2, slots, n, dtype)
    spare, numbers = room(1, slots, n, np.dtype(np.int16))[0], np.zeros((5, slots), dtype)
    one = room(1, 1, m, dtype)[0, 0], np.empty(m + 1, np.intp)
    return Queue.of(slots), _Work(*rows, spare, *numbers, *one)


def _pass(A: _Model, limit: int, told: bool, nonneg: bool, samples: _Samples, now: Any) -> None:
    (batch, n), m, dtype = samples.b.shape, now.x.shape[1], samples.b.dtype
    queue, work = _work(slots_for(A.forward, batch), n, m, dtype)
    _run(dtype, A, samples, now, limit, told, nonneg, float(np.finfo(dtype).eps), queue, work)


def unfactored_on_arrays(
    sensing: Sensing, objective: Objective, limit: int, told: bool, b: Array, noise_std: Array
) -> tuple[Any, Array]:
    """An `Estimate` of arrays, and for whom it is final. `told` says whether the noise is known."""
    linear: Any = sensing.map
    A = kept(linear.matrix, "unfactored", partial(_Model.of, linear.matrix))
    samples = _Samples(b, noise_std, *np.zeros((2, len(b), 1), bool))
    x, n_iter = np.empty((len(b), sensing.m), b.dtype), np.zeros((len(b), 1), np.int64)
    now = blank_estimate(x, n_iter, dual=False)
    spread(partial(_pass, A, limit, told, objective.is_nonneg()), samples, now)
    return now, samples.final


def unfactored_pass(problem: Problem) -> tuple[Estimate, Tensor]:
    """`unfactored_pass`."""
    told, limit = problem.noise_std, problem.runner.max_iter
    given = array(problem.b), array(problem.full(0) if told is None else told)
    now, final = unfactored_on_arrays(
        problem.sensing, problem.objective, limit, told is not None, *given
    )
    return converted(torch.from_numpy, now), torch.from_numpy(final)
