"""Sparse regression, tuned by cross-validation."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags
from sklearn.utils.validation import check_consistent_length, column_or_1d

from torch_scsa.engine._known import check_loss
from torch_scsa.objective._loss import Loss, noise_of
from torch_scsa.sklearn._design import Array, Folds, standardise
from torch_scsa.sklearn._inputs import check_features, check_numbers, check_weights
from torch_scsa.sklearn._likelihood import LossTarget, laid_out
from torch_scsa.sklearn._scaled import ScaledTarget
from torch_scsa.sklearn._squared import SquaredTarget
from torch_scsa.sklearn._target import Plan, Target
from torch_scsa.sklearn._tuned import SPARSE, TunedModel, stacked


class SCSARegressor(MultiOutputMixin, RegressorMixin, TunedModel):  # type: ignore[misc]
    """Sparse linear regression that chooses its penalty by cross-validation, like `LassoCV`.

    With sⱼ the standard deviation of feature j, `coef_` is a stationary point w of

        ‖y − Xw − intercept‖²/2n + ασ Σⱼ (1 − exp(−sⱼ|wⱼ|/σ)).

    So the features' units do not matter, σ = ∞ is the Lasso on standardised features, and `solve`'s
    λ is 2nα. A smaller σ shrinks large coefficients less. Each α is fitted as a Lasso first and
    from there at each σ, with all folds in one batch. The concave fit of least error is chosen
    only if it beats the best Lasso in a paired t-test over the folds, one-sided at 5%.

    With a `loss` ℓ and z = Xw + intercept, the first term is Σᵢ ℓ(zᵢ, yᵢ)/2n, and the folds are
    scored by ℓ too. If ℓ has a scale s, as `Robust` and `Clipped` do, it is s²·ℓ(z/s, y/s), and
    each fit takes its s from its own residuals. The t-test is then at 20%. `score` is R² under
    any loss.

    Args:
        alphas: The values of α to try, or how many. A number of them runs from the least α that
            gives w = 0 down to `eps` times that, but ends early once the fits clearly overfit.
        eps: The ratio of the smallest α to the largest, if `alphas` is a number.
        concavities: The values of α/σ to try, from 0 (the Lasso) to 1. With a `loss`, they are
            shares of its mean curvature at w = 0.
        cv: A number of folds, a splitter, or (train, test) pairs of indices. `None` is 5 folds of
            consecutive rows, as in `LassoCV`.
        fit_intercept: Whether to fit one. Without it, sⱼ is the root mean square.
        positive: Keep w ≥ 0.
        groups: An integer or a string for each feature. Features with the same label enter
            together: a group of m counts as m features of its root-mean-square size.
        loss: `None` for least squares, or a `Loss` of `torch_scsa.losses`: `Robust()` for
            outliers in y, `Poisson()` for counts, `Clipped(low, high)`, or your own.
        tol: The chosen fit is stationary to `tol`·α, and the rest of the path to √`tol`·α.
        max_iter: The most steps of each fit. A `ConvergenceWarning` tells of fits that ran out.

    Attributes:
        coef_: w, `(p,)`. For y of shape `(n, t)`, each target is tuned and fitted by itself, and
            this and the attributes down to `n_iter_` gain a first axis of length t. Paths that
            end sooner than others are filled with NaN.
        intercept_: The intercept.
        inclusion_: The probability that each coefficient is not zero, `(p,)`, by
            `torch_scsa.posterior`. It is computed on first use. For that the model keeps XᵀX, or a
            copy of X if X has fewer rows than columns, as long as that is at most 2²² numbers.
        alpha_: The chosen α.
        sigma_: The chosen σ, which is `inf` for the Lasso.
        alphas_: The A values of α that were tried, falling.
        sigmas_: σ along the path, `(C, A)`, for the C concavities in rising order.
        mse_path_: The mean squared error on each of the F test folds, `(C, A, F)`.
        loss_path_: The mean loss on each test fold. With a `loss` it replaces `mse_path_`.
        scale_: The s of the chosen fit, if the loss has a scale. It may well exceed the noise.
        coef_path_: w fitted to all rows, `(C, A, p)`.
        intercept_path_: Its intercepts, `(C, A)`.
        n_iter_: The steps that the chosen fit took.
        n_features_in_: p.
        feature_names_in_: The column names of X, if it had any.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True, scaled=False)
        >>> model = SCSARegressor().fit(X[:300], y[:300])
        >>> round(model.score(X[300:], y[300:]), 1), model.mse_path_.shape
        (0.5, (3, 40, 5))
        >>> y[:300:10] *= 100
        >>> model = SCSARegressor(loss=ts.losses.Robust()).fit(X[:300], y[:300])
        >>> round(model.score(X[300:], y[300:]), 1)
        0.5
    """

    # An estimator pickled before there were losses has neither attribute.
    loss: Loss | None = None
    _fitted_loss: Loss | None = None

    def __init__(
        self,
        *,
        alphas: Any = 40,
        eps: float = 1e-3,
        concavities: Any = (0.0, 0.25, 0.5),
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        groups: Any = None,
        loss: Loss | None = None,
        tol: float = 1e-3,
        max_iter: int = 10_000,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.concavities = concavities
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.groups = groups
        self.loss = loss
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> "SCSARegressor":
        """Choose α and σ, and fit all rows with them. The work is done in float64, on the CPU.

        Args:
            X: `(n, p)`: an array, a frame, or a sparse matrix, which stays sparse.
            y: `(n,)` or `(n, t)`. Under a loss that refuses negative values, `(n, 1)` is taken as
                `(n,)` with a warning, as by `PoissonRegressor`.
            sample_weight: `(n,)`, for the fits and the test errors. A weight of 2 counts a row
                twice, and 0 leaves it out.
            **params: For the splitter, such as the `groups` of rows that `GroupKFold` needs.
        """
        self._validate_params()
        _check_loss(self.loss)
        X = check_features(self, X, reset=True, accept_sparse=SPARSE)
        if y is None:
            raise ValueError("SCSARegressor requires y to be passed, but the target y is None")
        y = check_numbers(self, y, "y", ensure_2d=False)
        if y.shape[1:] == (1,) and not get_tags(self).target_tags.multi_output:
            y = column_or_1d(y, warn=True)
        check_consistent_length(X, y)
        weights = check_weights(sample_weight, X)
        splits = check_cv(self.cv).split(X, y, **self._split_params(params))
        targets = partial(self._targets, y.reshape(len(y), -1), weights)
        results = self._tune(X, weights, splits, targets, 1 if self.loss is None else y[0].size)
        attributes: dict[str, Any] = stacked(results) if y.ndim > 1 else results[0]
        if self.loss is None:
            attributes["mse_path_"] = attributes.pop("loss_path_")
        if self.loss is None or not self.loss.has_scale:
            del attributes["scale_"]
        for name in ("mse_path_", "loss_path_", "scale_"):
            self.__dict__.pop(name, None)
        self.__dict__.update(attributes, _fitted_loss=self.loss)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """X·`coef_` + `intercept_`, or the `mean` of the loss there: `(n,)`, or `(n, t)`.

        Args:
            X: `(n, p)`.
            return_std: Also return the expected root mean square error of each prediction, in the
                same shape. It combines the noise of a row of average weight, without outliers,
                with the error of the coefficients under the posterior behind `inclusion_`.
        """
        X, loss = self._rows(X), self._fitted_loss
        z = self._linear(X)
        with torch.no_grad():
            mean = z if loss is None else loss.mean(torch.from_numpy(z)).numpy()
        return (mean, self._spread(X, z).astype(z.dtype)) if return_std else mean

    def _spread(self, X: Any, z: Array) -> Array:
        error = np.stack([each.error(X) for each in self._kept()], 1).reshape(z.shape)
        noise = np.array([each.unit * each.found.noise_std for each in self._kept()])
        if (loss := self._fitted_loss) is not None and not loss.has_scale:
            parts = noise_of(loss, torch.from_numpy(z).double().reshape(1, -1))
            slope, level = (part.numpy().reshape(z.shape) for part in parts)
            error, noise = slope * error, level * noise
        return np.asarray(np.hypot(error, noise))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(self.loss, Loss):
            negative = torch.full((1, 1), -1.0, dtype=torch.float64, device="cpu")
            tags.target_tags.positive_only = not self.loss.allows(negative).any()
            # scikit-learn takes this tag to promise that several targets may be negative.
            tags.target_tags.multi_output = not tags.target_tags.positive_only
        return tags

    def _targets(self, Y: Array, weights: Array, folds: Folds, plan: Plan) -> Iterator[Target]:
        if self.loss is None:
            values, offsets, gains = standardise(Y, weights, self.fit_intercept)
            for column in zip(values.T, offsets, gains, strict=True):
                yield SquaredTarget(folds, plan, *column)
            return
        # Every column is checked before the first is fitted.
        for loss, b in [laid_out(self.loss, y, torch.from_numpy(weights > 0)) for y in Y.T]:
            yield (ScaledTarget if loss.has_scale else LossTarget)(folds, plan, loss, b)


def _check_loss(loss: Loss | None) -> None:
    check_loss(loss)
    z = torch.zeros(1, 1, dtype=torch.float64, device="cpu")
    if loss is not None and loss.mean(z).shape != z.shape:
        raise ValueError(
            f"the mean of {type(loss).__name__} has a setting for each row, which predict could "
            "not know for new rows; pass one number, such as one background"
        )
