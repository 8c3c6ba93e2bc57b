"""H = XᵀWX for a batch of fits, each with the row weights W of its own fold.

A fold is a set of weights that is 0 on the rows held out, so all folds share one X. With an
intercept, X is centred on each fold's own mean, but never in memory: a sparse X stays sparse.
"""

from typing import Any, NamedTuple

import torch
from scipy import sparse
from torch import Tensor

# Gram matrices may always take this many entries (256 MB), however small X is.
_GRAM_ENTRIES = 2**25
# About how many products of a dense matrix take the time of one in a sparse matrix.
_SPARSE_COST = 10


def times(X: Any, rows: Tensor) -> Tensor:
    """X times each row, for a NumPy or SciPy matrix X."""
    if sparse.issparse(X):
        return torch.from_numpy(X @ rows.numpy().T).T
    return rows @ torch.from_numpy(X).T


class Gram(NamedTuple):
    """H as `matrices` `(F, p, p)`. Each fit has its `place` in a grid `(F, width)`."""

    matrices: Tensor
    fold: Tensor
    place: Tensor
    width: int

    def apply(self, x: Tensor) -> Tensor:
        """Hx, `(B, p)`."""
        folds, p, _ = self.matrices.shape
        grid = x.new_zeros(folds * self.width, p).index_copy_(0, self.place, x)
        return grid.view(folds, -1, p).bmm(self.matrices).view(-1, p).index_select(0, self.place)

    def take(self, fits: Tensor) -> "Gram":
        """For some of the fits, in rising order."""
        return _arrange(self.matrices, self.fold[fits])

    def restrict(self, columns: Tensor) -> "Gram":
        """For some of the features."""
        return self._replace(matrices=self.matrices[:, columns[:, None], columns])


def _arrange(matrices: Tensor, fold: Tensor) -> Gram:
    rank = torch.arange(len(fold), device=fold.device) - torch.searchsorted(fold, fold)
    width = int(rank.max()) + 1
    return Gram(matrices, fold, fold * width + rank, width)


class Product(NamedTuple):
    """H as a product with X `(n, p)`. Each row of `weights` `(F, n)` sums to 1.

    `fold` `(B,)` says which of them each fit has, and is sorted.
    """

    X: Any
    weights: Tensor
    intercept: bool
    fold: Tensor

    def correlate(self, values: Tensor) -> Tensor:
        """XᵀW·values, for `values` `(B, n)`."""
        weights = self.weights.index_select(0, self.fold)
        return self.adjoint(weights * values, weights)

    def adjoint(self, weighted: Tensor, weights: Tensor) -> Tensor:
        """The same from W·values, which it overwrites, and each fit's W."""
        if self.intercept:
            weighted.addcmul_(weights, weighted.sum(1, keepdim=True), value=-1)
        return times(self.X.T, weighted)

    def apply(self, x: Tensor) -> Tensor:
        """Hx, `(B, p)`."""
        return self.correlate(times(self.X, x))

    def take(self, fits: Tensor) -> "Product":
        """For some of the fits, in rising order."""
        return self._replace(fold=self.fold[fits])

    def restrict(self, columns: Tensor) -> "Product | Gram":
        """For some of the features."""
        return self._replace(X=self.X[:, columns.numpy()]).cheapest()

    def means(self) -> Tensor:
        """What each fold subtracts from the features, `(F, p)`."""
        return times(self.X.T, self.weights) * self.intercept

    def cheapest(self) -> "Product | Gram":
        """The form in which H is quicker to apply."""
        (n, p), stored = self.X.shape, self.X.size
        cost = (stored + n) * _SPARSE_COST if sparse.issparse(self.X) else stored
        if p * p > cost or len(self.weights) * p * p > max(stored, _GRAM_ENTRIES):
            return self
        return self._gram()

    def smallest(self) -> "Product | Gram":
        """The form that takes less memory, if X were dense."""
        n, p = self.X.shape
        return self if n < p else self._gram()

    def only(self, weights: Tensor) -> "Product":
        """For one fit, with these weights `(1, n)`."""
        return self._replace(weights=weights, fold=self.fold[:1])

    def _gram(self) -> Gram:
        matrices = self.weights.new_zeros(len(self.weights), *[self.X.shape[1]] * 2)
        for matrix, weights in zip(matrices.numpy(), self.weights.numpy(), strict=True):
            scaled = self.X * weights[:, None] ** 0.5
            product = scaled.T @ scaled
            if sparse.issparse(product):
                entries = product.tocoo()
                matrix[entries.row, entries.col] = entries.data
            else:
                matrix[:] = product
        means = self.means()
        return _arrange(matrices.baddbmm_(means[:, :, None], means[:, None], alpha=-1), self.fold)


Hessian = Gram | Product


class Ridged(NamedTuple):
    """`gain`·H + `ridge`·I, with both `(B, 1)`."""

    H: Hessian
    gain: Tensor
    ridge: Tensor

    def apply(self, x: Tensor) -> Tensor:
        """The product with x `(B, p)`."""
        return torch.addcmul(self.H.apply(x) * self.gain, self.ridge, x)

    def take(self, fits: Tensor) -> "Ridged":
        """For some of the fits, in rising order."""
        return Ridged(self.H.take(fits), self.gain[fits], self.ridge[fits])
