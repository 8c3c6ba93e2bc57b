"""The prior: each group is zero, or drawn from a slab whose width and tails are unknown too.

The slab is Student's t, so that one large entry does not hide the small ones. Its width is log₂ of
its squared scale over the noise's variance. A group's values are then Gaussian, and their ridge,
the noise's variance over their own, is χ²(ν)/(ν·2^width).
"""

import math

from torch import Tensor

# The values of ν, which are equally likely: Cauchy's tails, moderate ones, and nearly Gaussian.
TAILS = (1.0, 4.0, 32.0)
# The slab is at least twice as wide as the noise. A narrower one could not be told from it.
NARROWEST = 2


def log_width_prior(width: Tensor, whole: Tensor) -> Tensor:
    """Flat, up to the width of one entry that held the `whole` of b, and then falling."""
    return (whole - width).clamp(max=0).masked_fill(width < NARROWEST, -math.inf)


def log_odds_of_more(k: Tensor, count: int) -> Tensor:
    """Of a given group, beside k of `count`. Supports of one size are equally likely."""
    share = (k + 1) / (count - k).clamp(min=1)
    return share.log() + log_size_prior(k + 1) - log_size_prior(k)


def log_size_prior(k: Tensor) -> Tensor:
    """Of the number of groups, up to a constant."""
    return -2 * k.log1p()
