"""The set in which x must lie."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from torch_scsa.objective._groups import Groups

Shrink = Callable[[Tensor], Tensor]
Slopes = Callable[[], Tensor]


class Constraint(ABC):
    """A closed convex set of x `(..., m)`."""

    @abstractmethod
    def project(self, v: Tensor) -> Tensor:
        """The nearest point of the set."""

    @abstractmethod
    def prox(self, v: Tensor, shrink: Shrink, slopes: Slopes, groups: Groups) -> Tensor:
        """The prox of a penalty within the set.

        `shrink` is its prox without the set, and `slopes` gives its slope at each previous group.
        """

    @abstractmethod
    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        """The part of a direction in which x can move: its projection on the tangent cone.

        x is stationary where no feasible part of the descent direction is left.
        """

    @abstractmethod
    def free(self, x: Tensor) -> Tensor | bool:
        """Which entries are not held by a bound."""

    def unopposed(self, x: Tensor, direction: Tensor, kink: Tensor) -> Tensor | None:
        """`feasible`, less what a `kink` at each 0 absorbs; None if that can be taken off after."""
        return None

    def entering(self, direction: Tensor) -> Tensor:
        """The part of a direction in which each entry, by itself, can leave 0."""
        return self.project(direction)

    def tangent(self, x: Tensor, u: Tensor, support: Tensor) -> Tensor:
        """The projection of u on the moves of the support that keep active constraints active."""
        return u * (support & self.free(x))

    def on_face(self, x: Tensor, root: Tensor, support: Tensor) -> Tensor:
        """x, moved to meet the constraints that are active at `root`, and so to follow them."""
        return x

    def allows(self, support: Tensor) -> Tensor:
        """Whether the entries that may be 0 can be so outside the support, `(B, 1)`."""
        return torch.ones_like(support[:, :1])

    def worth(self, x: Tensor) -> Tensor:
        """How much each entry can add to a total: inf if it cannot be 0."""
        return torch.zeros_like(x.real)

    def signed(self) -> bool:
        """Whether bounds are known to imply x ≥ 0, without reading them."""
        return False

    def snap(self, v: Tensor) -> Tensor:
        """v within its bounds, and on any that it misses by the rounding of a change of units."""
        return v

    def in_units(self, factor: Tensor) -> "Constraint":
        """The set of factor·x, for a factor > 0 of each entry."""
        return self

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Constraint":
        """The same with `function` of each tensor that has a row for every sample."""
        return self


class Unconstrained(Constraint):
    """Every x."""

    def project(self, v: Tensor) -> Tensor:
        return v

    def prox(self, v: Tensor, shrink: Shrink, slopes: Slopes, groups: Groups) -> Tensor:
        return shrink(v)

    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        return direction

    def free(self, x: Tensor) -> bool:
        return True


class NonNegative(Constraint):
    """x ≥ 0."""

    def project(self, v: Tensor) -> Tensor:
        return v.relu()

    def prox(self, v: Tensor, shrink: Shrink, slopes: Slopes, groups: Groups) -> Tensor:
        return shrink(v.relu())

    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        return torch.where(x > 0, direction, direction.relu())

    def free(self, x: Tensor) -> Tensor:
        return x > 0


UNCONSTRAINED, NONNEGATIVE = Unconstrained(), NonNegative()


def sign_constraint(nonneg: bool) -> Constraint:
    """The constraint that the setting `nonneg` asks for."""
    return NONNEGATIVE if nonneg else UNCONSTRAINED
