"""Draws from Gaussians that are cut off at x ≥ 0."""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtri

from torch_scsa.steps.posterior._luck import Luck


def _between(low: Tensor, high: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """A standard Gaussian within these ends, and the log of the chance to fall there."""
    # Only the lower tail of the distribution function has digits.
    flipped = low + high > 0
    low, high = torch.where(flipped, -high, low), torch.where(flipped, -low, high)
    upper = log_ndtr(high)
    share = -(log_ndtr(low) - upper).expm1().clamp(max=0)
    chance = (upper.exp() * (1 - uniform * share)).clamp(min=torch.finfo(low.dtype).tiny)
    value = ndtri(chance).maximum(low).minimum(high)
    return torch.where(flipped, -value, value), upper + share.log()


def entering_values(
    factor: Tensor,
    white: Tensor,
    slopes: Tensor,
    left: Tensor,
    others: Tensor,
    variance: Tensor,
    luck: Luck,
) -> tuple[Tensor, Tensor]:
    """Values t ≥ 0 for each group that may enter, and what the signs add to its log odds.

    With t, the other values move to `others` − slopesᵀ·t, which is independent of t. So for a
    single column the signs leave t an interval. A group's entries are drawn one after another
    (Geweke, Hajivassiliou and Keane), and the group that has just left keeps all but the last.

    Args:
        factor, white: As in `Candidates`.
        slopes: `(B, C, S, G, w, k)`.
        left: The values of the group that has left, and 0 in the others, `(B, C, S, G, w, Q)`.
        others: `(B, C, S, k, Q)`.
    """
    values, level = torch.zeros_like(white), variance.sqrt()[..., None, None]
    uniform, kept = luck.uniform(*white.shape[2:]), (left > 0).flatten(-2).any(-1, keepdim=True)
    odds = torch.zeros_like(white[..., 0, :])
    for i in reversed(range(white.shape[-2])):
        pivot = factor[..., i, i, None]
        mean = (white[..., i, :] - (factor[..., i, None] * values).sum(-2)) / pivot
        low, high = torch.zeros_like(mean), torch.full_like(mean, math.inf)
        if i == 0:
            room, slope = others[:, :, :, None], slopes[..., 0, :, None]
            room = room if white.shape[-2] == 1 else room - slopes.mT @ values
            ends = room / slope
            low = ends.where(slope < 0, 0).amax(-2).relu()
            high = ends.where((slope > 0) | (slope == 0) & (room < 0), math.inf).amin(-2)
        step = level / pivot
        value, mass = _between((low - mean) / step, (high - mean) / step, uniform[..., i, :])
        value = (mean + step * value).nan_to_num(0, 0, 0).relu()
        values[..., i, :] = torch.where(kept & (i > 0), left[..., i, :], value)
        # The prior's positive half is twice as dense as the whole.
        odds = odds + mass + math.log(2)
    return values, odds.sum((2, 4))


def along_ellipse(x: Tensor, mean: Tensor, noise: Tensor, uniform: Tensor) -> Tensor:
    """A step of elliptical slice sampling that stays at x ≥ 0 (Gessner, Kanjilal and Hennig).

    The ellipse passes through x and `mean` + `noise`, all `(..., k, Q)`. The new x is uniform on
    the arc around x that has no negative entry.
    """
    away = x - mean
    radius, phase = torch.hypot(away, noise), torch.atan2(noise, away)
    half = (-mean / radius).clamp(-1, 1).acos().where(radius > mean, math.inf)
    low = (phase - half).amax(-2, keepdim=True).clamp(max=0)
    high = (phase + half).amin(-2, keepdim=True).clamp(min=0)
    angle = torch.where(high.isinf(), 2 * math.pi * uniform, low + (high - low) * uniform)
    return (mean + away * angle.cos() + noise * angle.sin()).relu()
