"""The units of the iteration in a frame, in which A and each b are of order 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, power_of_two
from torch_scsa.linear._data_step import DataStep


class Units(NamedTuple):
    """The caller's b, x and λ for a b, x and θ of 1, each `(B, 1)`."""

    b: Tensor
    x: Tensor
    lam: Tensor

    @staticmethod
    def of(A: DataStep, b: Tensor) -> "Units":
        """The units for the caller's finite b, `(B, n)`."""
        unit = power_of_two(largest(b))
        return Units(unit, unit / A.scale, 2 * A.strong * A.scale * unit)


def in_units(value: Tensor | None, unit: Tensor, positive: bool = True) -> Tensor | None:
    """A setting over its unit. Beyond the bounds, x no longer changes and squares overflow."""
    if value is None:
        return None
    info = torch.finfo(unit.dtype)
    # An infinite σ must not meet the gradient of the unit.
    bounded = torch.minimum(value, (unit.detach() / info.eps**2).clamp(max=info.max))
    return (bounded / unit).clamp(min=info.eps * positive)
