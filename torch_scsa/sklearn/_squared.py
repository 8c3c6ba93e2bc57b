"""A target under the squared loss, whose fits are quadratic and share one H for each fold."""

import math

import torch
from torch import Tensor

from torch_scsa.sklearn._descent import Goal, fit_on_working_set
from torch_scsa.sklearn._design import Array, Folds
from torch_scsa.sklearn._evidence import Squares
from torch_scsa.sklearn._hessian import Gram, times
from torch_scsa.sklearn._target import Fits, Plan, Points, Target


class SquaredTarget(Target):
    """y `(n,)` is standardised. Its fits have the level of y itself, so they store none."""

    def __init__(self, folds: Folds, plan: Plan, y: Array, offset: float, gain: float) -> None:
        super().__init__(folds, plan, offset, 1 / gain if gain else 1.0)
        self.y = torch.from_numpy(y)
        self.c = folds.product.correlate(self.y.expand(len(folds.means), -1))
        self.levels = (folds.product.weights @ self.y * folds.product.intercept)[:, None]

    def entry(self) -> tuple[float, float]:
        top = self._top(self.c[-1], 1.0)
        return top, top

    def fit(self, points: Points, start: Fits) -> Fits:
        goal = Goal(self.c[points.fold], *points[1:], self.plan.objective)
        H = self.folds.hessian.take(points.fold)
        return start._replace(**fit_on_working_set(H, goal, start.x, self.plan.max_iter)._asdict())

    def score(self, fits: Fits) -> Tensor:
        predictions = self.folds.predictions(fits.x.flatten(1, 2), self.levels)
        errors = [
            (z - self.y[rows]).square_() @ weights
            for z, (rows, weights) in zip(predictions, self.folds.held_out, strict=True)
        ]
        return fits.by_point(torch.stack(errors, 1))

    def gap(self, fits: Fits, error: Tensor) -> tuple[Tensor, Tensor]:
        product = self.folds.product
        residual, weights = self.y - times(product.X, fits.x[-1, 0])[0], product.weights[-1]
        return (residual - weights @ residual * product.intercept).square() @ weights, error

    def squares(self, fit: Fits) -> Squares:
        product, form = self.folds.whole
        return Squares.of(product, form, self.y[None], float(product.weights.count_nonzero()))

    def has_gram(self) -> bool:
        return isinstance(self.folds.hessian, Gram)

    def reach(self) -> float:
        return math.inf if self.has_gram() else 1
