"""Products in 16-bit integers: in two thirds of the time of float32, and good to about four digits.

That suffices for a correction, which is no larger than the error that it removes, and for Aᵀ times
a residual. The residual b − Ax itself is never made this way.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from torch_scsa.kernels._products import kept, multiply, pack, packed
from torch_scsa.kernels._simd import Array, compiled, helper
from torch_scsa.kernels._tile import HAS_PAIRS
from torch_scsa.linear._resolvents import Resolvents

# Both factors are scaled to this norm, so that every entry fits in 16 bits and every sum in 32.
_LENGTH = 2**15 - 1


class Rounded(NamedTuple):
    """The matrix diag(sizes)·integers·diag(units). The panels interleave pairs of its rows."""

    panels: Array
    sizes: Array
    units: Array


class Rotated(NamedTuple):
    """S·Vᴴ, packed for products with it and with its adjoint, exact and rounded; and S²."""

    forward: Array
    backward: Array
    rough_forward: Rounded | None
    rough_backward: Rounded | None
    eigenvalues: Array


def rounded(matrix: Array, sizes: Array) -> Rounded | None:
    """Round a matrix whose rows have about these sizes. None if that would not be quicker."""
    if not HAS_PAIRS or matrix.dtype != np.float32:
        return None
    even = matrix * np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)[:, None]
    units = np.sqrt(np.einsum("ij,ij->j", even, even)) / _LENGTH
    even *= np.divide(1, units, out=np.zeros_like(units), where=units > 0)
    pairs = np.zeros((math.ceil(len(matrix) / 2), matrix.shape[1], 2), np.int16)
    np.rint(even, out=even)
    pairs[:, :, 0], pairs[: len(matrix) // 2, :, 1] = even[::2], even[1::2]
    return Rounded(pack(pairs.view(np.int32)[:, :, 0]).view(np.int16), sizes, units)


def rotated(A: Resolvents) -> Rotated:
    """The packed forms of S·Vᴴ, made once for each A."""
    linear: Any = A.spectrum.rows
    rows = linear.matrix

    def make() -> Rotated:
        matrix, values = rows.numpy(), A.spectrum.eigenvalues.numpy()[0].copy()
        forward = rounded(matrix.T, np.ones(matrix.shape[1], matrix.dtype))
        backward = rounded(matrix, np.sqrt(values))
        return Rotated(packed(rows, True), packed(rows), forward, backward, values)

    return kept(rows, "rotated", make)


@helper
def relative_error(terms: int) -> float:
    """The relative error of a sum of so many terms. Rounding adds a variance of 1/12 a factor."""
    return math.sqrt(terms / 6) / _LENGTH


@compiled
def multiply_roughly(
    x: Array, matrix: Any, exact: Array, out: Array, slots: Array, count: int, spare: Array
) -> None:
    """`multiply` by a `rounded` matrix, or failing that by the `exact` one.

    `spare` has an int16 row for each row of x, and `out` comes from `room`, whose padding holds
    each row's scale.
    """
    if matrix is None:
        multiply(x, exact, out, slots, count)
        return
    sizes, units, real = matrix.sizes, matrix.units, x.dtype.type
    for place in range(count):
        s, length = slots[place], real(0)
        for j in range(len(sizes)):
            length += (x[s, j] * sizes[j]) * (x[s, j] * sizes[j])
        unit = real(math.sqrt(length) / _LENGTH)
        out[s, -1], rate = unit, real(1) / unit if unit > 0 else real(0)
        for j in range(len(sizes)):
            spare[s, j] = np.int32(np.rint(x[s, j] * sizes[j] * rate))
    multiply(spare, matrix.panels, out, slots, count)
    for place in range(count):
        s = slots[place]
        unit = out[s, -1]
        for j in range(len(units)):
            out[s, j] *= units[j] * unit
