"""The kernels' own matrix products against BLAS, for `benchmarks.speed`."""

from functools import partial
from unittest import mock

import numba
import numpy as np

import torch_scsa as ts
from benchmarks.race import NOISE, take_turns
from benchmarks.tables import Rows
from torch_scsa.kernels import _rough, _simd
from torch_scsa.kernels._products import multiply, multiply_sparse, pack, room
from torch_scsa.kernels._samples import slots_for

# One call from Python would take longer than a small product.
REPEATS = 20


@numba.njit
def by_blas(x, matrix, out):
    for _ in range(REPEATS):
        np.dot(x, matrix, out)


@numba.njit
def by_tiles(x, panels, out, slots):
    for _ in range(REPEATS):
        multiply(x, panels, out, slots, len(slots))


@numba.njit
def without_zeros(x, panels, out, slots, spare):
    for _ in range(REPEATS):
        multiply_sparse(x, panels, out, slots, len(slots), spare)


@numba.njit
def in_16_bits(x, rounded, panels, out, slots, spare):
    for _ in range(REPEATS):
        _rough.multiply_roughly(x, rounded, panels, out, slots, len(slots), spare)


def rates(n: int, m: int, batch: int) -> list[str]:
    """Over BLAS's, on as many rows as a kernel takes at a time."""
    rng, single = np.random.default_rng(0), np.dtype(np.float32)
    matrix = rng.standard_normal((n, m), single)
    panels, rounded = pack(matrix), _rough.rounded(matrix, np.ones(n, single))
    count = slots_for(panels, batch)
    x, slots = rng.standard_normal((count, n), single), np.arange(count)
    out, spare = room(1, count, m, single)[0], room(1, count, n, np.dtype(np.int16))[0]
    few, terms = x * (rng.random(x.shape) < 0.1), np.empty(n + count, np.intp)
    forms = {
        "BLAS": partial(by_blas, x, matrix, np.empty((count, m), single)),
        "tiles": partial(by_tiles, x, panels, out, slots),
        "zeros": partial(without_zeros, few, panels, out, slots, terms),
        "16 bits": partial(in_16_bits, x, rounded, panels, out, slots, spare),
    }
    for work in forms.values():
        work()
    blas, *ours = map(min, take_turns(forms)[0].values())
    return [f"{blas / seconds:.2f}×" for seconds in ours]


def gain_of_16_bits(n: int, m: int, batch: int) -> str:
    """The rate of a whole solve, over that with float32 products alone."""
    A, b, _ = ts.problems.make_problem(n, m, n // 5, batch=batch, noise_std=NOISE, seed=0)

    def solve(layer: ts.SCSA, pairs: bool, entry_points: dict) -> None:
        # The kernels' argument types are resolved once, and differ between the two.
        with (
            mock.patch.object(_rough, "HAS_PAIRS", pairs),
            mock.patch.object(_simd, "_entry_points", entry_points),
        ):
            layer(b)

    forms = {"rough": _rough.HAS_PAIRS, "exact": False}
    solvers = {k: partial(solve, ts.SCSA(A, fused=True), pairs, {}) for k, pairs in forms.items()}
    for work in solvers.values():
        work()
    rough, exact = map(min, take_turns(solvers)[0].values())
    return f"{exact / rough:.2f}×"


def products() -> Rows:
    yield "A", "Batch", "Float32", "With 90% zeros", "16 bits", "A solve, 16 bits over float32"
    for n, m, batch in ((250, 500, 1024), (250, 500, 1), (1024, 4096, 256)):
        yield f"{n}×{m}", batch, *rates(n, m, batch), gain_of_16_bits(n, m, batch)
