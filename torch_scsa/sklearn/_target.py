"""What a path needs of one column of y: how to fit it, and how to judge a fit."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.objective._objective import Objective
from torch_scsa.sklearn._descent import entry_alpha
from torch_scsa.sklearn._design import Folds
from torch_scsa.sklearn._evidence import Squares


class Plan(NamedTuple):
    """What to fit. `alphas` falls, or is a count to spread down to `eps` times the largest."""

    alphas: Tensor | int
    eps: float
    concavities: Tensor
    objective: Objective
    tol: float
    max_iter: int


class Points(NamedTuple):
    """A batch of fits: the sorted `fold` `(B,)`, and α and the concavity `(B, 1)` of each."""

    fold: Tensor
    alpha: Tensor
    concavity: Tensor
    tol: float


class Fits(NamedTuple):
    """x `(..., p)`, and other fields `(..., 1)`. On a path the leading axes are `(F + 1, C, A)`.

    Attributes:
        level: The mean of z over the training rows, or 0 without an intercept.
        scale: The level of the noise, where the loss depends on one.
        n_iter: The steps taken.
        done: Whether the fit is stationary.
    """

    x: Tensor
    level: Tensor
    scale: Tensor
    n_iter: Tensor
    done: Tensor

    def at(self, *index: int | slice | None) -> "Fits":
        """The fits at an index into the leading axes."""
        return Fits(*(field[index] for field in self))

    def by_point(self, values: Tensor) -> Tensor:
        """`(C·A, ·)` as `(C, A, ·)`, for fits on a path."""
        return values.reshape(*self.x.shape[1:3], -1)


class Target(ABC):
    """One column of y under a loss. The caller's z is `offset` + `unit`·z.

    Attributes:
        plan: With its values of α in this unit.
        curvature: That of the loss in one standardised feature. α/σ is this times the concavity.
        confidence: The level of the test that a concave fit must pass against the Lasso.
        noise_std: That of `squares` in a row of weight 1, if the loss says what it is.
    """

    curvature = 1.0
    confidence = 0.95
    noise_std: float | None = None

    def __init__(self, folds: Folds, plan: Plan, offset: float, unit: float) -> None:
        self.folds, self.offset, self.unit = folds, offset, unit
        alphas = plan.alphas if isinstance(plan.alphas, int) else plan.alphas / unit
        self.plan = plan._replace(alphas=alphas)

    @abstractmethod
    def entry(self) -> tuple[float, float]:
        """The least α that gives x = 0, and the α of which the path ends at `eps` times or less."""

    @abstractmethod
    def fit(self, points: Points, start: Fits) -> Fits:
        """Take each fit from its start to a stationary point."""

    @abstractmethod
    def score(self, fits: Fits) -> Tensor:
        """What `errors` needs to know of these fits, `(C, A, ·)`. Usually, the errors."""

    @abstractmethod
    def gap(self, fits: Fits, error: Tensor) -> tuple[Tensor, Tensor]:
        """A training and a test error, both 0 for a perfect fit, at a point with this `error`."""

    @abstractmethod
    def squares(self, fit: Fits) -> Squares:
        """The least squares that stands for the loss near one fit to all rows."""

    def has_gram(self) -> bool:
        """Whether the fits share Gram matrices, and so never go over the rows."""
        return False

    def reach(self) -> float:
        """How many of the usual ranges of α one batch may cover, if X has rows to spare."""
        return 1

    def errors(self, scores: Tensor) -> Tensor:
        """The mean loss on the test rows of each fold, `(..., F)`, from `scores`."""
        return scores

    def origin(self) -> Fits:
        """x = 0 in every fold, as one point of a path."""
        x = torch.zeros_like(self.folds.means)[:, None, None]
        zero = x.new_zeros(len(x), 1, 1, 1)
        return Fits(x, zero, zero + 1, zero.long(), zero.bool())

    def solve(self, start: Fits, alphas: Tensor, concavities: Tensor) -> Fits:
        """Every fold at every concavity and α, as one batch."""
        shape = len(start.x), len(concavities), len(alphas)
        fold, i, j = alphas.new_ones(shape).nonzero().T.contiguous()
        # The path need not be resolved much more finely than its values of α are spaced.
        points = Points(fold, alphas[j, None], concavities[i, None], self.plan.tol**0.5)
        fits = self.fit(points, Fits(*(field.expand(*shape, -1).flatten(0, 2) for field in start)))
        return Fits(*(field.unflatten(0, shape) for field in fits))

    def _top(self, correlation: Tensor, residual: float) -> float:
        """The α at which a first feature enters, for a residual of this size."""
        top = float(entry_alpha(correlation, self.plan.objective).max())
        # If no correlation coefficient is above rounding, every α gives 0.
        return top if top > residual * torch.finfo(correlation.dtype).eps ** 0.5 else 1.0
