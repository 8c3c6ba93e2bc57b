"""Bounds on each entry of x."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_scsa.objective._constraint import Constraint, Shrink, Slopes
from torch_scsa.objective._groups import Groups
from torch_scsa.objective._loss import Elementwise

# Bisection finds a group's shrinkage to three digits, and each step of Newton's doubles them.
_BISECTIONS, _NEWTON_STEPS = 10, 4


@dataclass(frozen=True, eq=False)
class Box(Constraint):
    """low ≤ x ≤ high, both `(B, m)` and perhaps infinite.

    Attributes:
        nonneg: Whether low ≥ 0 is known without reading it.
    """

    low: Tensor
    high: Tensor
    nonneg: bool

    def clamp(self, v: Tensor) -> Tensor:
        """The nearest point. `torch.clamp` gives neither bound a gradient where they are equal."""
        return self._held(v, v, v)

    def _held(self, v: Tensor, down: Tensor, up: Tensor) -> Tensor:
        """v, but on the low bound where `down` reaches it, and on the high one where `up` does."""
        return torch.where(down <= self.low, self.low, torch.where(up >= self.high, self.high, v))

    def snap(self, v: Tensor) -> Tensor:
        rounding = 2 * torch.finfo(v.dtype).eps * v.abs()
        return self._held(v, v - rounding, v + rounding)

    def project(self, v: Tensor) -> Tensor:
        return self.clamp(v)

    def prox(self, v: Tensor, shrink: Shrink, slopes: Slopes, groups: Groups) -> Tensor:
        if groups.labels is None:
            return self.clamp(shrink(v))
        # A group's norm couples its entries, so the penalty is replaced by its tangent.
        return self.clamp(v * self._share(v, slopes(), groups))

    def _share(self, v: Tensor, theta: Tensor, groups: Groups) -> Tensor:
        """Each group's t for which clamp(t·v) minimises ½‖x − v‖² + θ·‖x‖ within the box.

        It is the root of ‖clamp(t·v)‖·(1/t − 1) − θ, which falls with t, or 0 if there is none.
        """
        low = torch.zeros_like(v)
        for k in range(1, _BISECTIONS + 1):
            t = low + 0.5**k
            low = torch.where(groups.size(self.clamp(t * v)) * (1 - t) >= theta * t, t, low)
        t, high = low + 0.5 ** (_BISECTIONS + 1), low + 0.5**_BISECTIONS
        for _ in range(_NEWTON_STEPS):
            x = self.clamp(t * v)
            size = groups.size(x).clamp(min=torch.finfo(v.dtype).tiny ** 0.5)
            held = groups.sum((x * ~self.free(t * v)).square()) / size
            step = t * (size * (1 - t) - theta * t) / (size * t + held * (1 - t))
            t = (t + step).clamp(low + torch.finfo(v.dtype).eps, high)
        leaves = groups.size(self.entering(v)) > theta
        return t * (leaves | (groups.size(self.clamp(0 * v)) > 0))

    def worth(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x).masked_fill((self.low > 0) | (self.high < 0), torch.inf)

    def signed(self) -> bool:
        return self.nonneg

    def cone(self, x: Tensor) -> "Box":
        """The directions in which x can move."""
        zero = torch.zeros_like(x)
        low, high = (
            zero.masked_fill(x > self.low, -torch.inf),
            zero.masked_fill(x < self.high, torch.inf),
        )
        return Box(low, high, False)

    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        return self.cone(x).clamp(direction)

    def entering(self, direction: Tensor) -> Tensor:
        return self.cone(torch.zeros_like(direction)).clamp(direction)

    def free(self, x: Tensor) -> Tensor:
        return (x > self.low) & (x < self.high)

    def on_face(self, x: Tensor, root: Tensor, support: Tensor) -> Tensor:
        return self._held(x, root, root)

    def in_units(self, factor: Tensor) -> "Box":
        def scaled(bound: Tensor) -> Tensor:
            # An infinite bound would give the factor a gradient of NaN.
            return torch.where(bound.isinf(), bound, bound.masked_fill(bound.isinf(), 0) * factor)

        return Box(scaled(self.low), scaled(self.high), self.nonneg)

    def mapped(self, function: Elementwise) -> "Box":
        return Box(function(self.low), function(self.high), self.nonneg)
