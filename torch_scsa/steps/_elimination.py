"""Backward elimination: take the weakest atom out of a least-squares fit.

With H the inverse of the Gram matrix, dropping atom j raises the squared residual by cⱼ²/Hⱼⱼ. Both
the values c and H then change by a term of rank one, so nothing is factored again.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Elimination(NamedTuple):
    """A fit on w candidate atoms for each sample.

    Attributes:
        values: c, `(B, w)`.
        inverse: H, `(B, w, w)`.
        barred: 0 for a candidate that is in the fit, and otherwise inf.
        exits: For each one dropped, the lowest threshold that would have dropped it.
        level: The highest strength that has come up, `(B, 1)`.
    """

    values: Tensor
    inverse: Tensor
    barred: Tensor
    exits: Tensor
    level: Tensor


def elimination_step(now: Elimination, threshold: Tensor, nonneg: bool) -> Elimination:
    """Drop the atom of least strength cⱼ/√Hⱼⱼ, unless that is above a finite threshold.

    With `nonneg` the strength keeps its sign, so negative values leave first.
    """
    # The diagonal of H is at least about 1 for atoms in the fit, and about 0 for those dropped.
    pivots = now.inverse.diagonal(0, 1, 2).clamp(min=torch.finfo(now.values.dtype).eps)
    values = now.values if nonneg else now.values.abs()
    weakest, j = torch.addcmul(now.barred, values, pivots.rsqrt()).min(1, keepdim=True)
    level = now.level.maximum(weakest)
    leaves = level <= threshold
    row = now.inverse.gather(1, j[..., None].expand(-1, 1, pivots.shape[1]))
    gain = row[:, 0] * (leaves / pivots.gather(1, j))
    return Elimination(
        torch.addcmul(now.values, gain, now.values.gather(1, j), value=-1),
        torch.addcmul(now.inverse, gain[..., None], row, value=-1),
        now.barred.scatter_add(1, j, torch.zeros_like(level).masked_fill_(leaves, math.inf)),
        now.exits.scatter_add(1, j, level.where(leaves, 0)),
        level,
    )
