"""The draws of each entry, summed up in a fixed number of Gaussians.

An entry's non-zero draws go to one of three: those well below their mean so far, those near it and
those well above. The mixture has the draws' mean and variance, and follows their skew and tails.
"""

from typing import NamedTuple

import torch
from torch import Tensor

COMPONENTS = 3
# A chance of zero below this is rounding, which times a large mean would swamp a small variance.
_UNSEEN = 1e-5


def in_parts(x: Tensor) -> Tensor:
    """x with a last axis for its real part, and its imaginary part if it has one."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x[..., None]


def from_parts(parts: Tensor) -> Tensor:
    """The inverse of `in_parts`."""
    return torch.complex(*parts.unbind(-1)) if parts.shape[-1] == 2 else parts[..., 0]


class Moments(NamedTuple):
    """Weighted sets of real numbers, along the last axis."""

    weight: Tensor
    mean: Tensor
    variance: Tensor

    def pooled(self, dim: int = -1) -> "Moments":
        """The sets along `dim` as one."""
        weight = self.weight.sum(dim, keepdim=True)
        share = self.weight / weight.masked_fill(weight == 0, 1)
        mean = (share * self.mean).sum(dim, keepdim=True)
        spread = self.variance + (self.mean - mean).square()
        return Moments(weight, mean, (share * spread).sum(dim, keepdim=True))

    def with_zeros(self, whole: Tensor | float) -> "Moments":
        """One set, filled up with zeros to the weight `whole`. Its weight is the others' share."""
        weight, mean, variance = self.pooled()
        share = (weight / whole).masked_fill(weight > (1 - _UNSEEN) * whole, 1)
        return Moments(share, share * mean, share * (variance + (1 - share) * mean.square()))


def added(old: Moments, new: Moments) -> Moments:
    """The `COMPONENTS` of each entry after one more draw, whose last axis has the length 1."""
    seen, centre, spread = old.pooled()
    away = new.mean - centre
    side = away.sign() * ((away.square() > spread) & (seen > 0))
    chosen = side == torch.arange(-1, COMPONENTS - 1, device=side.device)
    weight = new.weight * chosen
    whole = old.weight + weight
    share, away = weight / whole.masked_fill(whole == 0, 1), new.mean - old.mean
    variance = old.variance.lerp(new.variance + (1 - share) * away.square(), share)
    return Moments(whole, old.mean + share * away, variance)
