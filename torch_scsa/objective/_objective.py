"""The whole objective, and its distance from stationarity."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_scsa._base.modes import is_differentiating
from torch_scsa._base.rows import total
from torch_scsa._base.survivors import Survivors
from torch_scsa.objective._constraint import (
    UNCONSTRAINED,
    Constraint,
    NonNegative,
    Unconstrained,
    sign_constraint,
)
from torch_scsa.objective._groups import SINGLES, Groups
from torch_scsa.objective._loss import Elementwise
from torch_scsa.objective._penalty import EXPONENTIAL, Penalty
from torch_scsa.objective._term import SQUARED, DataTerm, Squared


@dataclass(frozen=True, eq=False)
class Objective:
    """loss(Ax, b) + Σ_g λ_g·σ·f(‖x_g‖/σ) over the constraint, with f the penalty.

    Below, `lam` includes the weights, and is `(B, 1)` or `(B, m)`. `correlation` is
    Aᴴ·`loss.residual`, which is minus half the gradient of the loss.
    """

    # The compiler cannot trace a field whose default is an object. Start from `PLAIN`.
    penalty: Penalty
    groups: Groups
    constraint: Constraint
    loss: DataTerm

    def is_nonneg(self) -> bool:
        """Whether x ≥ 0, for the steps that have a form of their own for that."""
        return isinstance(self.constraint, NonNegative)

    def is_plain(self) -> bool:
        """Whether nothing is known of x but that it is sparse."""
        return isinstance(self.constraint, Unconstrained) and self.groups.labels is None

    def is_squared(self) -> bool:
        """Whether the loss is ‖Ax − b‖²."""
        return isinstance(self.loss, Squared)

    def is_conic(self) -> bool:
        """Whether the constraint is at most a sign, so that x = 0 meets it and no unit matters."""
        return isinstance(self.constraint, (Unconstrained, NonNegative))

    def is_scale_free(self) -> bool:
        """Whether both of those hold. It then has no unit, and no tensor with a row a sample."""
        return self.is_squared() and self.is_conic()

    def relaxed(self) -> "Objective":
        """The same objective under only the sign of its constraint, as far as that is known."""
        return (
            self if self.is_conic() else self.constrained(sign_constraint(self.constraint.signed()))
        )

    def under(self, loss: DataTerm) -> "Objective":
        """The same objective with another loss."""
        return Objective(self.penalty, self.groups, self.constraint, loss)

    def mapped(self, function: Elementwise) -> "Objective":
        """The same with `function` of each tensor that has a row for every sample."""
        if self.is_scale_free():
            return self
        return self.under(self.loss.mapped(function)).constrained(self.constraint.mapped(function))

    def grouped(self, groups: Groups) -> "Objective":
        """The same objective on other groups."""
        return Objective(self.penalty, groups, self.constraint, self.loss)

    def constrained(self, constraint: Constraint) -> "Objective":
        """The same objective under another constraint."""
        return Objective(self.penalty, self.groups, constraint, self.loss)

    def value(self, x: Tensor, loss: Tensor, lam: Tensor, sigma: Tensor) -> Tensor:
        """The objective, given the value of the loss."""
        values = lam * self.penalty.value(self.groups.size(x), sigma)
        return loss + total(values / self.groups.members(values.dtype))

    def penalty_gradient(self, x: Tensor, lam: Tensor, sigma: Tensor) -> Tensor:
        """The gradient of the penalty term, or 0 in a group that is zero."""
        return lam * self.penalty.slope(self.groups.size(x) / sigma) * self.groups.direction(x)

    def descent(self, x: Tensor, correlation: Tensor, lam: Tensor, sigma: Tensor) -> Tensor:
        """The steepest feasible direction: minus half the objective's smallest subgradient."""
        half = lam / 2
        pull = correlation - self.penalty_gradient(x, half, sigma)
        if (coupled := self.constraint.unopposed(x, pull, half)) is not None:
            return coupled
        free = self.constraint.feasible(x, pull)
        # At 0 the penalty has a kink, which absorbs a gradient up to the size λ.
        if x.is_complex() or self.groups.labels is not None:
            size = self.groups.size(free)
            absorbed = free * torch.where(size > half, half / size.where(size > half, 1), 1)
        else:
            absorbed = free.clamp(-half, half)
        return torch.where(self.groups.size(x) > 0, free, free - absorbed)

    def violation(self, x: Tensor, correlation: Tensor, lam: Tensor, sigma: Tensor) -> Tensor:
        """The largest group of the smallest subgradient, which is 0 where x is stationary."""
        plain = self.is_plain() and not x.is_complex()
        if plain and Survivors.may_pay(x) and not is_differentiating():
            # Only the support, and the zeros whose correlation exceeds λ/2, can violate it.
            size = correlation.abs().add_(x.abs().sign_(), alpha=torch.finfo(x.dtype).max)
            if (few := Survivors.above(size, lam / 2)) is not None:
                return 2 * few.peaks(self.descent(*map(few.of, (x, correlation, lam, sigma))).abs())
        return 2 * self.groups.size(self.descent(x, correlation, lam, sigma)).amax(-1, keepdim=True)

    def entry_size(self, correlation: Tensor) -> Tensor:
        """For each group at 0, the λ/2 below which it leaves 0."""
        return self.groups.size(self.constraint.entering(correlation))


PLAIN = Objective(EXPONENTIAL, SINGLES, UNCONSTRAINED, SQUARED)
