"""The discrete cosine basis."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_scsa.operators._base import Orthogonal
from torch_scsa.operators._support import (
    Constant,
    Shape,
    ShapeLike,
    by_parts,
    over_batch,
    transform_ndim,
)

# Up to this length, a matrix product beats the FFT.
_LONGEST_MATRIX = 128


def _weights(n: int) -> NDArray[np.float64]:
    return np.sqrt(np.where(np.arange(n) == 0, 1, 2) / n)


def cosines(n: int) -> NDArray[np.float64]:
    """The orthonormal DCT-II of length n, with one frequency in each column."""
    # Reducing the angle in integers keeps the cosines exact.
    quarter_turns = np.outer(2 * np.arange(n) + 1, np.arange(n)) % (4 * n) / n
    table: NDArray[np.float64] = _weights(n) * np.cos(np.pi / 2 * quarter_turns)
    return table


def constant_band(shape: Shape, ndim: int, device: torch.device) -> Tensor:
    """True at frequency 0, where the last `ndim` axes of `shape` are frequencies."""
    mask = torch.zeros(shape, dtype=torch.bool, device=device)
    mask.flatten(-ndim)[..., 0] = True
    return mask


class _Axis(nn.Module):
    """The transform of the last axis, whose length is `n`."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self.n = n
        if n <= _LONGEST_MATRIX:
            self.table = Constant(cosines(n))
        else:
            weight, angle = _weights(n), np.pi / 2 * np.arange(n) / n
            self.table = Constant([weight * np.cos(angle), weight * np.sin(angle)])

    def forward(self, x: Tensor, synthesis: bool) -> Tensor:
        n, table = self.n, self.table.like(x)
        if n <= _LONGEST_MATRIX:
            return x @ (table.T if synthesis else table)
        cos, sin = table[0], table[1]
        if synthesis:
            # irfft counts every frequency twice but the first.
            halved = torch.cat([x[..., :1], x[..., 1:] / 2], -1)
            # ONNX cannot pad complex numbers, so `irfft` must not have to.
            spectrum = torch.complex(pad(halved * cos, (0, 1)), pad(halved * sin, (0, 1)))
            signal: Tensor = torch.fft.irfft(spectrum, 2 * n, norm="forward")
            return signal[..., :n]
        padded: Tensor = torch.fft.rfft(x, 2 * n)
        return padded.real[..., :n] * cos + padded.imag[..., :n] * sin


class DCT(Orthogonal):
    """Orthonormal cosine synthesis: coefficients `(..., *shape)` to a signal of the same shape.

    Along each axis, (Ac)ₜ = Σₖ wₖ·cₖ·cos(π(2t + 1)k/(2N)), with w₀ = √(1/N) and otherwise
    wₖ = √(2/N). The adjoint is the DCT-II, `scipy.fft.dctn(x, norm="ortho")`.

    Args:
        shape: The shape of the signal.
        ndim: How many trailing axes to transform, from 1 to 3; by default 2, or 1 if there is only
            one. Axes before them are channels, so a volume takes `ndim=3`.

    Example:
        >>> DCT(4)(torch.tensor([2.0, 0.0, 0.0, 0.0])).round(decimals=4)
        tensor([1., 1., 1., 1.])
    """

    def __init__(self, shape: ShapeLike, *, ndim: int | None = None) -> None:
        super().__init__(shape)
        self.ndim = transform_ndim(self.in_shape, ndim)
        self.axes = nn.ModuleList(_Axis(n) for n in self.in_shape[::-1][: self.ndim])

    def forward(self, x: Tensor) -> Tensor:
        return self._map(x, synthesis=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._map(y, synthesis=False)

    def coarse_mask(self) -> Tensor:
        """True on each channel's mean, which `transform=` leaves unpenalised."""
        return constant_band(self.in_shape, self.ndim, self._device)

    def _map(self, x: Tensor, synthesis: bool) -> Tensor:
        def transform(batch: Tensor) -> Tensor:
            for axis in self.axes:
                batch = axis(batch, synthesis).movedim(-1, -self.ndim)
            return batch

        shape = self.in_shape
        return over_batch(lambda batch: by_parts(transform, batch), x, shape, shape, None)
