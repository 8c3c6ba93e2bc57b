"""The loop of the search. It updates the support's QR factors, where torch makes them afresh."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_scsa.kernels._products import kept, multiply, packed, room
from torch_scsa.kernels._samples import array, converted, copied, spread
from torch_scsa.kernels._scalars import share_rules
from torch_scsa.kernels._simd import Array, compiled, dot, helper
from torch_scsa.steps import _criterion as _criterion
from torch_scsa.steps import _search as search
from torch_scsa.steps._criterion import Sample

share_rules(_criterion)
# Here its functions take numbers.
criterion: Any = _criterion


class _Matrices(NamedTuple):
    """A, packed; its columns as rows; and their `keys`."""

    packed: Array
    columns: Array
    keys: Array


class _Work(NamedTuple):
    """One sample's factors A_S = Qᵀ·T[:, S], and what follows from them.

    Attributes:
        columns, held: The support in the order of the factors, and as a mask.
        slot: The row that a product is for.
        Q, T: Their last rows hold the residual and its product with A.
        inverse: That of the triangular factor.
        x, inside, loss: For each column of the support: its value, the residual's part along its
            row of Q, and what leaving it out would add to the squared residual.
        outside, freed, change: For each column of A, as in `project`.
    """

    columns: Array
    held: Array
    slot: Array
    Q: Array
    T: Array
    inverse: Array
    x: Array
    inside: Array
    loss: Array
    outside: Array
    freed: Array
    change: Array


@helper
def _add(y: Array, factor: Any, x: Array, size: int) -> None:
    for j in range(size):
        y[j] += y.dtype.type(factor) * x[j]


@helper
def _times(A: Array, Q: Array, T: Array, row: int, slot: Array) -> None:
    slot[0] = row
    multiply(Q, A, T, slot, len(slot))


@helper
def _enter(A: Array, column: Array, Q: Array, T: Array, k: int, eps: float, slot: Array) -> bool:
    """Append a column to A_S = Qᵀ·T[:, S], unless the k others span it."""
    n = len(column)
    for j in range(n):
        Q[k, j] = column[j]
    # A second pass removes the rounding errors of the first.
    for i in range(2 * k):
        _add(Q[k], -dot(Q[i % k], Q[k], n), Q[i % k], n)
    length = np.sqrt(dot(Q[k], Q[k], n))
    if not length > 16 * eps:
        return False
    for j in range(n):
        Q[k, j] /= length
    _times(A, Q, T, k, slot)
    return True


@helper
def _turn(rows: Array, i: int, cosine: Any, sine: Any) -> None:
    upper, lower = rows[i], rows[i + 1]
    for j in range(len(upper)):
        upper[j], lower[j] = (
            cosine * upper[j] + sine * lower[j],
            cosine * lower[j] - sine * upper[j],
        )


@helper
def _leave(Q: Array, T: Array, columns: Array, k: int, place: int) -> None:
    """Take a column out, and make the factor triangular again by Givens rotations."""
    for i in range(place, k - 1):
        j = columns[i] = columns[i + 1]
        length = np.sqrt(T[i, j] * T[i, j] + T[i + 1, j] * T[i + 1, j])
        cosine, sine = T[i, j] / length, T[i + 1, j] / length
        _turn(Q, i, cosine, sine)
        _turn(T, i, cosine, sine)


@helper
def _fit(transposed: Array, b: Array, k: int, work: _Work) -> None:
    """Least squares on the support, refined once. Leaves R⁻¹, x, and the residual in Q[-1]."""
    Q, T, columns, inverse = work.Q, work.T, work.columns, work.inverse
    n, residual, x = len(b), Q[-1], work.x
    for i in range(k - 1, -1, -1):
        for j in range(k):
            inverse[i, j] = j == i
        for j in range(i + 1, k):
            _add(inverse[i], -T[i, columns[j]], inverse[j], k)
        for j in range(k):
            inverse[i, j] /= T[i, columns[i]]
        x[i] = 0
    for _ in range(2):
        for j in range(n):
            residual[j] = b[j]
        for i in range(k):
            _add(residual, -x[i], transposed[columns[i]], n)
        for i in range(k):
            work.inside[i] = dot(Q[i], residual, n)
        for i in range(k):
            x[i] += dot(inverse[i], work.inside, k)
    for i in range(k):
        _add(residual, -work.inside[i], Q[i], n)


@helper
def _replacement(work: _Work, c: Any, support: Array, cost: Array, price: Any, nonneg: bool) -> int:
    """The best column to put in where `work.freed` and c were taken out, as in `project`."""
    g, outside, freed, change, m = work.T[-1], work.outside, work.freed, work.change, len(support)
    for j in range(m):
        value = c * c * outside[j] - g[j] * g[j] - (c + c) * freed[j] * g[j]
        value /= freed[j] * freed[j] + outside[j]
        change[j] = value if g[j] + freed[j] * c > 0 or not nonneg else c * c
    best, least = m, np.inf
    for j in range(m):
        if change[j] + price * cost[j] < least and not support[j]:
            best, least = j, change[j] + price * cost[j]
    return best


@helper
def _moves(
    sample: Any,
    cost: Array,
    keys: Array,
    visited: Array,
    support: Array,
    k: int,
    rss: float,
    rounding: float,
    price: Any,
    nonneg: bool,
    work: _Work,
) -> Any:
    """The support's score, and the best move not yet made: its score, place out and column in."""
    columns, T, inverse = work.columns, work.T, work.inverse
    m, real, spent = len(support), T.dtype.type, 0.0
    for i in range(k):
        spent += cost[columns[i]]
    now = criterion.score(max(rss, rounding), 1.0 * k, spent, sample, 1, 1)
    best, out, into = np.inf, k, m
    for i in range(k + 1):
        c, key, rest = real(0), visited[0], spent
        for j in range(m):
            work.freed[j] = 0
        if i < k:
            length = np.sqrt(dot(inverse[i], inverse[i], k))
            c, key, rest = work.x[i] / length, key - keys[columns[i]], spent - cost[columns[i]]
            work.loss[i] = c * c / cost[columns[i]]
            if cost[columns[i]] == 0:
                continue
            for j in range(i, k):
                _add(work.freed, inverse[i, j] / length, T[j], m)
        elif not criterion.may_add(best, now):
            break
        for j in (_replacement(work, c, support, cost, price, nonneg), m):
            fresh, enters = True, j < m
            for old in range(len(visited)):
                fresh &= visited[old] != key + keys[j]
            if fresh:
                left = max(rss + (work.change[j] if enters else c * c), rounding)
                size, paid = float(k + int(enters) - int(i < k)), rest + (cost[j] if enters else 0)
                value = criterion.score(left, size, paid, sample, 1, 1)
                if value < best:
                    best, out, into = value, i, j
    return now, best, out, into


@helper
def _shed(support: Array, k: int, work: _Work, price: Any, halve: bool, nonneg: bool) -> Any:
    """Drop the weaker half of a start's needless columns, and the worst negative; say which."""
    columns, loss, weak, worst = work.columns, work.loss, 0, -1
    for i in range(k):
        weak += loss[i] < price
        if nonneg and work.x[i] <= 0 and (worst < 0 or loss[i] > loss[worst]):
            worst = i
    halves = halve and weak // 2 > 1
    for i in range(k):
        weaker = 0
        for j in range(k if halves else 0):
            weaker += loss[j] < loss[i]
        support[columns[i]] &= not (i == worst or (halves and weaker < weak // 2))
    return halves, worst >= 0


@helper
def _follow(A: _Matrices, support: Array, k: int, eps: float, work: _Work) -> Any:
    """Bring the factors to the support, which loses the columns that the others span.

    Returns the new size, the key of the support as it came, and whether it lost any.
    """
    columns, held, key, dependent = work.columns, work.held, 0, False
    for place in range(k - 1, -1, -1):
        if not support[columns[place]]:
            held[columns[place]] = False
            _leave(work.Q, work.T, columns, k, place)
            k -= 1
    for j in range(len(support)):
        key += A.keys[j] * support[j]
        if support[j] and not held[j]:
            support[j] = held[j] = _enter(A.packed, A.columns[j], work.Q, work.T, k, eps, work.slot)
            columns[k], k, dependent = j, k + held[j], dependent or not held[j]
    return k, key, dependent


@helper
def _measure(A: _Matrices, b: Array, lengths: Array, k: int, eps: float, work: _Work) -> float:
    """Fit the support, and find what each column has outside it. Returns the squared residual."""
    T, outside, m = work.T, work.outside, len(lengths)
    _fit(A.columns, b, k, work)
    _times(A.packed, work.Q, T, len(T) - 1, work.slot)
    for j in range(m):
        outside[j] = lengths[j]
    for place in range(k):
        for j in range(m):
            outside[j] -= T[place, j] * T[place, j]
    for j in range(m):
        outside[j] = max(outside[j], b.dtype.type(4 * eps))
    return float(dot(work.Q[-1], work.Q[-1], len(b)))


class _Data(NamedTuple):
    """The arrays of `SearchData`, with each `Sample` as a row."""

    b: Array
    lengths: Array
    cost: Array
    samples: Array


@compiled
def _run(
    A: _Matrices, data: _Data, state: Any, limit: int, nonneg: bool, eps: float, work: _Work
) -> None:
    m, real = len(A.columns), data.b.dtype.type
    for i in range(len(data.b)):
        rows, columns, free, width, variance, energy, most, enough = data.samples[i]
        sample = Sample(rows, columns, free, width, variance, energy, most, enough)
        support, visited, k = state.support[i], state.visited[i], 0
        for j in range(m):
            work.held[j] = False
        while state.n_iter[i, 0] < limit and not state.done[i, 0]:
            k, key, dependent = _follow(A, support, k, eps, work)
            for old in range(len(visited) - 1, -1, -1):
                visited[old] = visited[old - 1] if old else key
            rss = _measure(A, data.b[i], data.lengths[i], k, eps, work)
            rounding = (eps / 2 * (math.sqrt(energy) + math.sqrt(dot(work.x, work.x, k)))) ** 2
            price = real(criterion.price(max(rss, rounding), sample, 1))
            now, following, out, into = _moves(
                sample,
                data.cost[i],
                A.keys,
                visited,
                support,
                k,
                rss,
                rounding,
                price,
                nonneg,
                work,
            )
            best = state.best_score[i, 0]
            first = best == np.inf
            halved, negative = _shed(support, k, work, price, first and enough < 0, nonneg)
            pruning = halved or dependent or negative
            gaining = halved or dependent or (negative and first)
            better, state.stalled[i, 0], state.done[i, 0] = criterion.progress(
                now, following, best, state.stalled[i, 0], rss <= rounding, pruning, gaining
            )
            for j in range(m if better or first else 0):
                state.best[i, j] = work.held[j]
            state.best_score[i, 0] = now if better else best
            if out < k and not pruning:
                support[work.columns[out]] = False
            if into < m and not pruning:
                support[into] = True
            state.n_iter[i, 0] += 1


def _search(A: _Matrices, most: int, limit: int, nonneg: bool, data: _Data, state: Any) -> None:
    (m, n), dtype = A.columns.shape, A.columns.dtype
    # There is a row for one column too many, and one for the residual.
    rows = max(most, int(state.support.sum(1).max())) + 2
    Q, T, inverse = (room(1, rows, size, dtype)[0] for size in (n, m, rows))
    narrow, wide = (room(1, 3, size, dtype)[0] for size in (rows, m))
    columns, held, slot = np.zeros(rows, np.intp), np.zeros(m, bool), np.zeros(1, np.intp)
    work = _Work(columns, held, slot, Q, T, inverse, *narrow, *wide)
    _run(A, data, state, limit, nonneg, float(np.finfo(dtype).eps), work)


def search_loop(A: Any, data: Any, state: Any, limit: int, every: int) -> Any:
    """All steps of `search_move`, on tensors."""
    columns = kept(A.matrix, "columns", lambda: copied(A.matrix.mT))
    keys = array(search.keys(len(columns), A.matrix.device))
    samples = array(torch.cat(data.sample, -1)).astype(float)
    constants = _Data(array(data.b), array(data.lengths), array(data.cost), samples)
    matrices, end = _Matrices(packed(A.matrix), columns, keys), converted(copied, state)
    most = int(data.sample.most.max())
    spread(partial(_search, matrices, most, limit, data.nonneg), constants, end)
    return converted(torch.from_numpy, end)
