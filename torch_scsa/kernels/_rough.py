"""Products in 16-bit integers: in two thirds of the time of float32, and good to about four digits.

That suffices for a correction, which is no larger than the error that it removes. Residuals that
decide on convergence are never made this way.
"""

import math
from typing import Any

import numpy as np

from torch_scsa.kernels._products import kept, multiply, pack, packed
from torch_scsa.kernels._simd import Array, compiled, helper
from torch_scsa.kernels._tile import HAS_PAIRS
from torch_scsa.linear._resolvents import Resolvents

# The norm that both factors are given. No entry then leaves 16 bits, and no sum 32.
_LENGTH = 2**15 - 1


def rounded(matrix: Array, sizes: Array) -> tuple[Array, Array, Array] | None:
    """A matrix whose rows have about these sizes, for `multiply_roughly`; None if that is no gain.

    It is diag(sizes)·integers·diag(units), with the integers of two rows side by side.
    """
    if not HAS_PAIRS or matrix.dtype != np.float32:
        return None
    even = matrix * np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)[:, None]
    units = np.sqrt(np.einsum("ij,ij->j", even, even)) / _LENGTH
    even *= np.divide(1, units, out=np.zeros_like(units), where=units > 0)
    pairs = np.zeros((math.ceil(len(matrix) / 2), matrix.shape[1], 2), np.int16)
    np.rint(even, out=even)
    pairs[:, :, 0], pairs[: len(matrix) // 2, :, 1] = even[::2], even[1::2]
    return pack(pairs.view(np.int32)[:, :, 0]).view(np.int16), sizes, units


def rotated(A: Resolvents) -> tuple[Any, ...]:
    """S·Vᴴ packed for a product forward and for one backward, the same two `rounded`, and S²."""
    linear: Any = A.spectrum.rows
    rows = linear.matrix

    def make() -> tuple[Any, ...]:
        matrix, values = rows.numpy(), A.spectrum.eigenvalues.numpy()[0].copy()
        forward = rounded(matrix.T, np.ones(matrix.shape[1], matrix.dtype))
        return packed(rows, True), packed(rows), forward, rounded(matrix, np.sqrt(values)), values

    return kept(rows, "rotated", make)


@helper
def relative_error(terms: int) -> float:
    """That of a sum of so many terms. Rounding adds a variance of 1/12 to each of both factors."""
    return math.sqrt(terms / 6) / _LENGTH


@compiled
def multiply_roughly(
    x: Array, matrix: Any, exact: Array, out: Array, slots: Array, count: int, spare: Array
) -> None:
    """`multiply` by a `rounded` matrix, or failing that by the `exact` one.

    `spare` has an int16 row for each row of x, and `out` comes from `room`.
    """
    if matrix is None:
        multiply(x, exact, out, slots, count)
        return
    (panels, sizes, units), real = matrix, x.dtype.type
    for place in range(count):
        s, length = slots[place], real(0)
        for j in range(len(sizes)):
            length += (x[s, j] * sizes[j]) * (x[s, j] * sizes[j])
        unit = real(math.sqrt(length) / _LENGTH)
        out[s, -1], rate = unit, real(1) / unit if unit > 0 else real(0)
        for j in range(len(sizes)):
            spare[s, j] = np.int32(np.rint(x[s, j] * sizes[j] * rate))
    multiply(spare, panels, out, slots, count)
    for place in range(count):
        s = slots[place]
        unit = out[s, -1]
        for j in range(len(units)):
            out[s, j] *= units[j] * unit
