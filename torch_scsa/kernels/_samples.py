"""How a batch goes through a kernel: as arrays, split over threads, and a few samples at a time."""

import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_scsa.kernels._simd import Array, helper
from torch_scsa.kernels._tile import TILE_ROWS

Work = TypeVar("Work")

# A thread works on one tile of samples for each so many bytes of the matrix, up to a limit. A
# matrix that is not in the cache is then fetched less often.
_BYTES_A_TILE, _MOST_TILES = 2**18, 8
# A thread takes at least this many samples at a time, if there are enough for all.
_BLOCK = 256


def array(tensor: Tensor) -> Array:
    """The tensor's values in C order, for a kernel to read."""
    return np.ascontiguousarray(tensor.numpy())


def copied(tensor: Tensor) -> Array:
    """The same, for a kernel to write to."""
    return np.array(tensor.numpy(), order="C")


def of_arrays(record: Callable[..., Any], *fields: Array | None) -> Any:
    """One of the torch steps' records, with arrays in place of its tensors."""
    return record(*fields)


def converted(convert: Callable[[Any], Any], record: Any) -> Any:
    """The tuple, named or plain, with each field converted that is not None."""
    fields = (None if field is None else convert(field) for field in record)
    return getattr(record, "_make", tuple)(fields)


def spread(work: Callable[..., None], *records: Any) -> None:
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
            work(*(converted(itemgetter(rows), record) for record in records))

    # A pool that outlived the call would be dead in a forked process.
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(take_blocks) for _ in range(1, threads)]
        take_blocks()
        for other in others:
            other.result()


def slots_for(panels: Array, samples: int) -> int:
    """How many samples to work on at once. Each has a slot, which is a row of every work array."""
    return min(TILE_ROWS * min(math.ceil(panels.nbytes / _BYTES_A_TILE), _MOST_TILES), samples)


class Queue(NamedTuple):
    """The slots, with those in use first; and for each slot its sample and the steps it took."""

    slots: Array
    sample: Array
    age: Array

    @staticmethod
    def of(size: int) -> "Queue":
        return Queue(np.arange(size), *np.zeros((2, size), np.intp))


def per_thread(make: Callable[..., Work]) -> Callable[..., Work]:
    """Cache the last few sets of work arrays. Allocating them would slow a solve of one signal."""
    recent = functools.lru_cache(4)(lambda _, *sizes: make(*sizes))
    return lambda *sizes: recent(threading.get_ident(), *sizes)


@helper
def refill(queue: Queue, count: int, waiting: int, n_iter: Array, done: Array, limit: int) -> Any:
    """Give the slots of finished samples to the samples from `waiting` on.

    `queue.slots[:count]` are in use. Returns how many of them stay, which are moved to the front,
    the new count, and the next sample that waits.
    """
    slots, sample, age, kept = queue.slots, queue.sample, queue.age, 0
    for place in range(count):
        s = slots[place]
        if n_iter[sample[s], 0] < limit and not done[sample[s], 0]:
            slots[kept], slots[place] = s, slots[kept]
            kept += 1
    count = kept
    while count < len(slots) and waiting < len(done):
        if n_iter[waiting, 0] < limit and not done[waiting, 0]:
            sample[slots[count]], age[slots[count]] = waiting, 0
            count += 1
        waiting += 1
    return kept, count, waiting
