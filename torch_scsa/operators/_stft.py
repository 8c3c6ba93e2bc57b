"""The short-time Fourier transform: a tight frame with long windows, for sound and tones."""

from collections.abc import Callable
from numbers import Integral

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa.operators._base import Operator
from torch_scsa.operators._support import (
    Constant,
    ShapeLike,
    as_shape,
    by_parts,
    join_parts,
    over_batch,
    split_parts,
)

# Each sample lies in this many windows.
_OVERLAP = 4


class STFT(Operator):
    """Synthesis from short-time spectra: coefficients to a recording `(..., *channels, length)`.

    The adjoint multiplies the signal, which is 0 beyond its ends, by the window
    sin(π(t + ½)/size)/√2 at every `size/4` samples, and takes each product's orthonormal Fourier
    series. The frame is tight: `W(W.adjoint(x))` is x. Under `solve(A, b, transform=W)` the
    threshold acts on the modulus at each time and frequency, whatever the phase.

    The coefficients are `(..., *channels, windows, size/2 + 1, 2)`: the weights of each frequency's
    cosine and of minus its sine. They are real if the signal is, and `torch.view_as_complex` then
    gives a one-sided spectrogram. Window j ends just before sample (j + 1)·size/4.

    Args:
        length: The number of samples, or a shape whose earlier axes are channels. It may be less
            than `size`. The signal may be real or complex.
        size: The length of a window, a multiple of 4. It should be about as long as the tones stay
            steady: the default is 46 ms at 44.1 kHz.

    Example:
        >>> W, tone = STFT(4000, size=512), torch.arange(4000.0).mul(2).sin()
        >>> W.adjoint(tone).shape, torch.allclose(W(W.adjoint(tone)), tone, atol=1e-5)
        (torch.Size([35, 257, 2]), True)
        >>> keep = ts.operators.Mask(torch.rand(4000) < 0.5)
        >>> bool(ts.metrics.snr(ts.solve(keep, keep(tone), transform=W).x, tone) > 20)
        True
    """

    trusted = True
    ndim = 1
    size: int
    window: Constant
    gains: Constant

    def __init__(self, length: ShapeLike, size: int = 2048) -> None:
        shape = as_shape(length, "length")
        if not isinstance(size, Integral) or size < _OVERLAP or size % _OVERLAP:
            raise ValueError(f"size is {size!r}; pass a positive multiple of {_OVERLAP}")
        size = int(size)
        windows = -(-shape[-1] // (size // _OVERLAP)) + _OVERLAP - 1
        super().__init__((*shape[:-1], windows, size // 2 + 1, 2), shape)
        self.size = size
        self.window = Constant(
            np.sin(np.pi * (np.arange(size) + 0.5) / size) / (_OVERLAP / 2) ** 0.5
        )
        # All frequencies but the first and the last stand for their negatives too.
        paired = np.arange(size // 2 + 1) % (size // 2) > 0
        self.gains = Constant(np.stack([np.sqrt(1 + paired), np.sqrt(2) * paired], -1))

    def forward(self, x: Tensor) -> Tensor:
        def synthesise(c: Tensor) -> Tensor:
            gains = self.gains.like(c)
            spectra = torch.complex(*(c * (gains / gains[:, :1].square())).unbind(-1))
            return self._overlap_add(torch.fft.irfft(spectra, self.size, norm="ortho"))

        return over_batch(lambda c: by_parts(synthesise, c), x, self.in_shape, self.out_shape, None)

    def adjoint(self, y: Tensor) -> Tensor:
        def analyse(signal: Tensor) -> Tensor:
            spectra = torch.fft.rfft(self._windowed(signal), norm="ortho")
            return torch.view_as_real(spectra) * self.gains.like(signal)

        return over_batch(lambda s: by_parts(analyse, s), y, self.out_shape, self.in_shape, None)

    def row_gain(self) -> float:
        return 1.0

    def column_norms(self) -> Tensor:
        # In float64 on the CPU, since the two terms nearly cancel for a slow sine at either end.
        ones = torch.ones(self.out_shape[-1], dtype=torch.float64, device="cpu")
        # The squares of cos ωt and sin ωt are (1 ± cos 2ωt)/2.
        sums = torch.fft.fft(self._windowed(ones).square()).real
        doubled = torch.cat([sums[:, ::2], sums[:, :1]], -1)
        energies = torch.stack([sums[:, :1] + doubled, sums[:, :1] - doubled], -1) / (2 * self.size)
        norms = energies.clamp(min=0).sqrt() * self.gains.like(ones)
        return norms.float().to(self._device).expand(self.in_shape)

    @property
    def dtype(self) -> None:
        return None

    def _filter_details(self, parts: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Synthesise `function` of the spectra, on complex atoms of unit norm.

        The signal and the spectra have their real and imaginary parts along the first axis.
        """
        is_real, ones = len(parts) == 1, parts.new_ones(self.out_shape[-1])
        norms = self._windowed(ones).square().sum(-1, keepdim=True).sqrt()
        windows = self._windowed(join_parts(parts)) * norms.reciprocal()
        spectra = torch.fft.rfft(windows) if is_real else torch.fft.fft(windows)
        spectra = join_parts(function(split_parts(spectra)))
        windows = torch.fft.irfft(spectra, self.size) if is_real else torch.fft.ifft(spectra)
        return split_parts(self._overlap_add(windows * norms))

    def _windowed(self, signal: Tensor) -> Tensor:
        """`(..., length)` to `(..., windows, size)`."""
        hop, count = self.size // _OVERLAP, self.in_shape[-3]
        padded = pad(signal, (self.size - hop, count * hop - self.out_shape[-1]))
        # `unfold` would do, but its backward pass is slow and has no rule under `vmap`.
        hops = torch.unflatten(padded, -1, (count + _OVERLAP - 1, hop))
        windows = torch.cat([hops.narrow(-2, k, count) for k in range(_OVERLAP)], -1)
        return windows * self.window.like(signal)

    def _overlap_add(self, windows: Tensor) -> Tensor:
        """The adjoint of `_windowed`."""
        count = self.in_shape[-3] - _OVERLAP + 1
        quarters = (windows * self.window.like(windows)).chunk(_OVERLAP, -1)
        hops = [part.narrow(-2, _OVERLAP - 1 - k, count) for k, part in enumerate(quarters)]
        return sum(hops[1:], hops[0]).flatten(-2)[..., : self.out_shape[-1]]
