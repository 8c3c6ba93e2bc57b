"""Products with a matrix that is packed once, and the spreading of samples over threads.

BLAS would pack the matrix again in every call, could not skip zeros, and has threads of its own.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_scsa.solvers.kernels._simd import TILE_BYTES, TILE_ROWS, compiled, helper, tile

Array = NDArray[Any]

# A thread works on one tile of samples at a time for each so many bytes of the matrix, up to the
# most. A matrix that is not in the cache is then fetched less often.
_BYTES_A_TILE, _MOST_TILES = 2**18, 8
# Above this share of non-zeros, skipping the zeros is slower than a full tile.
_SPARSE = 0.3

_packed: Any = WeakIdKeyDictionary()
_tall, _short, _single = tile(TILE_ROWS), tile(3), tile(1)


def array(tensor: Tensor) -> Array:
    """The tensor's values in C order, for a kernel to read."""
    return np.ascontiguousarray(tensor.numpy())


def copied(tensor: Tensor) -> Array:
    """The same, for a kernel to write to."""
    return np.array(tensor.numpy(), order="C")


def pack(matrix: Array) -> Array:
    """`(k, m)` as panels `(m/width, k, width)`, padded with zeros and aligned to the cache."""
    (k, m), width = matrix.shape, TILE_BYTES // matrix.itemsize
    whole, size = m // width, k * math.ceil(m / width) * width
    memory = np.zeros(size + width, matrix.dtype)
    start = -memory.ctypes.data % TILE_BYTES // matrix.itemsize
    panels = memory[start : start + size].reshape(-1, k, width)
    panels[:whole] = matrix[:, : whole * width].reshape(k, whole, width).transpose(1, 0, 2)
    panels[whole:, :, : m - whole * width] = matrix[:, whole * width :]
    return panels


def packed(matrix: Tensor, transpose: bool = False) -> Array:
    """`pack`, remembered for as long as the tensor lives. Nothing writes to such a tensor."""
    known = _packed.setdefault(matrix, {})
    if transpose not in known:
        known[transpose] = pack(matrix.numpy().T if transpose else matrix.numpy())
    result: Array = known[transpose]
    return result


@compiled
def room(slots: int, size: int, like: Array) -> Array:
    """Zeros for so many samples. An extra cache line keeps the rows from sharing a set of lines."""
    line = 64 // like.itemsize
    return np.zeros((slots, (size + line - 1) // line * line + line), like.dtype)


@helper
def results(slots: int, panels: Array) -> Array:
    """Room for the products of so many samples."""
    return room(slots, panels.shape[0] * panels.shape[2], panels[0])


@compiled
def multiply(x: Array, panels: Array, out: Array, slots: Array, count: int) -> None:
    """out[s] = x[s]·matrix for each s in `slots[:count]`."""
    k = panels.shape[1]
    for panel in range(len(panels)):
        first = 0
        while first + TILE_ROWS <= count:
            _tall(x, panels, out, slots, None, first, panel, k)
            first += TILE_ROWS
        while first + 3 <= count:
            _short(x, panels, out, slots, None, first, panel, k)
            first += 3
        for last in range(first, count):
            _single(x, panels, out, slots, None, last, panel, k)


@compiled
def multiply_sparse(x: Array, panels: Array, out: Array, slots: Array, count: int) -> None:
    """The same, quicker where x[s] is mostly zeros."""
    terms, dense, rest = np.empty(panels.shape[1] + 1, np.intp), np.empty(count, np.intp), 0
    for i in range(count):
        s, used = slots[i], 0
        for j in range(panels.shape[1]):
            terms[used] = j
            used += x[s, j] != 0
        if used > _SPARSE * panels.shape[1]:
            dense[rest] = s
            rest += 1
            continue
        for panel in range(len(panels)):
            _single(x, panels, out, slots, terms, i, panel, used)
    multiply(x, panels, out, dense, rest)


def slots_for(panels: Array, samples: int) -> int:
    """How many samples a thread has in hand."""
    return min(TILE_ROWS * min(math.ceil(panels.nbytes / _BYTES_A_TILE), _MOST_TILES), samples)


@compiled
def refill(
    start: int,
    stop: int,
    limit: int,
    every: int,
    n_iter: Array,
    done: Array,
    slots: Array,
    sample: Array,
    age: Array,
    count: int,
) -> tuple[int, int, int]:
    """Let samples leave as `Runner.run` would, and give their slots to the next from `start` on.

    `slots[:count]` are in use; slot s holds `sample[s]`, which has taken `age[s]` steps. Returns
    the next sample that waits, how many stayed, which come first, and the new count.
    """
    kept = 0
    for place in range(count):
        s = slots[place]
        age[s] += 1
        if n_iter[sample[s], 0] < limit and not (age[s] % every == 0 and done[sample[s], 0]):
            slots[kept], slots[place] = s, slots[kept]
            kept += 1
    count = kept
    while count < len(slots) and start < stop:
        if n_iter[start, 0] < limit and not done[start, 0]:
            sample[slots[count]], age[slots[count]] = start, 0
            count += 1
        start += 1
    return start, kept, count


def spread(kernel: Callable[..., None], samples: int, *arguments: Any) -> None:
    """`kernel(start, stop, *arguments)`, on as many threads as torch has and the samples fill."""
    threads = max(min(torch.get_num_threads(), samples // (2 * TILE_ROWS)), 1)
    if threads == 1:
        kernel(0, samples, *arguments)
        return
    ends = [samples * k // threads for k in range(threads + 1)]
    # A pool that outlived the call would be dead in a forked process.
    with ThreadPoolExecutor(threads - 1) as pool:
        parts = [pool.submit(kernel, *ends[k : k + 2], *arguments) for k in range(1, threads)]
        kernel(*ends[:2], *arguments)
    for part in parts:
        part.result()
