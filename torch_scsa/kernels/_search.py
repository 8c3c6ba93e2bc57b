"""The loop of the search. It updates the support's QR factors, where torch makes them afresh."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from torch_scsa.kernels._products import kept, multiply, packed, room
from torch_scsa.kernels._samples import array, copied, spread
from torch_scsa.kernels._scalars import share_rules
from torch_scsa.kernels._simd import Array, compiled, helper
from torch_scsa.steps import _criterion as _criterion
from torch_scsa.steps import _search as search

share_rules(_criterion)
# Here its functions take numbers.
criterion: Any = _criterion

# The rows of `small`, which have a number for each column of the support, and those of `wide`.
_X, _INSIDE, _LOSS = range(3)
_OUTSIDE, _FREED, _CHANGE = range(3)


@helper
def _add(y: Array, factor: Any, x: Array, size: int) -> None:
    for j in range(size):
        y[j] += y.dtype.type(factor) * x[j]


@helper
def _dot(x: Array, y: Array, size: int) -> Any:
    whole = x.dtype.type(0)
    for j in range(size):
        whole += x[j] * y[j]
    return whole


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
        _add(Q[k], -_dot(Q[i % k], Q[k], n), Q[i % k], n)
    length = np.sqrt(_dot(Q[k], Q[k], n))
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
def _fit(
    transposed: Array,
    b: Array,
    Q: Array,
    T: Array,
    columns: Array,
    k: int,
    inverse: Array,
    small: Array,
) -> None:
    """Least squares on the support, refined once. Leaves R⁻¹, x, and the residual in Q[-1]."""
    n, residual, x = len(b), Q[-1], small[_X]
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
            small[_INSIDE, i] = _dot(Q[i], residual, n)
        for i in range(k):
            x[i] += _dot(inverse[i], small[_INSIDE], k)
    for i in range(k):
        _add(residual, -small[_INSIDE, i], Q[i], n)


@helper
def _replacement(
    T: Array, wide: Array, c: Any, support: Array, cost: Array, price: Any, nonneg: bool
) -> int:
    """The best column to put in where `wide[_FREED]` and c were taken out, as in `project`."""
    g, outside, freed, change, m = T[-1], wide[_OUTSIDE], wide[_FREED], wide[_CHANGE], len(support)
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
    columns: Array,
    k: int,
    rss: float,
    rounding: float,
    price: Any,
    nonneg: bool,
    T: Array,
    inverse: Array,
    wide: Array,
    small: Array,
) -> Any:
    """The support's score, and the best move not yet made: its score, place out and column in."""
    m, real, spent = len(support), T.dtype.type, 0.0
    for i in range(k):
        spent += cost[columns[i]]
    now = criterion.score(max(rss, rounding), 1.0 * k, spent, sample, 1, 1)
    best, out, into = np.inf, k, m
    for i in range(k + 1):
        c, key, rest = real(0), visited[0], spent
        for j in range(m):
            wide[_FREED, j] = 0
        if i < k:
            length = np.sqrt(_dot(inverse[i], inverse[i], k))
            c, key, rest = small[_X, i] / length, key - keys[columns[i]], spent - cost[columns[i]]
            small[_LOSS, i] = c * c / cost[columns[i]]
            if cost[columns[i]] == 0:
                continue
            for j in range(i, k):
                _add(wide[_FREED], inverse[i, j] / length, T[j], m)
        elif not criterion.may_add(best, now):
            break
        for j in (_replacement(T, wide, c, support, cost, price, nonneg), m):
            fresh, enters = True, j < m
            for old in range(len(visited)):
                fresh &= visited[old] != key + keys[j]
            if fresh:
                left = max(rss + (wide[_CHANGE, j] if enters else c * c), rounding)
                size, paid = float(k + int(enters) - int(i < k)), rest + (cost[j] if enters else 0)
                value = criterion.score(left, size, paid, sample, 1, 1)
                if value < best:
                    best, out, into = value, i, j
    return now, best, out, into


@helper
def _shed(
    support: Array, columns: Array, k: int, small: Array, price: Any, first: bool, nonneg: bool
) -> Any:
    """Drop the weaker half of a start's needless columns, and the worst negative; say which."""
    loss, weak, worst = small[_LOSS], 0, -1
    for i in range(k):
        weak += loss[i] < price
        if nonneg and small[_X, i] <= 0 and (worst < 0 or loss[i] > loss[worst]):
            worst = i
    halves = first and weak // 2 > 1
    for i in range(k):
        weaker = 0
        for j in range(k if halves else 0):
            weaker += loss[j] < loss[i]
        support[columns[i]] &= not (i == worst or (halves and weaker < weak // 2))
    return halves, worst >= 0


@compiled
def _run(
    matrices: Any,
    data: Any,
    state: Any,
    limit: int,
    nonneg: bool,
    eps: float,
    integers: Array,
    held: Array,
    Q: Array,
    T: Array,
    inverse: Array,
    wide: Array,
    small: Array,
) -> None:
    (A, transposed, keys), (b, lengths, costs, samples) = matrices, data
    supports, visited, best, best_score, stalled, n_iter, done = state
    columns, slot, (m, n), real = integers[0], integers[1, :1], transposed.shape, b.dtype.type
    for i in range(len(b)):
        support, s, k = supports[i], samples[i], 0
        sample = (s[0], s[1], s[2], s[3], s[4], s[5])
        for j in range(m):
            held[j] = False
        while n_iter[i, 0] < limit and not done[i, 0]:
            # Bring the factors to the support, which loses the columns that the others span.
            for place in range(k - 1, -1, -1):
                if not support[columns[place]]:
                    held[columns[place]] = False
                    _leave(Q, T, columns, k, place)
                    k -= 1
            key, dependent = 0, False
            for j in range(m):
                key += keys[j] * support[j]
                if support[j] and not held[j]:
                    support[j] = held[j] = _enter(A, transposed[j], Q, T, k, eps, slot)
                    columns[k], k, dependent = j, k + held[j], dependent or not held[j]
            for old in range(visited.shape[1] - 1, -1, -1):
                visited[i, old] = visited[i, old - 1] if old else key

            _fit(transposed, b[i], Q, T, columns, k, inverse, small)
            _times(A, Q, T, len(Q) - 1, slot)
            for j in range(m):
                wide[_OUTSIDE, j] = lengths[i, j]
            for place in range(k):
                for j in range(m):
                    wide[_OUTSIDE, j] -= T[place, j] * T[place, j]
            for j in range(m):
                wide[_OUTSIDE, j] = max(wide[_OUTSIDE, j], real(4 * eps))
            rss = float(_dot(Q[-1], Q[-1], n))
            rounding = (eps / 2 * (math.sqrt(s[4]) + math.sqrt(_dot(small[_X], small[_X], k)))) ** 2
            price = real(criterion.price(max(rss, rounding), s[0], m, s[3], 1))
            now, following, out, into = _moves(
                sample,
                costs[i],
                keys,
                visited[i],
                support,
                columns,
                k,
                rss,
                rounding,
                price,
                nonneg,
                T,
                inverse,
                wide,
                small,
            )

            first = best_score[i, 0] == np.inf
            halved, negative = _shed(support, columns, k, small, price, first, nonneg)
            pruning, gaining = (
                halved or dependent or negative,
                halved or dependent or (negative and first),
            )
            better, stalled[i, 0], done[i, 0] = criterion.progress(
                now, following, best_score[i, 0], stalled[i, 0], rss <= rounding, pruning, gaining
            )
            for j in range(m if better or first else 0):
                best[i, j] = held[j]
            best_score[i, 0] = now if better else best_score[i, 0]
            if out < k and not pruning:
                support[columns[out]] = False
            if into < m and not pruning:
                support[into] = True
            n_iter[i, 0] += 1


def _search(matrices: Any, limit: int, nonneg: bool, data: Any, state: Any) -> None:
    (m, n), dtype = matrices[1].shape, matrices[1].dtype
    # There is a row for one column too many, and one for the residual.
    rows = int(max(data[3][:, 5].max(), state[0].sum(1).max())) + 2
    shapes = ((rows, n), (rows, m), (rows, rows), (3, m), (3, rows))
    work = (
        np.zeros((2, rows), np.intp),
        np.zeros(m, bool),
        *(room(1, count, size, dtype)[0] for count, size in shapes),
    )
    _run(matrices, data, state, limit, nonneg, float(np.finfo(dtype).eps), *work)


def search_loop(A: Any, data: Any, state: Any, limit: int, every: int) -> Any:
    """All steps of `search_move`, on tensors."""
    transposed = kept(A.matrix, "columns", lambda: copied(A.matrix.mT))
    matrices, end = (
        (packed(A.matrix), transposed, array(search.keys(len(transposed), A.matrix.device))),
        tuple(map(copied, state)),
    )
    sample = array(data.sample).astype(float)
    constants = (array(data.b), array(data.lengths), array(data.cost), sample)
    spread(partial(_search, matrices, limit, data.nonneg), constants, end)
    return type(state)(*map(torch.from_numpy, end))
