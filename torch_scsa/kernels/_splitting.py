"""The loop of splitting, and the residual and stationarity of its result."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_scsa.kernels._products import ZERO, multiply, multiply_sparse, packed, room
from torch_scsa.kernels._rough import Rotated, multiply_roughly, rotated
from torch_scsa.kernels._samples import (
    Queue,
    array,
    converted,
    copied,
    of_arrays,
    per_thread,
    refill,
    slots_for,
    spread,
)
from torch_scsa.kernels._simd import Array, by_dtype, exp_lambertw, helper, largest, slope
from torch_scsa.steps import _splitting as splitting
from torch_scsa.steps._point import Point


class Packed(NamedTuple):
    """A, packed for products with it and with its adjoint."""

    forward: Array
    backward: Array

    @staticmethod
    def of(matrix: Tensor) -> "Packed":
        return Packed(packed(matrix, True), packed(matrix))


class _SplittingWork(NamedTuple):
    """Work arrays. Those from z to `spare` have a row for each slot.

    Attributes:
        z_image, x_image: S·Vᴴz and S·Vᴴx.
        e: (Uᴴb − S·Vᴴz)·gain.
        spare, terms: For `multiply_roughly` and `multiply_sparse`.
        recomputed, updated: The slots whose `z_image` comes from a product, or from a recursion.
    """

    z: Array
    r: Array
    x: Array
    z_image: Array
    x_image: Array
    e: Array
    spare: Array
    terms: Array
    theta: Array
    change: Array
    recomputed: Array
    updated: Array


class _InspectionWork(NamedTuple):
    """Work arrays. The first two have a row for each slot."""

    residual: Array
    correlation: Array
    lam: Array
    subgradient: Array
    slots: Array
    terms: Array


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


@by_dtype
def _run(
    A: Rotated,
    data: Any,
    state: Any,
    limit: int,
    nonneg: bool,
    rough: bool,
    queue: Queue,
    work: _SplittingWork,
) -> None:
    z, r, x, e, theta, change = work.z, work.r, work.x, work.e, work.theta, work.change
    z_image, x_image, recomputed, updated = (
        work.z_image,
        work.x_image,
        work.recomputed,
        work.updated,
    )
    y, gain, share, n_iter, done = data.y, data.gain, data.share, state.n_iter, state.done
    real, k, m, damping = y.dtype.type, y.shape[1], state.z.shape[1], splitting.DAMPING
    slots, sample, count, waiting = queue.slots, queue.sample, 0, 0
    while True:
        stayed, count, waiting = refill(queue, count, waiting, n_iter, done, limit)
        if count == 0:
            return
        # z combines x, r and the old z, so its image follows from that of x, which is sparse. With
        # a share above ½, that recursion would magnify its own rounding errors.
        n_recomputed, n_updated = ZERO, ZERO
        for place in range(count):
            s, i = slots[place], sample[slots[place]]
            if place >= stayed:
                for j in range(m):
                    z[s, j], x[s, j] = state.z[i, j], state.x[i, j]
            if place >= stayed or share[i, 0] > 0.5:
                recomputed[n_recomputed], n_recomputed = s, n_recomputed + 1
            else:
                updated[n_updated], n_updated = s, n_updated + 1
        multiply(z, A.forward, z_image, recomputed, n_recomputed)
        multiply_sparse(x, A.forward, x_image, updated, n_updated, work.terms)
        for place in range(n_updated):
            s = updated[place]
            a = share[sample[s], 0]
            weight = real((1 - damping) / (1 - a))
            for j in range(k):
                r_image = z_image[s, j] + A.eigenvalues[j] * e[s, j]
                z_image[s, j] = z_image[s, j] * real(damping) + weight * (
                    x_image[s, j] - a * r_image
                )
        for place in range(count):
            s, i = slots[place], sample[slots[place]]
            for j in range(k):
                e[s, j] = (y[i, j] - z_image[s, j]) * gain[i, j]
        if rough:
            multiply_roughly(e, A.rough_backward, A.backward, r, slots, count, work.spare)
        else:
            multiply(e, A.backward, r, slots, count)
        for place in range(count):
            s, i = slots[place], sample[slots[place]]
            a, weight = share[i, 0], real((1 - damping) / (1 - share[i, 0]))
            for j in range(m):
                r[s, j] += z[s, j]
            fill(theta, data.theta[i], m)
            _threshold(r[s], x[s], theta, data.sigma[i, 0], nonneg, m, change)
            moved = real(0)
            for j in range(m):
                change[j] = weight * (x[s, j] - a * r[s, j]) - z[s, j] * real(1 - damping)
                z[s, j] += change[j]
                moved += change[j] * change[j]
            n_iter[i, 0] += 1
            going = largest(change) > data.move[i, 0] and math.sqrt(moved) > data.length[i, 0]
            done[i, 0] = stopped = not going or n_iter[i, 0] >= data.deadline[i, 0]
            if stopped or n_iter[i, 0] >= limit:
                for j in range(m):
                    state.z[i, j] = z[s, j] - change[j] if stopped else z[s, j]
                    state.r[i, j], state.x[i, j] = r[s, j], x[s, j]


@per_thread
def _splitting_work(slots: int, k: int, m: int, dtype: Any) -> tuple[Queue, _SplittingWork]:
    (z, r, x), (z_image, x_image, e) = room(3, slots, m, dtype), room(3, slots, k, dtype)
    spare, terms = room(1, slots, k, np.dtype(np.int16))[0], np.empty(m + slots, np.intp)
    (theta, change), lists = room(2, 1, m, dtype)[:, 0], np.zeros((2, slots), np.intp)
    work = _SplittingWork(z, r, x, z_image, x_image, e, spare, terms, theta, change, *lists)
    return Queue.of(slots), work


def split(A: Rotated, data: Any, state: Any, limit: int, nonneg: bool, rough: bool = False) -> None:
    """All steps of `splitting_step`, in place, on a `SplittingData` and a `SplittingState`.

    `rough` products suit a goal that is a few per cent of λ.
    """
    (samples, k), m = data.y.shape, state.z.shape[1]
    queue, work = _splitting_work(slots_for(A.forward, samples), k, m, data.y.dtype)
    _run(data.y.dtype, A, data, state, limit, nonneg, rough, queue, work)


@by_dtype
def _inspect(A: Packed, terms: Any, point: Any, nonneg: bool, work: _InspectionWork) -> None:
    residual, correlation, lam, slots = work.residual, work.correlation, work.lam, work.slots
    b, subgradient, real, m = terms.b, work.subgradient, terms.b.dtype.type, point.x.shape[1]
    for first in range(0, len(b), len(slots)):
        count = min(len(slots), len(b) - first)
        multiply_sparse(point.x[first:], A.forward, residual, slots, count, work.terms)
        for s in range(count):
            length = real(0)
            for j in range(b.shape[1]):
                residual[s, j] = b[first + s, j] - residual[s, j]
                length += residual[s, j] * residual[s, j]
            point.residual_norm[first + s, 0] = math.sqrt(length)
        multiply(residual, A.backward, correlation, slots, count)
        for s in range(count):
            i, least = first + s, real(0 if nonneg else -np.inf)
            rate = real(1) / terms.sigma[i, 0]
            fill(lam, terms.lam[i], m)
            for j in range(m):
                x, twice = point.x[i, j], real(2) * correlation[s, j]
                on = twice - math.copysign(lam[j] * slope(abs(x) * rate), x)
                subgradient[j] = on if x != 0 else max(abs(max(twice, least)) - lam[j], real(0))
                point.correlation[i, j] = correlation[s, j]
            point.violation[i, 0] = largest(subgradient)


@per_thread
def _inspection_work(slots: int, n: int, m: int, dtype: Any) -> _InspectionWork:
    residual, correlation = (room(1, slots, size, dtype)[0] for size in (n, m))
    (lam, subgradient), terms = room(2, 1, m, dtype)[:, 0], np.empty(m + slots, np.intp)
    return _InspectionWork(residual, correlation, lam, subgradient, np.arange(slots), terms)


def inspect(A: Packed, terms: Any, point: Any, nonneg: bool) -> None:
    """`inspect` on arrays: fill in the other fields of a `Point` from its x and the `Terms`."""
    (samples, n), m = terms.b.shape, point.x.shape[1]
    work = _inspection_work(slots_for(A.forward, samples), n, m, terms.b.dtype)
    _inspect(terms.b.dtype, A, terms, point, nonneg, work)


def splitting_loop(A: Any, data: Any, state: Any, limit: int, every: int) -> Any:
    """`split` on tensors. The step holds a finished sample still, so `every` changes nothing."""
    matrices, nonneg = rotated(A), data.prox.objective.is_nonneg()
    length = 0 * data.move if data.length is None else data.length
    data, end = converted(array, data._replace(length=length, prox=None)), converted(copied, state)
    spread(lambda part, out: split(matrices, part, out, limit, nonneg), data, end)
    return converted(torch.from_numpy, end)


def inspection(A: Any, terms: Any, x: Tensor) -> Any:
    """`inspect` on tensors."""
    matrices, nonneg = Packed.of(A.matrix), terms.objective.is_nonneg()
    terms, values = converted(array, terms._replace(objective=None)), array(x)
    residual_norm, violation = np.empty((2, len(x), 1), values.dtype)
    point = of_arrays(Point, values, np.empty_like(values), residual_norm, violation)
    spread(lambda part, out: inspect(matrices, part, out, nonneg), terms, point)
    return converted(torch.from_numpy, point)
