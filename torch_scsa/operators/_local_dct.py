"""The DCT of every window of a signal: a tight frame that no shift changes."""

from collections.abc import Callable
from numbers import Integral

import torch
from torch import Tensor

from torch_scsa.operators._base import Operator
from torch_scsa.operators._dct import constant_band, cosines
from torch_scsa.operators._strips import overlap_add, strips
from torch_scsa.operators._support import (
    Constant,
    Shape,
    ShapeLike,
    as_shape,
    by_parts,
    over_batch,
    transform_ndim,
)

# The default window, by the number of axes. Edges do best with less, and textures with more.
_SIZES = {1: 16, 2: 6, 3: 4}
# The axes of what `_analyse` gives for a volume. An image and a recording have the last ones.
_POSITIONS, _FREQUENCIES, _LAST = (-6, -4, -1), (-5, -3, -2), (-6, -5, -4, -3, -2, -1)


class LocalDCT(Operator):
    """Synthesis from the DCTs of all windows: coefficients to a signal `(..., *shape)`.

    The adjoint mirrors the signal at its edges, takes the orthonormal DCT-II of every window of
    `size` samples a side, and divides by √size for each axis. The frame is tight: `W(W.adjoint(x))`
    is x. It is meant for `solve(A, b, transform=W)`, which never holds all the coefficients.

    The coefficients are `(..., *channels, n, size)`, `(..., *channels, h, w, size, size)` and so
    on, by position and then by frequency. An odd window has as many positions as the axis has
    samples. An even one has one more, and the two that straddle an edge evenly weigh 1/√2.

    Args:
        shape: The shape of the signal, which may be real or complex.
        size: The side of a window; by default 16 for a recording, 6 for an image and 4 for a
            volume. With 2 the details are differences of neighbours, as in total variation.
        ndim: How many trailing axes to transform, from 1 to 3; by default 2, or 1 if there is only
            one. Axes before them are channels, so a volume takes `ndim=3`.

    Example:
        >>> W, image = LocalDCT((20, 30), size=5), torch.ones(20, 30)
        >>> W.adjoint(image).shape, torch.allclose(W(W.adjoint(image)), image)
        (torch.Size([20, 30, 5, 5]), True)
    """

    trusted = True
    size: int
    ndim: int
    table: Constant
    _positions: Shape

    def __init__(
        self, shape: ShapeLike, *, size: int | None = None, ndim: int | None = None
    ) -> None:
        shape = as_shape(shape, "shape")
        ndim = transform_ndim(shape, ndim)
        size = _SIZES[ndim] if size is None else size
        if not isinstance(size, Integral) or size < 2:
            raise ValueError(f"size is {size!r}; pass a whole number, at least 2")
        if min(shape[-ndim:]) < size:
            raise ValueError(
                f"the signal, {'×'.join(map(str, shape[-ndim:]))}, is smaller than the window of "
                f"{size}; pass a smaller size. Channels come first, and a recording with channels "
                "takes ndim=1"
            )
        size = int(size)
        positions = tuple(n + 1 - size % 2 for n in shape[-ndim:])
        super().__init__((*shape[:-ndim], *positions, *[size] * ndim), shape)
        self.size, self.ndim, self._positions = size, ndim, positions
        self.table = Constant(cosines(size))

    def forward(self, x: Tensor) -> Tensor:
        def synthesise(c: Tensor) -> Tensor:
            c = c.movedim(_LAST[-2 * self.ndim :], self._order())
            return self._fold(self._synthesise(c, [w.sqrt() for w in self._weights(c)]))

        return over_batch(lambda c: by_parts(synthesise, c), x, self.in_shape, self.out_shape, None)

    def adjoint(self, y: Tensor) -> Tensor:
        def analyse(signal: Tensor) -> Tensor:
            c = self._analyse(self._mirror(signal))
            return c.movedim(self._order(), _LAST[-2 * self.ndim :]) * self._norms(c)

        return over_batch(lambda s: by_parts(analyse, s), y, self.out_shape, self.in_shape, None)

    def coarse_mask(self) -> Tensor:
        """True on the mean of each window, which `transform=` leaves unpenalised."""
        return constant_band(self.in_shape, self.ndim, self._device)

    def row_gain(self) -> float:
        return 1.0

    @property
    def dtype(self) -> None:
        return None

    def _filter_details(self, signal: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Synthesise `function` of each window's orthonormal DCT, with its mean set to 0.

        `signal` is real. `function` sees its leading dimensions, and one strip at a time.
        """
        padded, (first, *other) = self._mirror(signal), self._weights(signal)

        def strip(rows: range) -> Tensor:
            c = self._analyse(padded.narrow(-self.ndim, rows.start, len(rows) + self.size - 1))
            means = c
            for axis in _FREQUENCIES[-self.ndim :]:
                means = means.narrow(axis, 0, 1)
            means.zero_()
            return self._synthesise(function(c), [first[rows.start : rows.stop], *other])

        per_row = padded.numel() // padded.shape[-self.ndim] * self.size**self.ndim
        plan = strips(len(first), per_row, self.size, signal.device)
        return self._fold(overlap_add(strip, plan, padded, -self.ndim))

    def _weights(self, like: Tensor) -> list[Tensor]:
        """For each axis, the share of each window in the synthesis."""
        weights = [like.new_full((n,), 1 / self.size) for n in self._positions]
        if self.size % 2 == 0:
            # These two hold each of their samples twice.
            for along in weights:
                along[:: len(along) - 1] /= 2
        return weights

    def _norms(self, like: Tensor) -> Tensor:
        norms, *others = [along.sqrt() for along in self._weights(like)]
        for along in others:
            norms = norms[..., None] * along
        return norms.reshape(*self._positions, *[1] * self.ndim)

    def _order(self) -> Shape:
        """Where `_analyse` puts the positions along each axis, and then the frequencies."""
        return _POSITIONS[-self.ndim :] + _FREQUENCIES[-self.ndim :]

    def _mirror(self, x: Tensor) -> Tensor:
        margin = self.size // 2
        for axis in range(-self.ndim, 0):
            head, tail = x.narrow(axis, 0, margin), x.narrow(axis, -margin, margin)
            x = torch.cat([head.flip(axis), x, tail.flip(axis)], axis)
        return x

    def _fold(self, x: Tensor) -> Tensor:
        """The adjoint of `_mirror`."""
        margin = self.size // 2
        for axis in range(-self.ndim, 0):
            head, middle, tail = x.split([margin, self.out_shape[axis], margin], axis)
            x = middle.clone()
            x.narrow(axis, 0, margin).add_(head.flip(axis))
            x.narrow(axis, -margin, margin).add_(tail.flip(axis))
        return x

    def _analyse(self, x: Tensor) -> Tensor:
        """The DCT of each whole window, `(..., d, size, h, size, size, w)` or the end of that.

        In this order the long axis comes last, and a CPU multiplies five times faster.
        """
        table = self.table.like(x).T
        c = _times(table, x.unfold(-1, self.size, 1).mT)
        for done in range(2, 2 * self.ndim, 2):
            down = _times(table, c.flatten(-done).unfold(-2, self.size, 1).mT)
            c = torch.unflatten(down, -1, c.shape[-done:])
        return c

    def _synthesise(self, c: Tensor, weights: list[Tensor]) -> Tensor:
        """The adjoint of `_analyse`, with a weight on each position of each axis."""
        table = self.table.like(c)
        for axis in range(self.ndim - 1):
            later = 2 * (self.ndim - 1 - axis)
            rows = _overlap(_times(table, c.flatten(-later)), weights[axis][:, None], -2)
            c = rows.unflatten(-1, c.shape[-later:])
        return _overlap(_times(table, c), weights[-1], -1)


def _times(table: Tensor, windows: Tensor) -> Tensor:
    """`table @ windows`, which torch might turn into the slow product of the transposes."""
    batch = windows.reshape(-1, *windows.shape[-2:])
    batch = batch if batch.stride(1) >= batch.shape[2] else batch.contiguous()
    return table.expand(batch.shape[0], -1, -1).bmm(batch).view(windows.shape)


def _overlap(windows: Tensor, weights: Tensor, axis: int) -> Tensor:
    """Add up windows that start one sample apart. The second last axis holds their samples."""
    samples = windows.unbind(-2)
    shape = list(samples[0].shape)
    count = shape[axis]
    shape[axis] += len(samples) - 1
    total = windows.new_zeros(shape)
    for offset, sample in enumerate(samples):
        total.narrow(axis, offset, count).addcmul_(sample, weights)
    return total
