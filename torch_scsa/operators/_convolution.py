"""Convolutional dictionaries, applied by FFT."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from torch_scsa._base.linalg import linalg
from torch_scsa._base.tensors import working_dtype
from torch_scsa.operators._base import Operator
from torch_scsa.operators._norms import root, unit_of
from torch_scsa.operators._sampling import Fourier
from torch_scsa.operators._support import (
    Shape,
    ShapeLike,
    as_data,
    as_shape,
    like,
    over_batch,
    store,
)

Mode = Literal["same", "full", "valid", "circular"]


def _fast_length(n: int) -> int:
    """The least length from `n` on that has no prime factor above 5."""
    while pow(30, n.bit_length(), n):
        n += 1
    return n


def _axis_plan(entries: int, taps: int, stride: int, mode: Mode) -> tuple[int, int, int, int]:
    """The lengths of a spread-out map and of the FFT, and the output's start and length."""
    n = entries * stride if mode in ("same", "circular") else (entries - 1) * stride + 1
    if mode in ("valid", "circular") and taps > n:
        raise ValueError(f"mode={mode!r} needs kernels no longer than the signal: {taps} > {n}")
    grid, centre = stride * _fast_length(math.ceil((n + taps - 1) / stride)), (taps - 1) // 2
    plans = {
        "same": (grid, centre, n),
        "full": (grid, 0, n + taps - 1),
        "valid": (grid, taps - 1, n - taps + 1),
        "circular": (n, centre, n),
    }
    if mode not in plans:
        raise ValueError(f"mode must be one of {', '.join(map(repr, plans))}, got {mode!r}")
    return n, *plans[mode]


def _range_sums(energy: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Sums of `energy[..., low:high]`, counted from the end that cancels less."""
    pad = torch.nn.functional.pad
    before = pad(energy.cumsum(-1), (1, 0))
    after = pad(energy.flip(-1).cumsum(-1).flip(-1), (0, 1))
    head, tail = before[..., high], after[..., low]
    return torch.where(head <= tail, head - before[..., low], tail - after[..., high])


def _every(x: Tensor, step: int, axis: int, start: int = 0) -> Tensor:
    return x.movedim(axis, -1)[..., start::step].movedim(-1, axis)


def _spread(x: Tensor, step: int, axis: int) -> Tensor:
    """x with `step` − 1 zeros after each entry along a negative `axis`."""
    if step == 1:
        return x
    return torch.stack([x, *[torch.zeros_like(x)] * (step - 1)], axis).flatten(axis - 1, axis)


def _mixed(spectra: Tensor, response: Tensor) -> Tensor:
    """`(B, I, ...)` times `(I, O, ...)` at each frequency, as `(B, O, ...)`."""
    if response.shape[0] == 1:
        return response * spectra
    if response.shape[1] == 1:
        return (spectra * response[:, 0]).sum(1, keepdim=True)
    # A matrix product, which never holds all B·I·O terms.
    return torch.einsum("bi...,io...->bo...", spectra, response)


class Convolution(Operator):
    """The sum Σₖ dₖ ∗ xₖ of K coefficient maps, each convolved with its own kernel.

    This is true convolution, as in `scipy.signal.convolve`, not the correlation of `conv1d`.

    Args:
        kernels: A dictionary `(K, L)` or `(K, h, w)`, for which x is `(..., K, *shape)`; or a
            single kernel `(L,)` or `(h, w)`, for which x is `(..., *shape)`. A dictionary
            `(K, C, L)` or `(K, C, h, w)` gives an output of C channels, `(..., C, ·)`. May be
            complex, and may be an `nn.Parameter`.
        shape: The shape of one coefficient map: a length, or `(H, W)`.
        mode: The output has length N for `"same"`, N + L − 1 for `"full"` and N − L + 1 for
            `"valid"`, with zeros assumed outside. `"circular"` is `"same"` with wrap-around.
        stride: The distance s between neighbouring coefficients, one number or one for each axis.
            N above is then s times a map's length, less s − 1 for `"full"` and `"valid"`. `"full"`
            is torch's `conv_transpose1d` or `conv_transpose2d`.

    Example:
        >>> A = Convolution([1.0, 2.0, 3.0], 4, mode="full")
        >>> A(torch.tensor([1.0, 0.0, 0.0, 10.0])).round()
        tensor([ 1.,  2.,  3., 10., 20., 30.])
        >>> Convolution(torch.ones(32, 3, 6, 6), (16, 16), stride=2)
        Convolution((32, 16, 16) -> (3, 32, 32))
    """

    trusted = True
    kernels: Tensor
    # For pickles that have none. It is indexed from the end, so it serves one axis too.
    stride: Shape = (1, 1)
    # Only the copy that `_fixed` makes has these: a dtype, its response and the adjoint's.
    _known: tuple[torch.dtype, Tensor, Tensor] | None = None

    def __init__(
        self, kernels: Any, shape: ShapeLike, *, mode: Mode = "same", stride: ShapeLike = 1
    ) -> None:
        kernels = as_data(kernels, "kernels")
        shape, stride = as_shape(shape, "shape"), as_shape(stride, "stride")
        ndim = len(shape)
        if ndim > 2 or kernels.ndim - ndim not in (0, 1, 2) or kernels.numel() == 0:
            raise ValueError(
                "kernels must be (L,), (K, L) or (K, C, L) when shape is a length, and (h, w), "
                f"(K, h, w) or (K, C, h, w) when it is (H, W); got kernels {tuple(kernels.shape)} "
                f"and shape {shape}"
            )
        if len(stride) not in (1, ndim):
            raise ValueError(f"stride is {stride}; pass one number, or one for each of {shape}")
        stride = stride * (ndim // len(stride))
        lead, taps = kernels.shape[:-ndim], kernels.shape[-ndim:]
        plans = [_axis_plan(*axis, mode) for axis in zip(shape, taps, stride, strict=True)]
        spread, grid, starts, out_shape = zip(*plans, strict=True)
        super().__init__((*lead[:1], *shape), (*lead[1:], *out_shape))
        self.stride = stride
        self.mode = mode
        self._shape: Shape = spread
        self._grid: Shape = grid
        self._starts: Shape = starts
        self._axes = tuple(range(-ndim, 0))
        store(self, "kernels", kernels)

    def forward(self, x: Tensor) -> Tensor:
        return over_batch(self._forward, x, self.in_shape, self.out_shape, self.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return over_batch(self._adjoint, y, self.out_shape, self.in_shape, self.dtype)

    def squared_norm(self) -> float:
        # The operator is a block of a circulant one, whose norm is its peak frequency response.
        kernels = self._padded(self._stack().detach())
        for axis in self._axes:
            # Each of the stride's interleaved grids is one more channel.
            step = self.stride[axis]
            kernels = torch.cat([_every(kernels, step, axis, start) for start in range(step)], 1)
        transform = torch.fft.fftn if kernels.is_complex() else torch.fft.rfftn
        response = transform(kernels, dim=self._axes).flatten(2).movedim(-1, 0)
        unit = unit_of(response.abs().amax())
        response = response / unit
        if min(response.shape[1:]) == 1:
            peak = float(response.abs().square().sum((1, 2)).amax())
        else:
            peak = float(linalg(torch.linalg.svdvals, response).amax()) ** 2
        return peak * float(unit) * float(unit) * (1 + 64 * torch.finfo(unit.dtype).eps)

    def row_spectrum(self) -> tuple[Operator, Tensor] | None:
        return self._spectrum_over(self._stack().real.new_ones(()))

    def column_norms(self) -> Tensor:
        modulus = self._stack().abs()
        unit = unit_of(modulus.amax((1, *self._axes), keepdim=True))
        energy = (modulus / unit).square().sum(1, keepdim=True)
        for axis in self._axes:
            # The taps that land inside the output, for a spike at each position.
            taps = energy.shape[axis]
            places = torch.arange(0, self._shape[axis], self.stride[axis], device=energy.device)
            first = self._starts[axis] - places
            low, high = first.clamp(0, taps), (first + self.out_shape[axis]).clamp(0, taps)
            if self.mode == "circular":
                low, high = torch.zeros_like(low), torch.full_like(high, taps)
            energy = _range_sums(energy.movedim(axis, -1), low, high).movedim(-1, axis)
        return (unit * root(energy)).reshape(self.in_shape)

    @property
    def dtype(self) -> torch.dtype:
        return self.kernels.dtype

    def _fixed(self, dtype: torch.dtype) -> Operator:
        twin, sample = self._twin(), self.kernels.new_zeros((), dtype=dtype)
        response = self._response(sample)
        back = response.conj_physical().transpose(0, 1)
        # An inverse FFT starts with the axis before the last, and would copy to bring it there.
        twin._known = dtype, response, back.mT.contiguous().mT if len(self._axes) == 2 else back
        return twin

    def _spectrum_over(self, scale: Tensor) -> tuple[Operator, Tensor] | None:
        kernels, ndim = like(self._stack(), scale), len(self._axes)
        circulant = self.mode == "circular" and max(self.stride) == 1 and kernels.shape[1] == 1
        if not circulant or type(self).forward is not Convolution.forward:
            return None
        # All columns of a map have one norm, so they have one divisor.
        divisors = scale.expand(self.in_shape).reshape(len(kernels), -1)[:, 0]
        kernels = self._padded(kernels[:, 0] / divisors.reshape(-1, *[1] * ndim))
        parts = torch.view_as_real(torch.fft.fftn(kernels, dim=self._axes))
        basis = Fourier(shape=self.out_shape).H
        return basis, parts.square().sum(0).sum(-1).reshape(basis.in_shape)

    def _stack(self) -> Tensor:
        """The kernels, with axes for the maps and the channels even if there is only one."""
        kernels, ndim = self.kernels.to(working_dtype(self.dtype)), len(self._axes)
        return kernels.reshape(math.prod(self.in_shape[:-ndim]), -1, *kernels.shape[-ndim:])

    def _padded(self, kernels: Tensor) -> Tensor:
        padding = [p for a in self._axes[::-1] for p in (0, self._grid[a] - kernels.shape[a])]
        return torch.nn.functional.pad(kernels, padding)

    def _spectrum(self, x: Tensor) -> Tensor:
        transform = torch.fft.fftn if x.is_complex() else torch.fft.rfftn
        spectrum: Tensor = transform(x, s=self._grid, dim=self._axes)
        return spectrum

    def _response(self, batch: Tensor, adjoint: bool = False) -> Tensor:
        """The kernels' spectra over the grid's size, shifted so that the output starts at 0."""
        if self._known is not None and self._known[0] == batch.dtype:
            return (self._known[2] if adjoint else self._known[1]).to(batch.device)
        padded = self._padded(like(self._stack(), batch).to(batch.dtype))
        padded = padded.roll([-start for start in self._starts], self._axes)
        response = self._spectrum(padded / math.prod(self._grid))
        return response.conj().transpose(0, 1) if adjoint else response

    def _signal(self, spectrum: Tensor, shape: Shape, is_complex: bool) -> Tensor:
        """The inverse transform, but for its divisor, which `_response` holds."""
        transform = torch.fft.ifftn if is_complex else torch.fft.irfftn
        signal: Tensor = transform(spectrum, s=self._grid, dim=self._axes, norm="forward")
        for axis in self._axes:
            signal = signal.narrow(axis, 0, shape[axis])
        return signal

    def _forward(self, batch: Tensor) -> Tensor:
        maps = batch.reshape(batch.shape[0], -1, *self.in_shape[-len(self._axes) :])
        for axis in self._axes:
            maps = _spread(maps, self.stride[axis], axis)
        total = _mixed(self._spectrum(maps), self._response(batch))
        return self._signal(total, self.out_shape, batch.is_complex())

    def _adjoint(self, batch: Tensor) -> Tensor:
        channels = batch.reshape(batch.shape[0], -1, *self.out_shape[-len(self._axes) :])
        total = _mixed(self._spectrum(channels), self._response(batch, adjoint=True))
        maps = self._signal(total, self._shape, batch.is_complex())
        for axis in self._axes:
            maps = _every(maps, self.stride[axis], axis)
        return maps
