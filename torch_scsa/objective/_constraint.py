"""The set in which x must lie."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

Shrink = Callable[[Tensor], Tensor]


class Constraint(ABC):
    """A closed convex set of x `(..., m)`."""

    @abstractmethod
    def project(self, v: Tensor) -> Tensor:
        """The nearest point of the set."""

    @abstractmethod
    def prox(self, v: Tensor, shrink: Shrink) -> Tensor:
        """The prox of a penalty within the set, given its prox `shrink` without the set."""

    @abstractmethod
    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        """The part of a direction in which x can move: its projection on the tangent cone.

        x is stationary where no feasible part of the descent direction is left.
        """

    @abstractmethod
    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        """The projection of u on the moves that keep active constraints active.

        Derivatives of a stationary x lie in this space.
        """


class Unconstrained(Constraint):
    """Every x."""

    def project(self, v: Tensor) -> Tensor:
        return v

    def prox(self, v: Tensor, shrink: Shrink) -> Tensor:
        return shrink(v)

    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        return direction

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u


class NonNegative(Constraint):
    """x ≥ 0."""

    def project(self, v: Tensor) -> Tensor:
        return v.relu()

    def prox(self, v: Tensor, shrink: Shrink) -> Tensor:
        return shrink(v.relu())

    def feasible(self, x: Tensor, direction: Tensor) -> Tensor:
        return torch.where(x > 0, direction, direction.relu())

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u * (x > 0)


UNCONSTRAINED, NONNEGATIVE = Unconstrained(), NonNegative()


def sign_constraint(nonneg: bool) -> Constraint:
    """The constraint that the setting `nonneg` asks for."""
    return NONNEGATIVE if nonneg else UNCONSTRAINED
