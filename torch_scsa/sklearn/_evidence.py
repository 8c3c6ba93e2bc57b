"""What a fitted estimator keeps of its data, and the posterior that follows from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches
from torch import Tensor

from torch_scsa._posterior import run_posterior
from torch_scsa.engine._input import Settings
from torch_scsa.engine._report import warn_user
from torch_scsa.sklearn._design import Array
from torch_scsa.sklearn._hessian import Gram, Hessian, Product
from torch_scsa.sklearn._inputs import FitWarning

# So many rows beyond the features give the level of the noise to 4%. More would only slow a solve.
_SPARE = 256
# The most entries of new rows that are made dense at a time.
_ENTRIES = 2**20


def _dense(X: Any) -> Array:
    return np.asarray(X.toarray() if sparse.issparse(X) else X)


class Squares(NamedTuple):
    """Σᵢ wᵢ·(yᵢ − xᵢ·coef)², with X and y centred on their weighted means, and Σw = 1.

    Attributes:
        matrix: XᵀWX, or X before centring if that is the smaller.
        weights: w in the second case.
        means: Those of X, `(p,)`, or 0 without an intercept.
        correlation: XᵀWy.
        energy: yᵀWy.
        rows: Those of positive weight, less one for an intercept.
        mass: The sum of the weights before they were scaled to 1.
    """

    matrix: Any
    weights: Array | None
    means: Array
    correlation: Array
    energy: float
    rows: int
    mass: float

    @staticmethod
    def of(design: Product, form: Hessian, y: Tensor, mass: float) -> "Squares":
        """`design` is that of one fit, `form` is its H as it is to be kept, and y is `(1, n)`."""
        weights = design.weights[0]
        y = y - y @ weights * design.intercept
        return Squares(
            matrix=form.matrices[0].numpy() if isinstance(form, Gram) else form.X,
            weights=None if isinstance(form, Gram) else weights.numpy(),
            means=design.means()[0].numpy(),
            correlation=design.correlate(y)[0].numpy(),
            energy=float(y.square() @ weights),
            rows=int(weights.count_nonzero()) - design.intercept,
            mass=mass,
        )

    def _spectrum(self) -> tuple[Array, Array]:
        """The positive eigenvalues of XᵀWX, and their vectors as rows."""
        if self.weights is None:
            values, vectors = (part.T[::-1] for part in np.linalg.eigh(self.matrix))
        else:
            X = (_dense(self.matrix) - self.means) * self.weights[:, None] ** 0.5
            _, singular, vectors = np.linalg.svd(X, full_matrices=False)
            values = singular**2
        # The features have a variance of 1, so anything below this is rounding.
        floor = max(values[0], 1) * len(self.means) * np.finfo(float).eps
        rank = min(np.count_nonzero(values > floor), self.rows)
        return values[:rank], vectors[:rank]

    def as_rows(self) -> tuple[Array, Array]:
        """An A and a b with the same likelihood, and with white noise."""
        values, vectors = self._spectrum()
        b, spare = vectors @ self.correlation / values**0.5, max(self.rows - len(values), 0)
        level, more = max(self.energy - b @ b, 0) / max(spare, 1), min(spare, _SPARE)
        A = np.pad(values[:, None] ** 0.5 * vectors, [(0, more), (0, 0)])
        return A * self.mass**0.5, np.append(b, [level**0.5] * more) * self.mass**0.5


class _Found(NamedTuple):
    """The covariance of the coefficients is diag(`power`) − `factor`ᵀ·`factor`."""

    inclusion: Array
    mean: Array
    noise_std: float
    power: Array
    factor: Array


@dataclass(eq=False)
class Evidence:
    """One target's least squares, in the units of its fits.

    Attributes:
        coef: The chosen fit.
        offset, gain: Those that standardise the features.
        unit: That of z.
        intercept: Whether there is one.
        noise_std: In a row of weight 1, if the loss says what it is.
        nonneg, groups: As for `posterior`.
    """

    squares: Squares
    coef: Array
    offset: Array
    gain: Array
    unit: float
    intercept: bool
    noise_std: float | None
    nonneg: bool
    groups: Array | None

    @cached_property
    def found(self) -> _Found:
        (A, b), varies = self.squares.as_rows(), self.gain > 0
        A = A * varies
        settings = Settings(self.noise_std, nonneg=self.nonneg, groups=self.groups)
        found = run_posterior(A, b, settings, warns=False)
        if not found.converged:
            warn_user(
                "the posterior of the coefficients did not converge: its chains disagree, or need "
                "more non-zeros than they hold. Take inclusion_ and the error bars as rough; coef_ "
                "is not affected. For longer chains, pass the centred and scaled X and the centred "
                "y to torch_scsa.posterior with more draws",
                FitWarning,
            )
        inclusion, mean, std = (
            part.numpy() * varies for part in (found.inclusion, found.mean, found.std)
        )
        # The marginals do not say how errors cancel between features. That is taken from the
        # Gaussian prior which gives each coefficient the same mean square.
        size, noise_std = np.hypot(mean, std), float(found.noise_std)
        _, singular, vectors = np.linalg.svd(A * size, full_matrices=False)
        known = singular / np.hypot(singular, noise_std).clip(np.finfo(float).tiny)
        return _Found(inclusion, mean, noise_std, size**2, known[:, None] * vectors * size)

    def error(self, X: Any) -> Array:
        """The root mean square error of z at the rows of X, `(n,)`, in the caller's units."""
        X = X.tocsr() if sparse.issparse(X) else X
        batches = gen_batches(X.shape[0], max(_ENTRIES // X.shape[1], 1))
        return np.concatenate([self._error(X[rows]) for rows in batches])

    def _error(self, X: Any) -> Array:
        found = self.found
        X = (_dense(X) - self.offset) * self.gain - self.squares.means
        variance = (X**2 @ found.power - ((X @ found.factor.T) ** 2).sum(1)).clip(0)
        level = self.intercept * found.noise_std**2 / self.squares.mass
        return np.asarray(
            self.unit * (variance + level + (X @ (found.mean - self.coef)) ** 2) ** 0.5
        )
