"""The loop of splitting, and the measures of where it ended."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa.kernels._products import ZERO, multiply, multiply_sparse, packed, room
from torch_scsa.kernels._rough import multiply_roughly, rotated
from torch_scsa.kernels._samples import (
    array,
    copied,
    leaves,
    per_thread,
    queue,
    refill,
    slots_for,
    spread,
)
from torch_scsa.kernels._simd import Array, compiled, exp_lambertw, helper, largest, slope
from torch_scsa.steps import _splitting as splitting
from torch_scsa.steps._point import Point, Terms


@helper
def fill(row: Array, values: Array, m: int) -> None:
    """Copy m values into a row, or one value m times."""
    if len(values) > 1:
        for j in range(m):
            row[j] = values[j]
    else:
        for j in range(m):
            row[j] = values[0]


@helper
def _threshold(
    r: Array, x: Array, theta: Array, sigma: float, nonneg: bool, m: int, pulls: Array
) -> None:
    """`local_threshold` of r, into the previous x."""
    real = r.dtype.type
    rate, least = real(1 / sigma), real(0 if nonneg else -np.inf)
    # As one loop, the chain of operations is too long for a CPU to overlap one with the next.
    for j in range(m):
        pulls[j] = theta[j] * slope(abs(max(r[j], least)) * rate)
    for j in range(m):
        gap = max(real(1) - pulls[j] * rate * real(math.e), real(0))
        pulls[j] /= exp_lambertw(real(1) - math.sqrt(gap))
    for j in range(m):
        v = max(r[j], least)
        u, pull = abs(v), pulls[j]
        size = max(u - pull, real(0))
        # Below θ, a zero stays, and a threshold that jumps compares the two costs.
        costlier = (u - size * real(0.5)) * size * rate <= theta[j] - pull
        zero = (u <= theta[j]) & ((x[j] == 0) | costlier | (theta[j] * rate <= real(1)))
        x[j] = real(0) if zero else math.copysign(size, v)


@compiled
def _run(
    matrices: Any,
    data: Any,
    state: Any,
    limit: int,
    every: int,
    nonneg: bool,
    rough: bool,
    places: Array,
    terms: Array,
    wide: Array,
    narrow: Array,
    spare: Array,
) -> None:
    forward, backward, _, rough_backward, values = matrices
    y, gain, share, thetas, sigma, move, length, deadline = data
    z_all, r_all, x_all, n_iter, done = state
    z, r, x, theta, change = wide[0], wide[1], wide[2], wide[3, 0], wide[4, 0]
    image, fresh, e = narrow[0], narrow[1], narrow[2]
    real, k, m, damping = y.dtype.type, y.shape[1], z_all.shape[1], splitting.DAMPING
    slots, count, waiting = places[0], 0, 0
    while True:
        stayed, count, waiting = refill(places, count, waiting, n_iter, done, limit, every)
        if count == 0:
            return
        # z combines x, r and the old z, so its image follows from that of x, which is sparse. With
        # a share above ½, that recursion would magnify its own rounding errors.
        anew, carried = ZERO, ZERO
        for place in range(count):
            s, i = slots[place], places[1, slots[place]]
            if place >= stayed:
                for j in range(m):
                    z[s, j], x[s, j] = z_all[i, j], x_all[i, j]
            if place >= stayed or share[i, 0] > 0.5:
                places[3, anew], anew = s, anew + 1
            else:
                places[4, carried], carried = s, carried + 1
        multiply(z, forward, image, places[3], anew)
        multiply_sparse(x, forward, fresh, places[4], carried, terms)
        for place in range(carried):
            s = places[4, place]
            a = share[places[1, s], 0]
            weight = real((1 - damping) / (1 - a))
            for j in range(k):
                of_r = image[s, j] + values[j] * e[s, j]
                image[s, j] = image[s, j] * real(damping) + weight * (fresh[s, j] - a * of_r)
        for place in range(count):
            s, i = slots[place], places[1, slots[place]]
            for j in range(k):
                e[s, j] = (y[i, j] - image[s, j]) * gain[i, j]
        if rough:
            multiply_roughly(e, rough_backward, backward, r, slots, count, spare)
        else:
            multiply(e, backward, r, slots, count)
        for place in range(count):
            s, i = slots[place], places[1, slots[place]]
            a, weight = share[i, 0], real((1 - damping) / (1 - share[i, 0]))
            for j in range(m):
                r[s, j] += z[s, j]
            fill(theta, thetas[i], m)
            _threshold(r[s], x[s], theta, sigma[i, 0], nonneg, m, change)
            moved = real(0)
            for j in range(m):
                change[j] = weight * (x[s, j] - a * r[s, j]) - z[s, j] * real(1 - damping)
                z[s, j] += change[j]
                moved += change[j] * change[j]
            n_iter[i, 0] += 1
            places[2, s] += 1
            going = largest(change) > move[i, 0] and math.sqrt(moved) > length[i, 0]
            done[i, 0] = not going or n_iter[i, 0] >= deadline[i, 0]
            if leaves(n_iter[i, 0], done[i, 0], places[2, s], limit, every):
                for j in range(m):
                    z_all[i, j], r_all[i, j], x_all[i, j] = z[s, j], r[s, j], x[s, j]


@per_thread
def _room(slots: int, size: int, m: int, dtype: Any) -> tuple[Array, ...]:
    wide, narrow = room(5, slots, m, dtype), room(3, slots, size, dtype)
    spare = room(1, slots, size, np.dtype(np.int16))[0]
    return queue(slots), np.empty(m + slots, np.intp), wide, narrow, spare


def _work(forward: Array, samples: int, size: int) -> tuple[Array, ...]:
    """The queue, integers for sparse products, and rows as long as x and as its image."""
    return _room(slots_for(forward, samples), size, forward.shape[1], forward.dtype)


def split(
    matrices: tuple[Array, ...],
    data: tuple[Array, ...],
    state: tuple[Array, ...],
    limit: int,
    every: int,
    nonneg: bool,
    rough: bool = False,
) -> None:
    """All steps of `splitting_step`, in place. `matrices` comes from `rotated`.

    `rough` products suit a goal that is a few per cent of λ.
    """
    _run(matrices, data, state, limit, every, nonneg, rough, *_work(matrices[0], *data[0].shape))


@compiled
def _inspect(
    matrices: Any,
    data: Any,
    measures: Any,
    nonneg: bool,
    places: Array,
    terms: Array,
    wide: Array,
    narrow: Array,
) -> None:
    (forward, backward), (b, lams, sigma, x_all) = matrices, data
    correlation, residual_norm, violation = measures
    real, pull, residual, lam, excess = b.dtype.type, wide[0], narrow[0], wide[1, 0], wide[2, 0]
    for s in range(places.shape[1]):
        places[0, s] = s
    for first in range(0, len(b), places.shape[1]):
        count = min(places.shape[1], len(b) - first)
        multiply_sparse(x_all[first:], forward, residual, places[0], count, terms)
        for s in range(count):
            length = real(0)
            for j in range(b.shape[1]):
                residual[s, j] = b[first + s, j] - residual[s, j]
                length += residual[s, j] * residual[s, j]
            residual_norm[first + s, 0] = math.sqrt(length)
        multiply(residual, backward, pull, places[0], count)
        for s in range(count):
            i, least = first + s, real(0 if nonneg else -np.inf)
            rate = real(1) / sigma[i, 0]
            fill(lam, lams[i], x_all.shape[1])
            for j in range(x_all.shape[1]):
                x, twice = x_all[i, j], real(2) * pull[s, j]
                on = twice - math.copysign(lam[j] * slope(abs(x) * rate), x)
                excess[j] = on if x != 0 else max(abs(max(twice, least)) - lam[j], real(0))
                correlation[i, j] = pull[s, j]
            violation[i, 0] = largest(excess)


def inspect(
    matrices: tuple[Array, ...], data: tuple[Array, ...], measures: tuple[Array, ...], nonneg: bool
) -> None:
    """`inspect`, into `measures`. `matrices` is A packed both ways."""
    _inspect(matrices, data, measures, nonneg, *_work(matrices[0], *data[0].shape)[:4])


def splitting_loop(A: Any, data: Any, state: Any, limit: int, every: int) -> Any:
    """`split` on tensors."""
    matrices, nonneg = rotated(A), data.prox.objective.is_nonneg()
    data = data._replace(length=0 * data.move) if data.length is None else data
    constants, end = tuple(map(array, data[:8])), tuple(map(copied, state))
    spread(lambda part, out: split(matrices, part, out, limit, every, nonneg), constants, end)
    return type(state)(*map(torch.from_numpy, end))


def inspection(A: Any, data: Terms, x: Tensor) -> Point:
    """`inspect` on tensors."""
    matrices, nonneg = (packed(A.matrix, True), packed(A.matrix)), data.objective.is_nonneg()
    constants = tuple(map(array, (data.b, data.lam, data.sigma, x)))
    measures = (
        np.empty_like(constants[3]),
        np.empty_like(constants[2]),
        np.empty_like(constants[2]),
    )
    spread(lambda part, out: inspect(matrices, part, out, nonneg), constants, measures)
    return Point(x, *map(torch.from_numpy, measures))
