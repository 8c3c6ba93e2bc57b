"""Random operators on square images: the tasks that `ImageData` mixes."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from torch_scsa.operators import Convolution, Fourier, Mask, Operator, Sense
from torch_scsa.operators._base import Orthogonal
from torch_scsa.operators._convolution import Mode
from torch_scsa.operators._support import like, store

# The side of a block that is measured by itself.
BLOCK = 32


class _Blocks(Operator):
    """One matrix applied to every block of `(B, size, size)`."""

    trusted = True
    matrix: Tensor

    def __init__(self, matrix: Tensor, size: int, orthonormal: bool) -> None:
        super().__init__((size, size), ((size // BLOCK) ** 2, len(matrix)))
        store(self, "matrix", matrix)
        self._orthonormal = orthonormal

    def forward(self, x: Tensor) -> Tensor:
        blocks = x.unfold(-2, BLOCK, BLOCK).unfold(-2, BLOCK, BLOCK).flatten(-2).flatten(-3, -2)
        return blocks @ like(self.matrix, x).T

    def adjoint(self, y: Tensor) -> Tensor:
        blocks = (y @ like(self.matrix, y)).mT
        return functional.fold(blocks, self.in_shape, BLOCK, stride=BLOCK)[:, 0]

    def row_gain(self) -> float | None:
        return 1.0 if self._orthonormal else None


class _Hartley(Orthogonal):
    """Its samples under a symmetric mask hold what the Fourier ones do, in real arithmetic."""

    def forward(self, x: Tensor) -> Tensor:
        spectrum: Tensor = torch.fft.fft2(x, norm="ortho")
        return spectrum.real - spectrum.imag

    adjoint = forward  # type: ignore[assignment]


def log_uniform(rng: Generator, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


@functools.cache
def _orthogonal_matrix() -> NDArray[np.float32]:
    gaussian = np.random.default_rng(0).standard_normal((BLOCK**2, BLOCK**2))
    return np.linalg.qr(gaussian)[0].astype(np.float32)


def _blocks(size: int, rng: Generator) -> Operator:
    m = BLOCK**2
    n = round(m * log_uniform(rng, 0.07, 0.5))
    if rng.random() < 0.1:
        return _Blocks(torch.tensor(rng.standard_normal((n, m), np.float32)) / BLOCK, size, False)
    # Signs and a choice of rows make a new matrix for a fraction of the cost of a new QR.
    rows = _orthogonal_matrix()[rng.choice(m, n, replace=False)]
    return _Blocks(torch.tensor(rows * rng.choice(np.array([-1, 1], np.float32), m)), size, True)


def _k_space(size: int, rng: Generator) -> NDArray[np.bool_]:
    """Spokes, points or lines, all denser at low frequencies."""
    share, kind = log_uniform(rng, 0.1, 0.45), rng.random()
    rows, columns = np.meshgrid(*[np.fft.fftfreq(size, 1 / size)] * 2, indexing="ij")
    if kind < 0.5:
        spokes = max(round(share * size), 2)
        angle = (np.arctan2(rows, columns) * spokes / np.pi + rng.random()) % 1 - 0.5
        keep: NDArray[np.bool_] = np.hypot(rows, columns) * np.abs(angle) * np.pi / spokes < 0.5
        return keep
    radius, chance = np.hypot(rows, columns), rng.random((size, size))
    if kind > 0.8:
        radius, chance = np.abs(rows), chance[:, :1]
    order = chance * (radius / size + 0.02) ** rng.uniform(1, 3) * (radius > size / 32)
    return np.asarray(order <= np.quantile(order, share))


def _fourier(size: int, rng: Generator) -> Operator:
    keep = _k_space(size, rng)
    # Of each frequency and its negative, the one that comes first decides for both.
    index = np.arange(size**2).reshape(size, size)
    first = np.minimum(index, np.roll(index[::-1, ::-1], 1, (0, 1)))
    return Mask(keep.ravel()[first]) @ _Hartley((size, size))


def _coils(size: int, rng: Generator) -> Operator:
    count, grid = rng.choice([1, 2, 4, 6]), np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    if count == 1:
        return Fourier(_k_space(size, rng))
    slopes = rng.standard_normal((count, 2)) + 1j * rng.standard_normal((count, 2))
    maps = np.exp(np.tensordot(slopes, grid, 1))
    return Sense((maps / np.linalg.norm(maps, axis=0)).astype(np.complex64), _k_space(size, rng))


def _inpainting(size: int, rng: Generator) -> Operator:
    keep = rng.random((size, size)) < log_uniform(rng, 0.12, 0.8)
    for _ in range(rng.integers(4) if rng.random() < 0.3 else 0):
        top, left = rng.integers(size, size=2)
        sides = rng.permutation([int(rng.integers(2, 8)), 24])
        keep[top : top + sides[0], left : left + sides[1]] = False
    return Mask(keep)


def _blur(size: int, rng: Generator) -> Operator:
    angle, kind = rng.uniform(0, np.pi), rng.random()
    rows, columns = np.mgrid[-6:7, -6:7]
    along = rows * np.cos(angle) + columns * np.sin(angle)
    across = columns * np.cos(angle) - rows * np.sin(angle)
    if kind < 0.55:
        width = rng.uniform(0.7, 2.2)
        kernel = np.exp(-(along**2 + (across * rng.uniform(1, 1.5)) ** 2) / (2 * width**2))
    elif kind < 0.8:
        kernel = (np.abs(along) < rng.uniform(2, 6.5)) * (1 - np.abs(across)).clip(0)
    else:
        kernel = 1.0 * (np.maximum(np.abs(rows), np.abs(columns)) <= rng.integers(1, 5))
    modes: tuple[Mode, ...] = ("circular", "same")
    kernel = (kernel / kernel.sum()).astype(np.float32)
    return Convolution(kernel, (size, size), mode=modes[rng.integers(2)])


def _denoising(size: int, rng: Generator) -> Operator:
    return Mask(np.ones((size, size), bool))


# Each task's operator, and the share of its batches that are noisy.
TASKS: dict[str, tuple[Callable[[int, Generator], Operator], float]] = {
    "blocks": (_blocks, 0.25),
    "fourier": (_fourier, 0.3),
    "coils": (_coils, 0.75),
    "inpainting": (_inpainting, 0.4),
    "blur": (_blur, 0.9),
    "denoising": (_denoising, 1.0),
}
