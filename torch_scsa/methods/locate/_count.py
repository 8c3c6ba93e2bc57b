"""Whether more sources explain b better than chance would: a likelihood-ratio test.

The price of a source is the gain that it needs to pass the test.
"""

import math

import torch
from torch import Tensor

from torch_scsa._base.rows import total
from torch_scsa.engine._problem import group_lam_per_noise
from torch_scsa.methods.locate._grid import Grid
from torch_scsa.steps._sources import Data, Fit, is_as_stated, loss_of

# The share of samples in which noise may pass for a source. It is a choice, as a test's level is.
FALSE_ALARMS = 0.02


def price_of(grid: Grid, data: Data, share: float = FALSE_ALARMS) -> float:
    """What the best atom gains from pure noise in only this share of draws, in real variances.

    At one position the gain is χ² with as many degrees as a source has real values. Over the
    grid, it has 1 + volume·(u/2π)^(d/2) chances to exceed u (Davies; Adler and Taylor).
    """
    d, values = grid.points.shape[-1], data.parts() * data.signals
    price = float(values)
    # The price enters by its logarithm only, so a few substitutions settle it.
    for _ in range(4):
        cells = 1 + grid.volume * (price / (2 * math.pi)) ** (d / 2)
        price = (group_lam_per_noise(values, math.ceil(cells / (2 * share))) / 2) ** 2
    return price


def gain_of(data: Data, large: Fit, small: Fit) -> Tensor:
    """By how much the loss is lower, beyond rounding. The larger fit knows the scale better."""
    before, after = (loss_of(data, fit.z, large.scale) for fit in (small, large))
    return before - after - small.rounding


def is_worth(data: Data, large: Fit, small: Fit, price: float) -> Tensor:
    """Whether the sources that `large` has more are worth their price.

    With the noise unknown, a source that leaves ν degrees of freedom must divide the residual by
    exp(price/ν). That is the tail of Fisher's F, and holds however few rows are left.
    """
    gain, d = data.parts() * gain_of(data, large, small), large.positions.shape[-1]
    counts = torch.arange(1, large.positions.shape[1] + 1, device=gain.device)
    added = (counts > small.count) & (counts <= large.count)
    cost = total(added * price / data.freedom(counts, d).clamp(min=1))
    unknown = (gain / (large.freedom(data) * large.variance)).log1p() > cost
    known = gain > total(added) * price * data.stated
    # Enough false sources can bring any residual down to a level that was stated too low.
    known = known & (unknown | is_as_stated(data, small) | (total(added) == 1))
    return torch.where(is_as_stated(data, large), known, unknown)


def is_better(data: Data, new: Fit, old: Fit, price: float) -> Tensor:
    """Whether `new` is worth any sources that it has more, and is not the same minimum again."""
    return is_worth(data, new, old, price) & (gain_of(data, new, old) > new.variance)
