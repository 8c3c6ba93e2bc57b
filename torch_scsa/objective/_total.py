"""A fixed sum of the entries of x, within bounds."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, largest, total
from torch_scsa.objective._box import Box
from torch_scsa.objective._constraint import Constraint, Shrink, Slopes
from torch_scsa.objective._groups import Groups
from torch_scsa.objective._loss import Elementwise

# A sum may miss its bounds by so many roundings, as twenty times 0.05 misses 1.
_ROUNDINGS = 16


def _along(normal: Tensor, excess: Tensor) -> Tensor:
    """The shortest move whose inner product with `normal` is `excess`; 0 if `normal` is."""
    length = inner(normal, normal)
    return normal * (excess / length.masked_fill(length == 0, torch.inf))


@dataclass(frozen=True, eq=False)
class Total(Constraint):
    """x in the `box`, with Σ normalᵢ·xᵢ = `value`, `(B, 1)`. `normal` is above 0, `(B, m)`."""

    box: Box
    normal: Tensor
    value: Tensor

    def _soft(self, u: Tensor, theta: Tensor) -> Tensor:
        return self.box.clamp(u - u.clamp(-theta, theta))

    def _shift(self, v: Tensor, theta: Tensor) -> Tensor:
        """A μ on the linear piece where the sum of `_soft`(v − μ·normal) passes `value`.

        That sum falls with μ, so the piece is found by bisecting its sorted corners.
        """
        ends = [v - end - theta * end.sign() for end in (self.box.low, self.box.high)]
        corners_at = torch.cat([v - theta, v + theta, *ends], -1) / self.normal.repeat(1, 4)
        corners_at = corners_at.nan_to_num(0, 0, 0).sort(-1).values
        count = corners_at.shape[-1]
        # These two stand for the pieces that have no end.
        margin = largest(corners_at) + 1
        corners_at = torch.cat([-2 * margin, corners_at, 2 * margin], -1)
        index = torch.zeros_like(margin, dtype=torch.long)
        for power in reversed(range(int(count).bit_length())):
            trial = (index + 2**power).clamp(max=count)
            x = self._soft(v - corners_at.gather(1, trial) * self.normal, theta)
            index = torch.where(inner(x, self.normal) >= self.value, trial, index)
        return (corners_at.gather(1, index) + corners_at.gather(1, index + 1)) / 2

    def shrunk(self, v: Tensor, theta: Tensor) -> Tensor:
        """argmin over the set of ½‖x − v‖² + Σ θᵢ·|xᵢ|."""
        theta = theta.expand_as(v)
        shift = self.mapped(Tensor.detach)._shift(v.detach(), theta.detach())
        probe = self._soft(v - shift * self.normal, theta)
        moving = self.normal * (self.box.free(probe) & ((probe != 0) | (theta == 0)))
        # On this piece x is linear in μ. Starting again from μ = 0 keeps a far probe from costing
        # digits, and a second move removes the rounding of the first.
        x = torch.where(moving > 0, v - theta * probe.sign(), probe)
        for _ in range(2):
            x = x + _along(moving, self.value - inner(x, self.normal))
        return self.box.clamp(x)

    def snap(self, v: Tensor) -> Tensor:
        return self.box.snap(v)

    def allows(self, support: Tensor) -> Tensor:
        low, high = (
            total((end * self.normal).where(support, 0)) for end in (self.box.low, self.box.high)
        )
        slack = _ROUNDINGS * torch.finfo(low.dtype).eps * self.value.abs()
        return (low <= self.value + slack) & (high >= self.value - slack)

    def worth(self, x: Tensor) -> Tensor:
        forced = self.box.worth(x)
        # The entries that cannot be 0 decide in which direction the others have to help.
        short = total((self.box.high * self.normal).where(forced > 0, 0)) < self.value
        reach = torch.where(short, self.box.high, -self.box.low) * self.normal
        return forced + reach.clamp(0, torch.finfo(x.dtype).max)

    def signed(self) -> bool:
        return self.box.nonneg

    def project(self, v: Tensor) -> Tensor:
        return self.shrunk(v, torch.zeros_like(v))

    def prox(self, v: Tensor, shrink: Shrink, slopes: Slopes, groups: Groups) -> Tensor:
        # The sum couples the entries, so the penalty is replaced by its tangent. That lies above
        # it, and has the same stationary points.
        return self.shrunk(v, slopes())

    def _cone(self, x: Tensor) -> "Total":
        return Total(self.box.cone(x), self.normal, torch.zeros_like(self.value))

    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        return self._cone(x).project(direction)

    def unopposed(self, x: Tensor, direction: Tensor, kink: Tensor) -> Tensor:
        return self._cone(x).shrunk(direction, kink * (x == 0))

    def entering(self, direction: Tensor) -> Tensor:
        return direction

    def free(self, x: Tensor) -> Tensor:
        return self.box.free(x)

    def tangent(self, x: Tensor, u: Tensor, support: Tensor) -> Tensor:
        free = self.free(x) & support
        return u * free - _along(self.normal * free, inner(u * free, self.normal))

    def on_face(self, x: Tensor, root: Tensor, support: Tensor) -> Tensor:
        x, free = self.box.on_face(x, root, support), self.free(root) & support
        return x + _along(self.normal * free, self.value - total(x * self.normal))

    def in_units(self, factor: Tensor) -> "Total":
        normal = self.normal / factor
        size = largest(normal.detach())
        return Total(self.box.in_units(factor), normal / size, self.value / size)

    def mapped(self, function: Elementwise) -> "Total":
        return Total(self.box.mapped(function), function(self.normal), function(self.value))
