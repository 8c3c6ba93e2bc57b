"""Samples on their way through a kernel: as arrays, over threads, and a few at a time."""

import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa.kernels._simd import Array, helper
from torch_scsa.kernels._tile import TILE_ROWS

# A thread has one tile of samples in hand for each so many bytes of the matrix, up to the most. A
# matrix that is not in the cache is then fetched less often.
_BYTES_A_TILE, _MOST_TILES = 2**17, 8
# A thread takes at least this many samples at a time, if there are enough for all.
_BLOCK = 256


def array(tensor: Tensor) -> Array:
    """The tensor's values in C order, for a kernel to read."""
    return np.ascontiguousarray(tensor.numpy())


def copied(tensor: Tensor) -> Array:
    """The same, for a kernel to write to."""
    return np.array(tensor.numpy(), order="C")


def spread(work: Callable[..., None], *records: tuple[Array, ...]) -> None:
    """`work(*records)`, with the rows of their arrays shared out over torch's number of threads."""
    samples = len(records[0][0])
    threads = min(torch.get_num_threads(), samples // TILE_ROWS)
    if threads <= 1:
        work(*records)
        return

    # A thread that is held up leaves its later blocks to the others.
    count = threads * max(samples // (threads * _BLOCK), 1)
    blocks = iter([slice(samples * k // count, samples * (k + 1) // count) for k in range(count)])

    def take_blocks() -> None:
        for rows in blocks:
            work(*(tuple(values[rows] for values in record) for record in records))

    # A pool that outlived the call would be dead in a forked process.
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(take_blocks) for _ in range(1, threads)]
        take_blocks()
        for other in others:
            other.result()


def slots_for(panels: Array, samples: int) -> int:
    """How many samples to have in hand."""
    return min(TILE_ROWS * min(math.ceil(panels.nbytes / _BYTES_A_TILE), _MOST_TILES), samples)


def queue(slots: int) -> Array:
    """The rows: an order of the slots, the sample in each slot, its age, and two spare ones."""
    places = np.zeros((5, slots), np.intp)
    places[0] = range(slots)
    return places


def per_thread(make: Callable[..., tuple[Array, ...]]) -> Callable[..., tuple[Array, ...]]:
    """Keep the last few results, which are memory to work in. Making it would slow one signal."""
    recent = functools.lru_cache(4)(lambda _, *sizes: make(*sizes))
    return lambda *sizes: recent(threading.get_ident(), *sizes)


@helper
def leaves(n_iter: int, done: bool, age: int, limit: int, every: int) -> bool:
    """Whether `Runner.run` would let a sample go, that has taken `age` steps in it."""
    return n_iter >= limit or (done and age % every == 0)


@helper
def refill(
    places: Array, count: int, waiting: int, n_iter: Array, done: Array, limit: int, every: int
) -> Any:
    """Give the slots of the samples that leave to those from `waiting` on.

    The first `count` slots in the order are in use. Returns how many stayed, which come first, the
    new count, and the next sample that waits.
    """
    kept = 0
    for place in range(count):
        s = places[0, place]
        i = places[1, s]
        if not leaves(n_iter[i, 0], done[i, 0], places[2, s], limit, every):
            places[0, kept], places[0, place] = s, places[0, kept]
            kept += 1
    count = kept
    while count < places.shape[1] and waiting < len(done):
        if not leaves(n_iter[waiting, 0], done[waiting, 0], 0, limit, every):
            places[1, places[0, count]], places[2, places[0, count]] = waiting, 0
            count += 1
        waiting += 1
    return kept, count, waiting
