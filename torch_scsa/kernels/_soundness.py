"""A check of the compiled products against NumPy, made before any kernel is used."""

from typing import Any

import numpy as np

from torch_scsa.kernels._products import multiply, pack, room
from torch_scsa.kernels._rough import multiply_roughly, relative_error, rounded
from torch_scsa.kernels._tile import TILE_ROWS


def check_products(dtype: Any) -> None:
    """Raise `ArithmeticError` unless each shape of tile, and the 16-bit product, are right."""
    count, k, m = TILE_ROWS + 4, 37, 150
    rng, slots = np.random.default_rng(0), np.arange(count)
    x, matrix = (rng.standard_normal(shape, dtype) for shape in ((count, k), (k, m)))
    (exact, rough), spare = room(2, count, m, x.dtype), room(1, count, k, np.dtype(np.int16))[0]
    panels, expected = pack(matrix), x @ matrix
    multiply(x, panels, exact, slots, count)
    multiply_roughly(x, rounded(matrix, np.ones(k, dtype)), panels, rough, slots, count, spare)
    for found, allowed in ((exact, k * np.finfo(dtype).eps), (rough, 4 * relative_error(k))):
        error = np.linalg.norm(found[:, :m] - expected) / np.linalg.norm(expected)
        if not error <= allowed:
            raise ArithmeticError(f"a product differs from NumPy's by {error:.0e}")
