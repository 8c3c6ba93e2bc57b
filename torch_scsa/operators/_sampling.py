"""Keeping some entries of a signal, or of its Fourier transform."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.holds import holds
from torch_scsa._base.tensors import as_tensor, is_traced
from torch_scsa.operators._base import Operator
from torch_scsa.operators._support import Shape, ShapeLike, as_shape, over_batch, store


def _from_mask(mask: Tensor) -> Tensor:
    if mask.ndim == 0 or not bool(((mask == 0) | (mask == 1)).all()):
        raise ValueError(
            "a mask must be an array of booleans, or of 0 and 1; to pass indices, give shape too"
        )
    return mask.flatten().nonzero()[:, 0]


def _from_indices(indices: Tensor, shape: Shape) -> Tensor:
    if indices.is_floating_point() or indices.is_complex():
        raise TypeError(f"indices must be integers, got {indices.dtype}; for a mask omit shape")
    sizes = (math.prod(shape),) if indices.ndim == 1 else shape
    coordinates = indices.cpu().long().numpy().T
    if indices.ndim not in (1, 2) or (indices.ndim == 2 and len(coordinates) != len(shape)):
        raise ValueError(
            f"indices must be flat, (k,), or coordinates, (k, {len(shape)}), got "
            f"{tuple(indices.shape)}; for a mask omit shape"
        )
    coordinates = coordinates.reshape(len(sizes), -1)
    limits = np.array(sizes)[:, None]
    if ((coordinates < -limits) | (coordinates >= limits)).any():
        raise ValueError(f"some indices lie outside shape {shape}; they count from 0")
    flat = np.ravel_multi_index(tuple(coordinates), sizes, mode="wrap")
    if len(np.unique(flat)) < len(coordinates.T):
        raise ValueError("indices must be distinct; average repeated measurements first")
    return torch.as_tensor(flat, device=indices.device)


def _kept_indices(keep: Any, shape: ShapeLike | None) -> tuple[Tensor, Shape]:
    """The flat indices that `keep` names, and the shape of the signal."""
    keep = as_tensor(keep, "keep")
    if keep.numel() == 0:
        raise ValueError("keep is empty; at least one sample must be kept")
    in_shape = tuple(keep.shape) if shape is None else as_shape(shape, "shape")
    if shape is None or keep.dtype == torch.bool:
        if keep.shape != in_shape:
            raise ValueError(f"the mask has shape {tuple(keep.shape)} but shape is {in_shape}")
        indices = _from_mask(keep)
    else:
        indices = _from_indices(keep, in_shape)
    if len(indices) == 0:
        raise ValueError("the mask is false everywhere; at least one sample must be kept")
    return indices, in_shape


class _Sampling(Operator):
    """Some rows of a unitary matrix, or all of them in the shape of the signal."""

    trusted = True
    indices: Tensor | None

    def __init__(self, keep: Any = None, shape: ShapeLike | None = None) -> None:
        if keep is not None:
            indices, in_shape = _kept_indices(keep, shape)
            super().__init__(in_shape, len(indices))
            store(self, "indices", indices)
        elif shape is not None:
            super().__init__(shape, shape)
            self.indices = None
        else:
            raise ValueError("pass keep, the samples to keep, or shape alone to keep them all")

    def forward(self, x: Tensor) -> Tensor:
        return over_batch(self._take, x, self.in_shape, self.out_shape, self.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return over_batch(self._put, y, self.out_shape, self.in_shape, self.dtype)

    def row_gain(self) -> float:
        return 1.0

    def _column_gain(self) -> float | None:
        return 1.0 if math.prod(self.out_shape) == math.prod(self.in_shape) else None

    def _selection(self) -> Tensor | None:
        """`indices`, or None if they name every sample in order, and so need not be applied."""
        indices = self.indices
        # Only a CPU gains enough, and can tell without waiting.
        if indices is None or self._column_gain() is None or not indices.is_cpu or is_traced():
            return indices
        return None if holds((indices.diff() == 1).all(), "in order") else indices

    def _take(self, batch: Tensor) -> Tensor:
        if (indices := self._selection()) is None:
            return batch.reshape(-1, *self.out_shape)
        return batch.flatten(1).gather(1, _each(indices, batch))

    def _put(self, batch: Tensor) -> Tensor:
        if (indices := self._selection()) is None:
            return batch.reshape(-1, *self.in_shape)
        zeros = batch.new_zeros(batch.shape[0], math.prod(self.in_shape))
        # Writing in place saves a copy, but `vmap` would loop over the samples to do it.
        scatter = zeros.scatter if is_traced() else zeros.scatter_
        return scatter(1, _each(indices, batch), batch).reshape(-1, *self.in_shape)

    def _kept(self) -> Tensor:
        """1 at the samples that are kept and 0 elsewhere, shaped `in_shape`."""
        ones = torch.ones(1, *self.out_shape, dtype=torch.float32, device=self._device)
        return _Sampling._put(self, ones)[0]


def _each(indices: Tensor, batch: Tensor) -> Tensor:
    return indices.to(batch.device).expand(batch.shape[0], -1)


class Mask(_Sampling):
    """Keeps k entries of a signal: `(..., *shape)` to `(..., k)`. The adjoint fills in zeros.

    Args:
        keep: A boolean mask, whose entries come out in the order of `x[keep]`. With `shape`,
            distinct indices in the order wanted: flat, `(k,)`, or coordinates, `(k, len(shape))`.
        shape: The shape of the signal, when `keep` holds indices. Without `keep` the operator is
            the identity, for denoising or for a mask per sample in `row_weights`.

    Example:
        >>> Mask([True, False, True])(torch.tensor([4.0, 5.0, 6.0]))
        tensor([4., 6.])
    """

    def column_norms(self) -> Tensor:
        return self._kept()

    @property
    def dtype(self) -> None:
        return None


class Fourier(_Sampling):
    """k samples of the orthonormal DFT: `(..., *shape)` to complex `(..., k)`.

    In one dimension, (Ax)ⱼ = Σₜ xₜ·exp(−2πi·fⱼ·t/N)/√N for the kept frequencies fⱼ. Frequency 0
    is at index 0, as in `torch.fft.fftn`; pass a centred mask through `ifftshift` first.

    All samples of a batch share `keep`. To give each its own mask, take the whole spectrum,
    `Fourier(shape=(H, W))`, and pass the masks `(B, H, W)` to a solver or layer as `row_weights`.

    Args:
        keep: A boolean mask, whose samples come out in the order of `fftn(x)[keep]`. With `shape`,
            distinct indices in the order wanted: flat, `(k,)`, or coordinates, `(k, len(shape))`.
            A negative coordinate is a negative frequency. Without `keep` the result is the whole
            spectrum, `(..., *shape)`.
        shape: The shape of the signal, unless `keep` is a mask.
        ndim: How many trailing axes to transform; all by default. Axes before them are channels
            or frames of one signal. A mask of three or more axes may be meant as a batch of masks,
            so it draws a warning unless `ndim` or `shape` is given.

    Example:
        >>> Fourier([0, -1], shape=4)(torch.ones(4)).abs()
        tensor([2., 0.])
        >>> Fourier(shape=(16, 16))(torch.ones(4, 16, 16)).shape
        torch.Size([4, 16, 16])
    """

    # How many leading axes of a signal are not transformed.
    _channels = 0

    def __init__(
        self, keep: Any = None, shape: ShapeLike | None = None, *, ndim: int | None = None
    ) -> None:
        super().__init__(keep, shape)
        axes = len(self.in_shape)
        if ndim is not None:
            if isinstance(ndim, bool) or ndim not in range(1, axes + 1):
                raise ValueError(f"ndim is {ndim!r}; pass 1 to {axes} for shape {self.in_shape}")
            self._channels = axes - int(ndim)
        elif shape is None and axes > 2:
            warnings.warn(
                f"a mask of shape {self.in_shape} makes one {axes}-D Fourier transform; pass "
                f"ndim={axes} if that is meant. For a mask per sample, use "
                f"Fourier(shape={self.in_shape[1:]}) and pass the masks as row_weights",
                stacklevel=2,
            )

    def column_norms(self) -> Tensor:
        share = self._kept().mean(self._axes(), keepdim=True)
        return share.sqrt().expand(self.in_shape).contiguous()

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex64

    def _axes(self) -> list[int]:
        return list(range(self._channels - len(self.in_shape), 0))

    def _take(self, batch: Tensor) -> Tensor:
        return super()._take(torch.fft.fftn(batch, dim=self._axes(), norm="ortho"))

    def _put(self, batch: Tensor) -> Tensor:
        signal: Tensor = torch.fft.ifftn(super()._put(batch), dim=self._axes(), norm="ortho")
        return signal
