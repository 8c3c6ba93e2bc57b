"""Multi-coil MRI."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.tensors import as_tensor, is_traced, working_dtype
from torch_scsa.operators._base import Operator
from torch_scsa.operators._norms import root, unit_of
from torch_scsa.operators._sampling import Fourier
from torch_scsa.operators._strips import strips
from torch_scsa.operators._support import as_data, following, leading_shape, like, store


def _sampled(keep: Tensor, maps: Tensor) -> Fourier:
    shape = tuple(maps.shape[1:])
    binary = keep.shape == shape and bool(((keep == 0) | (keep == 1)).all())
    is_mask = binary or keep.dtype == torch.bool or keep.is_floating_point()
    if is_mask and keep.shape != shape:
        raise ValueError(
            f"keep has shape {tuple(keep.shape)} but maps has {tuple(maps.shape)}; pass maps "
            "as (coils, *shape), and one mask of that shape for all coils. For a mask per sample, "
            "use Sense(maps) and pass masks[:, None] as row_weights"
        )
    return Fourier(keep, None if is_mask else shape, ndim=len(shape))


class Sense(Operator):
    """Each coil's samples of k-space: an image `(..., *shape)` to complex `(..., coils, k)`.

    (Ax)ⱼ = `fftn(maps[j]·x, norm="ortho")[keep]`. Nothing is centred: frequency 0 is at index 0, so
    pass centred arrays through `ifftshift` first.

    Args:
        maps: The coils' sensitivities, `(coils, *shape)`. May be an `nn.Parameter`.
        keep: A boolean mask of shape `shape`, or indices as for `Fourier`. Without it the result
            is all of k-space, `(..., coils, *shape)`. A solver or layer then takes a mask for each
            sample as `row_weights=masks[:, None]`, in which the new axis is that of the coils.

    Example:
        >>> A = Sense(torch.ones(2, 4, 4), torch.eye(4) > 0)
        >>> A(torch.ones(4, 4)).real
        tensor([[4., 0., 0., 0.],
                [4., 0., 0., 0.]])
    """

    trusted = True
    maps: Tensor

    def __init__(self, maps: Any, keep: Any = None) -> None:
        maps = as_data(maps, "maps")
        if maps.ndim < 2 or maps.numel() == 0:
            raise ValueError(
                f"maps has shape {tuple(maps.shape)}; pass (coils, *shape of the image)"
            )
        shape = tuple(maps.shape[1:])
        fourier = Fourier(shape=shape) if keep is None else _sampled(as_tensor(keep, "keep"), maps)
        super().__init__(shape, (len(maps), *fourier.out_shape))
        self.fourier = fourier
        store(self, "maps", maps)

    def forward(self, x: Tensor) -> Tensor:
        coils = x.reshape(*leading_shape(x, self.in_shape), 1, *self.in_shape)
        return self.fourier(coils * like(self.maps, x))

    def adjoint(self, y: Tensor) -> Tensor:
        axis = len(leading_shape(y, self.out_shape))
        return (self.fourier.adjoint(y) * like(self.maps, y).conj()).sum(axis)

    def _weighted_normal(self, x: Tensor, weights: Tensor) -> Tensor:
        """Aᴴ(weights·Ax) for a batch. On a CPU, a few coils at a time stay in the cache."""
        maps, x = like(self.maps, x), x[:, None]
        per_coil = 1 if is_traced() else 2 * x.numel()
        count = len(strips(len(maps), per_coil, 1, x.device)[0])
        total = torch.zeros_like(x[:, 0])
        for own, part in zip(maps.split(count), weights.split(count, 1), strict=True):
            total = total + (self.fourier.adjoint(self.fourier(x * own) * part) * own.conj()).sum(1)
        return total

    def column_norms(self) -> Tensor:
        modulus = self.maps.to(working_dtype(self.maps.dtype)).abs()
        unit = unit_of(modulus.amax())
        share = math.prod(self.out_shape[1:]) / math.prod(self.in_shape)
        return unit * root((modulus / unit).square().sum(0) * share)

    @property
    def dtype(self) -> torch.dtype:
        return following(self.maps.dtype, torch.complex64)
