"""Convolutional sparse coding in the place of `nn.Conv2d`."""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torch_scsa._base.checks import check_count
from torch_scsa.nn._atom_norm import convolution_squared_norm
from torch_scsa.nn._coder import Coder, Shape

Pair = tuple[int, int]


def _pair(value: Any, name: str, least: int) -> Pair:
    both = tuple(value) if isinstance(value, Sequence) else (value, value)
    if len(both) != 2 or not all(isinstance(n, Integral) and int(n) >= least for n in both):
        raise ValueError(f"{name} is {value!r}; pass one or two whole numbers, at least {least}")
    return int(both[0]), int(both[1])


def _as_batch(x: Tensor) -> Tensor:
    return x.reshape(math.prod(x.shape[:-3]), *x.shape[-3:])


class SparseConv2d(Coder):
    """Maps images `(..., in_channels, H, W)` to sparse maps `(..., out_channels, H', W')`.

    This is `SparseLinear` with Dᵀx = `conv2d(x, atoms, stride=stride, padding=padding)`, so H' and
    W' are those of `nn.Conv2d`, for an image of any size. Each filter has its own λ and σ. Padded
    pixels count as unknown, not as zeros to be explained. Every image gets the same step size.

    Args:
        in_channels: The channels of the image.
        out_channels: The number of filters.
        kernel_size: One number, or one for each axis.
        stride: Likewise.
        padding: Likewise, or `"valid"`, or `"same"` with a stride of 1.
        bias: Whether to learn an offset of the image, `(in_channels,)`, which `decode` adds back.

    The other arguments are those of `SparseLinear`.

    Example:
        >>> layer = SparseConv2d(3, 32, kernel_size=6, stride=2, padding=2, iters=2)
        >>> images = torch.randn(4, 3, 32, 45)
        >>> maps = layer(images)
        >>> maps.shape, layer.decode(maps, images.shape).shape
        (torch.Size([4, 32, 16, 22]), torch.Size([4, 3, 32, 45]))
    """

    _spatial = 2

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: int | Pair,
        stride: int | Pair = 1,
        padding: int | Pair | str = 0,
        *,
        bias: bool = False,
        iters: int = 4,
        nonneg: bool = False,
        lam: float = 0.5,
        sigma: float | None = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        sizes = check_count(out_channels, "out_channels"), check_count(in_channels, "in_channels")
        taps, stride = _pair(kernel_size, "kernel_size", 1), _pair(stride, "stride", 1)
        before = extra = (0, 0)
        if padding == "same":
            if stride != (1, 1):
                raise ValueError(f"padding='same' needs a stride of 1, got {stride}; pass a number")
            # An even kernel takes one more pixel after the image than before it.
            before, extra = zip(*(divmod(n - 1, 2) for n in taps), strict=True)
        elif padding != "valid":
            before = padding = _pair(padding, "padding", 0)
        super().__init__((*sizes, *taps), bias, iters, nonneg, lam, sigma, device, dtype)
        self.out_channels, self.in_channels = sizes
        self.kernel_size, self.stride, self.padding = taps, stride, padding
        self._before, self._extra = before, extra

    def decode(self, maps: Tensor, output_size: Sequence[int] | None = None) -> Tensor:
        """Dz + bias: `(..., out_channels, H', W')` to `(..., in_channels, H, W)`.

        With a stride, images of several sizes have maps of one size. `output_size` is the wanted
        `(H, W)`, or a shape that ends in it. The default is the smallest, as in `ConvTranspose2d`.
        """
        maps = self._checked(maps, "maps", self.out_channels)
        least = self._least_size(maps)
        size = least if output_size is None else tuple(output_size)[-2:]
        if len(size) != 2 or not all([0 <= size[a] - least[a] < self.stride[a] for a in (0, 1)]):  # noqa: C419
            most = tuple(least[a] + self.stride[a] - 1 for a in (0, 1))
            raise ValueError(f"output_size is {size}; these maps decode to {least} up to {most}")
        return self._decode(maps, size)

    def _span(self, axis: int) -> int:
        """The size of the smallest image that the filters fit in, once it is padded."""
        return self.kernel_size[axis] - 2 * self._before[axis] - self._extra[axis]

    def _least_size(self, maps: Tensor) -> Shape:
        return tuple((maps.shape[a - 2] - 1) * self.stride[a] + self._span(a) for a in (0, 1))

    def _analyse(self, x: Tensor, atoms: Tensor) -> Tensor:
        if x.shape[-2] < self._span(0) or x.shape[-1] < self._span(1):
            raise ValueError(
                f"x has shape {tuple(x.shape)}, less than the kernel {self.kernel_size} after "
                "padding; pass a larger image, or more padding"
            )
        batch = _as_batch(x)
        if self._extra != (0, 0):
            batch = functional.pad(batch, (0, self._extra[1], 0, self._extra[0]))
        maps = functional.conv2d(batch, atoms, None, self.stride, self._before)
        return maps.reshape(*x.shape[:-3], *maps.shape[1:])

    def _synthesise(self, codes: Tensor, atoms: Tensor, shape: Shape) -> Tensor:
        least, (height, width) = self._least_size(codes), shape[-2:]
        rest = (height - least[0], width - least[1])
        x = functional.conv_transpose2d(
            _as_batch(codes), atoms, None, self.stride, self._before, rest
        )
        if self._extra != (0, 0):
            x = x[..., :height, :width]
        return x.reshape(*codes.shape[:-3], *x.shape[1:])

    def _squared_norm(self, atoms: Tensor) -> Tensor:
        return convolution_squared_norm(atoms, self.stride)

    def extra_repr(self) -> str:
        return (
            f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, "
            f"stride={self.stride}, padding={self.padding!r}, {super().extra_repr()}"
        )
