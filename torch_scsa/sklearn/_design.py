"""X as the fits see it: standardised, and split into folds."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils.sparsefuncs import mean_variance_axis
from torch import Tensor

from torch_scsa.sklearn._hessian import Hessian, Product, times

Array = NDArray[Any]

# A column that varies by less than this share of its largest entry varies by rounding alone.
_ROUNDING = 100 * np.finfo(np.float64).eps


class Standard(NamedTuple):
    """`values` = (the columns − `offset`)·`gain`, in float64. A constant column has a gain of 0."""

    values: Any
    offset: Array
    gain: Array


def _inverse(size: Array, floor: float) -> Array:
    inverse: Array = 1 / np.where(size > floor, size, np.inf)
    return inverse


def standardise(X: Any, weights: Array, centre: bool) -> Standard:
    """A copy of X whose columns have a weighted variance of 1; without `centre`, a mean square.

    The columns are first brought to order 1, so that no square overflows.
    """
    tiny = float(np.finfo(np.float64).tiny)
    if not sparse.issparse(X):
        X = np.array(X, np.float64, order="F")
        X[weights == 0] = 0
        largest = np.maximum(X.max(0), -X.min(0))
        unit = _inverse(largest, tiny)
        X *= unit
        offset = weights @ X * centre
        X -= offset
        # The second pass takes out the rounding of the first, which grows with the rows.
        variance = weights @ X**2 - (weights @ X * centre) ** 2
        gain = _inverse(variance.clip(0) ** 0.5, _ROUNDING)
        X *= gain
    else:
        X = sparse.csc_array(X, dtype=np.float64, copy=True)
        X.sum_duplicates()
        X.data[weights[X.indices] == 0] = 0
        stored = np.diff(X.indptr)
        largest = np.zeros(X.shape[1])
        largest[stored > 0] = np.maximum.reduceat(abs(X.data), X.indptr[:-1][stored > 0])
        unit = _inverse(largest, tiny)
        X.data *= unit.repeat(stored)
        # Only a column without zeros can have a mean that swamps its spread, and it can be centred.
        full = (X != 0).sum(0) == np.count_nonzero(weights)
        offset = weights @ X * full * centre
        X.data -= offset.repeat(stored)
        mean, variance = mean_variance_axis(X, 0, weights)
        gain = _inverse((variance + (not centre) * mean**2).clip(0) ** 0.5, _ROUNDING)
        X.data *= gain.repeat(stored)
    return Standard(X, offset * largest, gain * unit)


class Folds:
    """The folds of a cross-validation, followed by one more that trains on all rows.

    Attributes:
        product: H of each fold, with the X and the weights that it is made of.
        means: What each fold subtracts from the features, `(F + 1, p)`.
        held_out: For each fold but the last, its test rows and their weights, which sum to 1.
    """

    def __init__(
        self, X: Any, weights: Array, splits: Iterable[tuple[Any, Any]], intercept: bool
    ) -> None:
        rows, trained = np.arange(len(weights)), []
        self.held_out: list[tuple[Array, Tensor]] = []
        for train, test in splits:
            kept, test = np.bincount(rows[train], minlength=len(rows)) * weights, rows[test]
            if kept.any() and weights[test].any():
                trained.append(kept / kept.sum())
                self.held_out.append((test, torch.from_numpy(weights[test] / weights[test].sum())))
        if not trained:
            raise ValueError(
                "cv gave no split with a sample_weight above zero among both its training and its "
                "test rows; pass another cv, or more rows of positive weight"
            )
        fold = torch.from_numpy(np.arange(len(trained) + 1))
        self.product = Product(X, torch.from_numpy(np.stack([*trained, weights])), intercept, fold)
        self.means = self.product.means()

    @cached_property
    def hessian(self) -> Hessian:
        """H in its quickest form."""
        return self.product.cheapest()

    @cached_property
    def whole(self) -> tuple[Product, Hessian]:
        """The product of the last fold alone, and its H in the smallest form."""
        product = self.product.only(self.product.weights[-1:].clone())
        return product, product.smallest()

    def predictions(self, x: Tensor, levels: Tensor) -> Iterator[Tensor]:
        """Each fold's z on its test rows, `(R, rows)`, for the coefficients x `(F + 1, R, p)`.

        `levels` are the means of z over the training rows, and broadcast to `(F + 1, R)`.
        """
        used = x.abs().amax((0, 1)).nonzero()[:, 0]
        X, intercepts = (
            self.product.X[:, used.numpy()],
            levels - (x @ self.means[..., None])[..., 0],
        )
        for fit, level, (rows, _) in zip(x[:, :, used], intercepts, self.held_out, strict=False):
            yield times(X[rows], fit) + level[:, None]
