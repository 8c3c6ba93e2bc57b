"""A target under a `Loss` that depends on the level s of the noise, such as `Robust`.

Each point of the path takes its s from its own residuals, pooled over the folds. s starts as large
as y and falls with α, which leads a loss that is not convex to a good minimum.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.rows import inner, largest, median
from torch_scsa.objective._loss import Loss
from torch_scsa.objective._term import Term
from torch_scsa.sklearn._design import Array, Folds
from torch_scsa.sklearn._likelihood import LossTarget
from torch_scsa.sklearn._target import Fits, Plan

# Weighted rows are summarised by this many of their quantiles.
_QUANTILES = 1024
# The first s is at most this many times the typical y, or the path would be spent on outliers.
_LARGEST = 64
# A scale within this factor of what the residuals show is not worth another fit.
_SETTLED = 1.5


def _quantiles(values: Tensor, weights: Tensor) -> Tensor:
    """The indices of evenly spaced quantiles of each row `(R, n)`, under weights `(n,)`."""
    order = values.argsort(dim=1, stable=True)
    mass = weights[order].cumsum(1)
    shares = (torch.arange(_QUANTILES).to(mass) + 0.5) / _QUANTILES
    return order.gather(1, torch.searchsorted(mass, shares * mass[:, -1:]))


def _centre(y: Tensor, weights: Tensor) -> Tensor:
    """The weighted median, `(1, 1)`."""
    return median(y.gather(1, _quantiles(y, weights)))


def _size(y: Tensor, folds: Folds) -> float:
    """The root mean square of y about its centre, but not much more than is typical of a row."""
    weights = folds.product.weights[-1]
    away = (y - _centre(y, weights) * folds.product.intercept).abs() * weights.sign()
    if not away.any():
        return 1.0
    peak, typical = largest(away), _centre(away, weights * away[0].sign())
    return float((peak * inner((away / peak) ** 2, weights).sqrt()).minimum(_LARGEST * typical))


class ScaledTarget(LossTarget):
    """y is divided by its size, so that s starts at 1."""

    def __init__(self, folds: Folds, plan: Plan, loss: Loss, y: Tensor) -> None:
        super().__init__(folds, plan, loss, y, unit=_size(y, folds))
        self.test_scale = self.scale
        self.test_rows = np.concatenate([rows for rows, _ in folds.held_out])
        self.test_weights = torch.cat([weights for _, weights in folds.held_out])

    def solve(self, start: Fits, alphas: Tensor, concavities: Tensor) -> Fits:
        # s falls no faster than α. Otherwise the rows that a feature would explain could be given
        # up as outliers before α lets it enter.
        floor = (alphas[:, None] / self.top).clamp(max=1)
        start = start._replace(scale=self._next_scale(start, floor))
        fits = super().solve(start, alphas, concavities)
        # This ends, since each round takes some s a fixed share closer to its floor.
        while ((scale := self._next_scale(fits, floor)) < fits.scale).any():
            start = fits._replace(scale=scale.minimum(fits.scale))
            again = super().solve(start, alphas, concavities)
            fits = again._replace(n_iter=again.n_iter + fits.n_iter)
        return fits

    def score(self, fits: Fits) -> Tensor:
        # Errors can be compared only at one scale. That of the best fit is not known until the
        # end, so the predictions are kept.
        shown = self._test_spread(fits).maximum(fits.scale[-1].flatten(0, 1))
        self.test_scale = self.test_scale.minimum(shown.min())
        return fits.by_point(torch.cat(self._held_out(fits), 1))

    def errors(self, scores: Tensor) -> Tensor:
        held_out = scores.flatten(0, -2).split([len(rows) for rows, _ in self.folds.held_out], 1)
        return self._test_loss(held_out, self.test_scale).reshape(*scores.shape[:-1], -1)

    def gap(self, fits: Fits, error: Tensor) -> tuple[Tensor, Tensor]:
        # Outliers would add the same large amount to both losses.
        return self._training_spread(fits) ** 2, self._test_spread(fits) ** 2

    def _next_scale(self, fits: Fits, floor: Tensor) -> Tensor:
        """Each point's s, taken halfway to what its residuals show unless it is near that."""
        shown = fits.by_point(self._training_spread(fits)).maximum(floor)
        ratio = shown / fits.scale
        # A lower s weakens the pull against the penalty, which raises the residuals. After a whole
        # step, that can run away until x is 0.
        return fits.scale * ratio.sqrt().masked_fill(ratio.log().abs() < math.log(_SETTLED), 1)

    def _spread(self, z: Tensor, rows: Array, weights: Tensor) -> Tensor:
        """The level of the noise that each z `(R, rows)` leaves in these rows, `(R, 1)`."""
        index = _quantiles((self.y[:, rows] - z).abs(), weights)
        picked = torch.from_numpy(rows)[index]
        live = torch.ones_like(index, dtype=torch.bool)
        return self._on(picked)._spread(z.gather(1, index), self.y[0, picked], live)

    def _test_spread(self, fits: Fits) -> Tensor:
        return self._spread(torch.cat(self._held_out(fits), 1), self.test_rows, self.test_weights)

    def _training_spread(self, fits: Fits) -> Tensor:
        weights, (folds, *shape, _) = self.folds.product.weights[:-1], fits.x[:-1].shape
        fold = self.folds.product.fold[:-1].repeat_interleave(math.prod(shape))
        z = self._predict(Fits(*(field[:-1].flatten(0, 2) for field in fits)), fold)
        pooled = z.unflatten(0, (folds, -1)).transpose(0, 1)[:, weights > 0]
        return self._spread(pooled, weights.nonzero()[:, 1].numpy(), weights[weights > 0])

    def _first_level(self) -> Tensor:
        return _centre(self.y, self.weights[0])

    def _typical(self) -> tuple[Term, Tensor]:
        # Outliers inflate the first scale, and with it the first α.
        z = (self._first_level() * self.folds.product.intercept).expand_as(self.y)
        spread = self._spread(z, np.arange(z.shape[1]), self.weights[0])
        return self._term().at(spread.masked_fill(spread == 0, 1)), z
