"""Orthogonal wavelets with periodic boundaries.

One level along one axis is a banded matrix that repeats every two rows: even rows hold the
low-pass filter and odd rows the high-pass one. It is applied a block of rows at a time, which
makes the work a dense matrix product that is linear in the size of the signal.
"""

from numbers import Integral
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_scsa.operators._base import Orthogonal
from torch_scsa.operators._support import (
    Constant,
    Shape,
    ShapeLike,
    by_parts,
    over_batch,
    transform_ndim,
)

_BLOCK = 32


def _from_pywavelets(wavelet: Any) -> tuple[str, Any]:
    """The name and the filters."""
    try:
        import pywt
    except ImportError as error:
        raise ImportError('Wavelet needs PyWavelets: pip install ".[wavelets]"') from error
    if not isinstance(wavelet, pywt.Wavelet):
        if not isinstance(wavelet, str) or wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(
                f"unknown wavelet {wavelet!r}; use 'haar', 'dbN', 'symN', 'coifN' or a pywt.Wavelet"
            )
        wavelet = pywt.Wavelet(wavelet)
    return wavelet.name, [wavelet.rec_lo, wavelet.rec_hi]


def _filters(wavelet: Any) -> NDArray[np.float64]:
    """The low-pass and high-pass synthesis filters, `(2, taps)`."""
    # A checkpoint holds the filters themselves, so it opens without PyWavelets.
    stored = isinstance(wavelet, Tensor) and wavelet.ndim == 2 and len(wavelet) == 2
    name, bank = ("given", wavelet.tolist()) if stored else _from_pywavelets(wavelet)
    filters = np.array(bank, dtype=np.float64)
    # PyWavelets' own flag will not do: it calls 'dmey' orthogonal, which is off by 2e-3.
    rows = _blocks(filters)[0]
    if not np.abs(rows @ rows.T - np.eye(_BLOCK)).max() < 1e-8:
        raise ValueError(
            f"wavelet {name!r} is not orthogonal; use 'haar', 'dbN', 'symN' or 'coifN'"
        )
    return filters


def _blocks(filters: NDArray[np.float64]) -> NDArray[np.float64]:
    """A block of rows of the analysis matrix and of its transpose, with every column they reach."""
    taps = filters.shape[1]
    halo = taps // 2
    row, column = np.ogrid[: _BLOCK + 2 * halo, : _BLOCK + 2 * halo]
    band = (row - halo) % 2
    # This alignment is that of PyWavelets' mode="periodization".
    tap = column - (row - band) + halo - 1
    matrix = np.where((tap >= 0) & (tap < taps), filters[band, tap % taps], 0)
    return np.stack([matrix[halo:-halo], matrix.T[halo:-halo]])


def _filter(x: Tensor, rows: Tensor, n: int, axis: int) -> Tensor:
    """Apply the periodic banded matrix that starts with `rows` along `axis`, of length `n`."""
    if axis < -2:
        return torch.unflatten(_filter(x.flatten(-2), rows, n, axis + 1), -1, x.shape[-2:])
    halo = (rows.shape[1] - _BLOCK) // 2
    block = max([size for size in range(2, _BLOCK + 1, 2) if n % size == 0])
    rows = rows[:block, : block + 2 * halo]
    # A long filter wraps around a short signal more than once.
    turns, rest = halo // n, halo % n
    pieces = [x.narrow(axis, n - rest, rest), *[x] * (2 * turns + 1), x.narrow(axis, 0, rest)]
    windows = torch.cat(pieces, axis).unfold(axis, block + 2 * halo, block)
    product = windows.contiguous() @ rows.T if axis == -1 else rows @ windows.mT
    return product.flatten(axis - 1, axis)


def _split(x: Tensor, rows: Tensor, n: int, axis: int) -> tuple[Tensor, ...]:
    return torch.unflatten(_filter(x, rows, n, axis), axis, (n // 2, 2)).unbind(axis)


def _merge(low: Tensor, high: Tensor, rows: Tensor, n: int, axis: int) -> Tensor:
    return _filter(torch.stack([low, high], axis).flatten(axis - 1, axis), rows, n, axis)


def _count_levels(sizes: Shape, taps: int, levels: int | None) -> int:
    halvings = min((n & -n).bit_length() - 1 for n in sizes)
    if levels is None:
        # As in PyWavelets, stop before the coarse band is shorter than the filter's support.
        levels = max(1, min(halvings, (min(sizes) // (taps - 1)).bit_length() - 1))
    if not isinstance(levels, Integral) or int(levels) < 1:
        raise ValueError(f"levels must be a positive integer or None, got {levels!r}")
    if int(levels) > halvings:
        raise ValueError(
            f"levels={levels} needs sizes divisible by {2 ** int(levels)}, got {sizes}; "
            "pad or crop the signal, or use fewer levels"
        )
    return int(levels)


class Wavelet(Orthogonal):
    """Orthogonal wavelet synthesis: coefficients `(..., *shape)` to a signal of the same shape.

    The adjoint is the inverse: PyWavelets' `wavedecn` with `mode="periodization"`, laid out as
    by `coeffs_to_array`, with the coarse band first. Needs the `wavelets` extra.

    Args:
        shape: The shape of the signal. Transformed sizes must be divisible by 2**levels.
        wavelet: `"haar"`, `"dbN"`, `"symN"`, `"coifN"`, or an orthogonal `pywt.Wavelet`.
        levels: The depth; by default the most that the sizes and the filter's length allow.
        ndim: How many trailing axes to transform, from 1 to 3; by default 2, or 1 if there is only
            one. Axes before them are channels, so a volume takes `ndim=3`.

    Example:
        >>> W = Wavelet(4, "haar")
        >>> W(torch.tensor([2.0, 4.0, 0.0, 0.0])).round()
        tensor([ 3.,  3., -1., -1.])
        >>> W.coarse_mask()
        tensor([ True, False, False, False])
    """

    def __init__(
        self,
        shape: ShapeLike,
        wavelet: Any = "db4",
        *,
        levels: int | None = None,
        ndim: int | None = None,
    ) -> None:
        super().__init__(shape)
        filters = _filters(wavelet)
        self.ndim = transform_ndim(self.in_shape, ndim)
        self.levels = _count_levels(self.in_shape[-self.ndim :], filters.shape[1], levels)
        self.blocks = Constant(_blocks(filters))

    def forward(self, x: Tensor) -> Tensor:
        shape = self.in_shape
        return over_batch(lambda batch: by_parts(self._synthesise, batch), x, shape, shape, None)

    def adjoint(self, y: Tensor) -> Tensor:
        shape = self.in_shape
        return over_batch(lambda batch: by_parts(self._analyse, batch), y, shape, shape, None)

    def coarse_mask(self) -> Tensor:
        """True on the coarse band. `weights=~W.coarse_mask()` leaves that band unpenalised."""
        mask = torch.zeros(self.in_shape, dtype=torch.bool, device=self._device)
        self._coarse(mask).fill_(True)
        return mask

    def _filter_bank(self) -> Tensor:
        """`_filters`, from the first two rows of the analysis matrix."""
        rows = self.blocks.like(torch.empty(0, dtype=torch.float64, device="cpu"))[0]
        return rows[:2, 1 : 1 + rows.shape[1] - _BLOCK].clone()

    def _coarse(self, x: Tensor) -> Tensor:
        for axis in range(-self.ndim, 0):
            x = x.narrow(axis, 0, self.in_shape[axis] >> self.levels)
        return x

    def _synthesise(self, x: Tensor) -> Tensor:
        rows = self.blocks.like(x)[1]

        def merged(c: Tensor, coarse: Tensor | None, level: int, axis: int) -> Tensor:
            """The bands of c along the axes from `axis` on. `coarse` stands for the first band."""
            if axis == 0:
                return c if coarse is None else coarse
            n = self.in_shape[axis] >> level
            low = merged(c.narrow(axis, 0, n // 2), coarse, level, axis + 1)
            high = merged(c.narrow(axis, n // 2, n // 2), None, level, axis + 1)
            return _merge(low, high, rows, n, axis)

        signal = self._coarse(x)
        for level in reversed(range(self.levels)):
            signal = merged(x, signal, level, -self.ndim)
        return signal

    def _analyse(self, signal: Tensor) -> Tensor:
        rows = self.blocks.like(signal)[0]

        def bands(x: Tensor, is_coarse: bool, level: int, axis: int) -> Tensor:
            """x split along the axes from `axis` on, and its coarse band at the later levels."""
            if axis == 0:
                deeper = is_coarse and level + 1 < self.levels
                return bands(x, True, level + 1, -self.ndim) if deeper else x
            low, high = _split(x, rows, self.in_shape[axis] >> level, axis)
            halves = [bands(low, is_coarse, level, axis + 1), bands(high, False, level, axis + 1)]
            return torch.cat(halves, axis)

        return bands(signal, True, 0, -self.ndim)
