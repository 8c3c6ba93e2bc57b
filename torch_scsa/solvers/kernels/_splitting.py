"""The loop of splitting, and the measures of where it ended."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa.solvers.auto import judge, splitting, stationary
from torch_scsa.solvers.batch import Kernels
from torch_scsa.solvers.kernels._products import (
    Array,
    array,
    copied,
    multiply,
    multiply_sparse,
    packed,
    refill,
    results,
    room,
    slots_for,
    spread,
)
from torch_scsa.solvers.kernels._simd import compiled, exp, exp_lambertw, helper, largest
from torch_scsa.threshold._penalty import _exponent_bound


@helper
def _row(values: Array, i: int, spare: Array) -> Array:
    """Row i of `(B, m)` values, or of `(B, 1)` values spread over the `spare` row."""
    if values.shape[1] > 1:
        return values[i]
    spare[:] = values[i, 0]
    return spare


@helper
def _slope(a: Any, bound: Any) -> Any:
    """f′(a) of the exponential penalty."""
    return exp(-(a if a < bound else bound))


@compiled
def _run(
    start: int,
    stop: int,
    width: int,
    limit: int,
    every: int,
    bound: float,
    nonneg: bool,
    forward: Array,
    backward: Array,
    values: Array,
    data: Any,
    state: Any,
) -> None:
    y, gain, share, thetas, sigma, move, deadline = data
    z_all, r_all, x_all, n_iter, done = state
    real, k, m = y.dtype.type, y.shape[1], z_all.shape[1]
    z, x, r, spare = (
        room(width, m, y),
        room(width, m, y),
        results(width, backward),
        room(1, m, y)[0],
    )
    image, fresh, e = results(width, forward), results(width, forward), room(width, k, y)
    slots, sample, age, count = (
        np.arange(width),
        np.zeros(width, np.intp),
        np.zeros(width, np.intp),
        0,
    )
    direct, derived, change = np.zeros(width, np.intp), np.zeros(width, np.intp), room(1, m, y)[0]
    while True:
        start, kept, count = refill(
            start, stop, limit, every, n_iter, done, slots, sample, age, count
        )
        if count == 0:
            return
        # z combines x, r and the old z, so its image follows from that of x, which is sparse. With
        # a share above ½, that recursion would magnify its own rounding errors.
        anew, carried = 0, 0
        for place in range(count):
            s, i = slots[place], sample[slots[place]]
            if place >= kept:
                for j in range(m):
                    z[s, j], x[s, j] = z_all[i, j], x_all[i, j]
            if place >= kept or share[i, 0] > 0.5:
                direct[anew], anew = s, anew + 1
            else:
                derived[carried], carried = s, carried + 1
        multiply(z, forward, image, direct, anew)
        multiply_sparse(x, forward, fresh, derived, carried)
        for s in derived[:carried]:
            a = share[sample[s], 0]
            weight = real((1 - splitting.DAMPING) / (1 - a))
            for j in range(k):
                of_r = image[s, j] + values[j] * e[s, j]
                image[s, j] = image[s, j] * real(splitting.DAMPING) + weight * (
                    fresh[s, j] - a * of_r
                )
        for s in slots[:count]:
            i = sample[s]
            for j in range(k):
                e[s, j] = (y[i, j] - image[s, j]) * gain[i, j]
        multiply(e, backward, r, slots, count)
        for s in slots[:count]:
            i = sample[s]
            a, rate, theta = share[i, 0], real(1) / sigma[i, 0], _row(thetas, i, spare)
            weight, least = real((1 - splitting.DAMPING) / (1 - a)), real(0 if nonneg else -np.inf)
            for j in range(m):
                r[s, j] += z[s, j]
            for j in range(m):
                v = max(r[s, j], least)
                u = abs(v)
                push = theta[j] * _slope(u * rate, real(bound))
                gap = max(real(1) - push * rate * real(math.e), real(0))
                pull = push / exp_lambertw(real(1) - math.sqrt(gap))
                size = max(u - pull, real(0))
                # Below θ, a zero stays, and a threshold that jumps compares the two costs.
                costlier = (u - size * real(0.5)) * size * rate <= theta[j] - pull
                zero = (u <= theta[j]) & ((x[s, j] == 0) | costlier | (theta[j] * rate <= 1))
                x[s, j] = real(0) if zero else math.copysign(size, v)
            for j in range(m):
                new = z[s, j] * real(splitting.DAMPING) + weight * (x[s, j] - a * r[s, j])
                change[j], z[s, j] = new - z[s, j], new
            for j in range(m):
                z_all[i, j], r_all[i, j], x_all[i, j] = z[s, j], r[s, j], x[s, j]
            n_iter[i, 0] += 1
            done[i, 0] = not largest(change) > move[i, 0] or n_iter[i, 0] >= deadline[i, 0]


def split(A: Any, data: Any, state: Any, limit: int, every: int) -> Any:
    """All steps of `splitting_step`."""
    rows, end = A.spectrum.rows.matrix, tuple(map(copied, state))
    matrices = (packed(rows, True), packed(rows), array(A.spectrum.eigenvalues)[0])
    settings = (limit, every, _exponent_bound(rows.dtype), data.penalty.structure.nonneg)
    width = slots_for(matrices[0], len(state.z))
    spread(_run, len(state.z), width, *settings, *matrices, tuple(map(array, data[:7])), end)
    return type(state)(*map(torch.from_numpy, end))


@compiled
def _inspect(
    start: int,
    stop: int,
    width: int,
    bound: float,
    nonneg: bool,
    forward: Array,
    backward: Array,
    data: Any,
    measures: Any,
) -> None:
    (b, lams, sigma, x_all), (correlation, residual_norm, violation) = data, measures
    real, n, m = b.dtype.type, b.shape[1], x_all.shape[1]
    residual, pull, slots = results(width, forward), results(width, backward), np.arange(width)
    spare, excess = room(1, m, b)[0], room(1, m, b)[0]
    for first in range(start, stop, width):
        count = min(width, stop - first)
        multiply_sparse(x_all[first:], forward, residual, slots, count)
        for s in range(count):
            length = real(0)
            for j in range(n):
                residual[s, j] = b[first + s, j] - residual[s, j]
                length += residual[s, j] * residual[s, j]
            residual_norm[first + s, 0] = math.sqrt(length)
        multiply(residual, backward, pull, slots, count)
        for s in range(count):
            i, least = first + s, real(0 if nonneg else -np.inf)
            lam, rate = _row(lams, i, spare), real(1) / sigma[i, 0]
            for j in range(m):
                x, twice = x_all[i, j], real(2) * pull[s, j]
                on = twice - math.copysign(lam[j] * _slope(abs(x) * rate, real(bound)), x)
                excess[j] = on if x != 0 else max(abs(max(twice, least)) - lam[j], real(0))
                correlation[i, j] = pull[s, j]
            violation[i, 0] = largest(excess) + 0 * residual_norm[i, 0]


def inspect(A: Any, data: Any) -> tuple[Tensor, ...]:
    """`inspect`."""
    constants, forward = tuple(map(array, data[:4])), packed(A.matrix, True)
    x, matrices = constants[3], (forward, packed(A.matrix))
    measures = (np.empty_like(x), np.empty((len(x), 1), x.dtype), np.empty((len(x), 1), x.dtype))
    settings = (
        slots_for(forward, len(x)),
        _exponent_bound(data.x.dtype),
        data.penalty.structure.nonneg,
    )
    spread(_inspect, len(x), *settings, *matrices, constants, measures)
    return tuple(map(torch.from_numpy, measures))


@compiled
def _count(
    start: int, stop: int, bound: float, x: Array, thetas: Array, sigma: Array, df: Array
) -> None:
    real, spare = x.dtype.type, room(1, x.shape[1], x)[0]
    for i in range(start, stop):
        theta, rate, whole = _row(thetas, i, spare), real(1) / sigma[i, 0], real(0)
        for j in range(x.shape[1]):
            flatness = real(1) - theta[j] * rate * _slope(abs(x[i, j]) * rate, real(bound))
            whole += real(1) / max(flatness, real(1 / judge.STEEPEST)) if x[i, j] != 0 else real(0)
        df[i, 0] = whole


def sum_of_slopes(x: Tensor, theta: Tensor, sigma: Tensor, penalty: Any) -> Tensor:
    """`sum_of_slopes`."""
    constants = tuple(map(array, (x, theta, sigma)))
    df = np.empty((len(x), 1), constants[0].dtype)
    _count(0, len(x), _exponent_bound(x.dtype), *constants, df)
    return torch.from_numpy(df)


KERNELS: Kernels = {
    splitting.splitting_step: split,
    stationary.inspect: inspect,
    judge.sum_of_slopes: sum_of_slopes,
}
