"""Products with a matrix that is packed once.

BLAS would pack the matrix again in every call, could not skip zeros, and has threads of its own.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_scsa.kernels._simd import Array, compiled, helper
from torch_scsa.kernels._tile import PANEL_BYTES, TILE_ROWS, tile

Made = TypeVar("Made")

# Above this share of non-zeros, skipping the zeros is slower than a full tile.
_SPARSE = 0.3
_LINE_BYTES = 64
# A single row takes this many panels at once, so that its sums need not wait for each other.
_ACROSS = 4

# Counting from a plain 0 would have `multiply` compiled a second time, for that constant.
ZERO: Any = np.intp(0)

_kept: Any = WeakIdKeyDictionary()
_tall, _short, _single = tile(TILE_ROWS), tile(3), tile(1, _ACROSS)


def kept(owner: Tensor, key: Any, make: Callable[[], Made]) -> Made:
    """`make()`, remembered for as long as the tensor lives. Nothing may write to that tensor."""
    known: dict[Any, Made] = _kept.setdefault(owner, {})
    if key not in known:
        known[key] = make()
    return known[key]


def _aligned(shape: tuple[int, ...], dtype: Any) -> Array:
    size, itemsize = math.prod(shape), dtype.itemsize
    memory = np.zeros(size + _LINE_BYTES // itemsize, dtype)
    start = -memory.__array_interface__["data"][0] % _LINE_BYTES // itemsize
    return memory[start : start + size].reshape(shape)


def pack(matrix: Array) -> Array:
    """`(k, m)` as panels `(m/width, k, width)`, padded with zeros."""
    (k, m), width = matrix.shape, PANEL_BYTES // matrix.itemsize
    whole, panels = m // width, _aligned((math.ceil(m / width), k, width), matrix.dtype)
    panels[:whole] = matrix[:, : whole * width].reshape(k, whole, width).transpose(1, 0, 2)
    panels[whole:, :, : m - whole * width] = matrix[:, whole * width :]
    return panels


def packed(matrix: Tensor, transpose: bool = False) -> Array:
    """The panels of a matrix, or of its transpose, made once."""
    return kept(matrix, transpose, lambda: pack(matrix.numpy().T if transpose else matrix.numpy()))


def room(count: int, slots: int, size: int, dtype: Any) -> Array:
    """`count` arrays with a row for each slot, of zeros enough for a product of this size.

    An extra cache line keeps the rows from competing for one set of lines.
    """
    width = PANEL_BYTES // dtype.itemsize
    length = math.ceil(size / width) * width + _LINE_BYTES // dtype.itemsize
    return _aligned((count, slots, length), dtype)


@compiled
def multiply(x: Array, panels: Array, out: Array, slots: Array, count: int) -> None:
    """out[s] = x[s]·matrix for each s in `slots[:count]`."""
    k, tall, even = panels.shape[1], count - count % TILE_ROWS, count - count % 3
    for panel in range(len(panels)):
        for first in range(0, tall, TILE_ROWS):
            _tall(x, panels, out, slots, None, first, panel, k)
        for first in range(tall, even, 3):
            _short(x, panels, out, slots, None, first, panel, k)
        if panel % _ACROSS == 0:
            for first in range(even, count):
                _single(x, panels, out, slots, None, first, panel, k)


@helper
def multiply_terms(
    x: Array, panels: Array, out: Array, slots: Array, place: int, terms: Array, used: int
) -> None:
    """The same for the one s at this place, whose x[s] is zero outside `terms[:used]`."""
    for panel in range(0, len(panels), _ACROSS):
        _single(x, panels, out, slots, terms, place, panel, used)


@helper
def multiply_sparse(
    x: Array, panels: Array, out: Array, slots: Array, count: int, spare: Array
) -> None:
    """`multiply`, quicker where x[s] is mostly zeros. `spare` has room for k + `count`."""
    k, rest = panels.shape[1], ZERO
    for i in range(count):
        s, used = slots[i], ZERO
        for j in range(k):
            spare[used] = j
            used += x[s, j] != 0
        if used > _SPARSE * k:
            spare[k + rest] = s
            rest += 1
        else:
            multiply_terms(x, panels, out, slots, i, spare, used)
    multiply(x, panels, out, spare[k:], rest)
