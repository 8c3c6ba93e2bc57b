"""Bounds on each entry of x."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_scsa.objective._constraint import Constraint, Shrink, Slopes
from torch_scsa.objective._loss import Elementwise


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

    def prox(self, v: Tensor, shrink: Shrink, slopes: Slopes) -> Tensor:
        return self.clamp(shrink(v))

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
