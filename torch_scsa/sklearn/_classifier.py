"""Sparse logistic regression, tuned by cross-validation."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import torch
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.model_selection import KFold, check_cv
from sklearn.utils import assert_all_finite, compute_class_weight
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, column_or_1d

from torch_scsa.objective._logistic import Logistic
from torch_scsa.sklearn._design import Array, Folds
from torch_scsa.sklearn._inputs import check_features, check_weights
from torch_scsa.sklearn._likelihood import LossTarget, laid_out
from torch_scsa.sklearn._target import Plan, Target
from torch_scsa.sklearn._tuned import SPARSE, TunedModel, stacked


class LabelTarget(LossTarget):
    """One class against the rest."""

    # The concave penalty is bounded, so on separable labels it alone would let w grow without end.
    ridge = 0.25
    # A row's log-loss grows only linearly with z, so the folds' gains are less skewed than others.
    confidence = 0.9


class SCSAClassifier(ClassifierMixin, TunedModel):  # type: ignore[misc]
    """Sparse logistic regression that chooses its penalty by cross-validation.

    It takes the place of an ℓ1 `LogisticRegressionCV`. With labels yᵢ of 0 or 1, z = Xw +
    intercept, and uⱼ = sⱼ|wⱼ| for the standard deviation sⱼ of feature j, a row of `coef_` is a
    stationary point w of

        Σᵢ (log(1 + exp zᵢ) − yᵢzᵢ)/n + α Σⱼ (σ·(1 − exp(−uⱼ/σ)) + c·uⱼ²/8).

    The concavity c = 0 has σ = ∞, and is the ℓ1 fit on standardised features at C = 1/nα. A larger
    c shrinks large coefficients less, and its small ridge keeps them finite on separable labels.
    The concave fit of least log-loss is chosen if it beats the best ℓ1 fit in a paired t-test over
    the folds, one-sided at 10%. Of K ≥ 3 classes, each is tuned and fitted against the rest.

    Args:
        alphas: The values of α to try, or how many. A number of them runs from the least α that
            gives w = 0 down to `eps` times that, but ends early once the fits clearly overfit.
        eps: The ratio of the smallest α to the largest, if `alphas` is a number.
        concavities: The values of c to try, from 0 to 1. α/σ is c times the variance of the
            labels, or c/4 without an intercept.
        cv: A number of stratified folds, a splitter, or (train, test) pairs of indices. `None` is
            5 folds. The number of folds is at most the size of the largest class.
        fit_intercept: Whether to fit one, which is not penalised. Without it, sⱼ is the root mean
            square.
        positive: Keep w ≥ 0.
        groups: An integer or a string for each feature. Features with the same label enter
            together: a group of m counts as m features of its root-mean-square size.
        class_weight: A factor on `sample_weight` for each label, as a dict; or `"balanced"`, which
            gives every class the same total. The probabilities are then those of the weighted rows.
        tol: The chosen fit is stationary to `tol`·α, and the rest of the path to √`tol`·α.
        max_iter: The most steps of each fit. A `ConvergenceWarning` tells of fits that ran out.

    Attributes:
        classes_: The K labels, sorted.
        coef_: w, `(t, p)`, where t is K, or 1 for two classes. In the attributes below, a class's
            path is padded with NaN if it ended sooner than another's.
        intercept_: `(t,)`.
        inclusion_: The probability that each coefficient is not zero, `(t, p)`, as in
            `SCSARegressor`.
        alpha_: The chosen α, `(t,)`.
        sigma_: The chosen σ, which is `inf` for the ℓ1 fit, `(t,)`.
        alphas_: The A values of α that were tried, falling, `(t, A)`.
        sigmas_: σ along the path, `(t, C, A)`, for the C concavities in rising order.
        loss_path_: The log-loss on each of the F test folds, `(t, C, A, F)`.
        coef_path_: w fitted to all rows, `(t, C, A, p)`.
        intercept_path_: Its intercepts, `(t, C, A)`.
        n_iter_: The steps that the chosen fit took, `(t,)`.
        n_features_in_: p.
        feature_names_in_: The column names of X, if it had any.

    Example:
        >>> from sklearn.datasets import load_iris
        >>> X, y = load_iris(return_X_y=True)
        >>> model = SCSAClassifier(alphas=10).fit(X[::2], y[::2])
        >>> model.score(X[1::2], y[1::2]) > 0.9, model.predict_proba(X[:2]).shape
        (True, (2, 3))
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        **TunedModel._parameter_constraints,
        "class_weight": [dict, StrOptions({"balanced"}), None],
    }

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
        class_weight: Any = None,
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
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> "SCSAClassifier":
        """Choose α and σ, and fit all rows with them. The work is done in float64, on the CPU.

        Args:
            X: `(n, p)`: an array, a frame, or a sparse matrix, which stays sparse.
            y: `(n,)` labels of two or more classes: integers, strings or booleans.
            sample_weight: `(n,)`, for the fits and the test errors. A weight of 2 counts a row
                twice, and 0 leaves it out.
            **params: For the splitter, such as the `groups` of rows that `GroupKFold` needs.
        """
        self._validate_params()
        X = check_features(self, X, reset=True, accept_sparse=SPARSE)
        classes, labels = _encode(y)
        check_consistent_length(X, labels)
        weights = check_weights(sample_weight, X)
        if self.class_weight is not None:
            weights = check_weights(weights * self._by_class(classes, labels, weights)[labels], X)
        splits = self._splitter(labels).split(X, labels, **self._split_params(params))
        fitted = range(len(classes) == 2, len(classes))

        def targets(folds: Folds, plan: Plan) -> Iterator[Target]:
            for k in fitted:
                column = laid_out(Logistic(), labels == k, torch.from_numpy(weights > 0))
                yield LabelTarget(folds, plan, *column)

        attributes = stacked(self._tune(X, weights, splits, targets, len(fitted)))
        del attributes["scale_"]
        # The loss is the deviance, which is twice the log-loss.
        attributes["loss_path_"] /= 2
        self.__dict__.update(attributes)
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> Array:
        """The log-odds of the second of two classes, `(n,)`; or of each of K ≥ 3, `(n, K)`."""
        z = self._linear(self._rows(X))
        return z[:, 0] if z.shape[1] == 1 else z

    def predict(self, X: Any) -> Array:
        """The likeliest label of each row, `(n,)`."""
        best = self._log_odds(X).argmax(1)
        return np.asarray(self.classes_[best])

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithm of `predict_proba`, which stays finite where that rounds to 0."""
        return np.asarray(log_softmax(log_expit(self._log_odds(X)), axis=1))

    def predict_proba(self, X: Any) -> Array:
        """`(n, K)`, in the order of `classes_`: each class's own probability, over their sum."""
        return np.asarray(np.exp(self.predict_log_proba(X)))

    def _log_odds(self, X: Any) -> Array:
        """Of each class against the rest, `(n, K)`."""
        z = self._linear(self._rows(X))
        return np.hstack([-z, z]) if z.shape[1] == 1 else z

    def _by_class(self, classes: Array, labels: Array, weights: Array) -> Array:
        """The factor on the weights of each class."""
        if self.class_weight == "balanced":
            mass = np.bincount(labels, weights)
            return 1 / np.where(mass > 0, mass, 1)
        factors = np.asarray(compute_class_weight(self.class_weight, classes=classes, y=classes))
        if not (np.isfinite(factors).all() and factors.min() >= 0 and factors.any()):
            raise ValueError(
                f"class_weight is {self.class_weight}; pass finite weights of 0 or more, not all 0"
            )
        return factors

    def _splitter(self, labels: Array) -> Any:
        """A count of folds is cut to the size of the largest class, as stratifying requires."""
        if not (self.cv is None or isinstance(self.cv, Integral)):
            return check_cv(self.cv)
        count, largest = check_cv(self.cv).n_splits, int(np.bincount(labels).max())
        if largest == 1:
            return KFold(min(count, len(labels)))
        return check_cv(min(count, largest), labels, classifier=True)


def _encode(y: Any) -> tuple[Array, Array]:
    """The sorted classes, and each row's index among them."""
    if y is None:
        raise ValueError("SCSAClassifier requires y to be passed, but the target y is None")
    y = column_or_1d(y, warn=True)
    try:
        assert_all_finite(y, input_name="y")
        classes, labels = np.unique(y, return_inverse=True)
    except TypeError:
        raise ValueError("y has missing labels, or labels of mixed types; pass one type") from None
    check_classification_targets(y)
    if len(classes) < 2:
        raise ValueError(
            f"y holds one class, {classes.tolist()}; pass rows of at least two classes"
        )
    return classes, labels
