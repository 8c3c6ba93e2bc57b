"""Sparse linear regression, tuned by cross-validation."""

import warnings
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn import exceptions, get_config
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils._param_validation import Interval
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import _check_sample_weight, check_consistent_length, check_is_fitted

from torch_scsa._base.arrays import from_pandas
from torch_scsa._base.checks import check_groups
from torch_scsa.engine._solution import ConvergenceWarning
from torch_scsa.objective._constraint import sign_constraint
from torch_scsa.objective._groups import Groups
from torch_scsa.objective._objective import PLAIN
from torch_scsa.sklearn._design import Array, Folds, Standard, standardise
from torch_scsa.sklearn._inputs import check_features, check_labels, check_numbers
from torch_scsa.sklearn._path import Path, Plan, cross_validate


class FitWarning(ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """A filter on the `ConvergenceWarning` of either library catches this."""


class SCSARegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Sparse linear regression that chooses its penalty by cross-validation, like `LassoCV`.

    With sⱼ the standard deviation of feature j, `coef_` is a stationary point w of

        ‖y − Xw − intercept‖²/2n + ασ Σⱼ (1 − exp(−sⱼ|wⱼ|/σ)).

    So the features' units do not matter, σ = ∞ is the Lasso on standardised features, and `solve`'s
    λ is 2nα. A smaller σ shrinks large coefficients less. Each α is fitted as a Lasso first and
    from there at each σ, with all folds in one batch. The concave fit of least error is chosen
    only if it beats the best Lasso in a paired t-test over the folds, one-sided at 5%.

    Args:
        alphas: How many values of α to try, from the least that gives w = 0 down to `eps` times
            that; the path ends sooner if it is past its best and fits the noise. Or the values.
        eps: See `alphas`.
        concavities: The values of α/σ to try, from 0 (the Lasso) to 1.
        cv: A number of folds, a splitter, or (train, test) pairs of indices. `None` is 5 folds of
            consecutive rows, as in `LassoCV`.
        fit_intercept: Whether to fit one. Without it, sⱼ is the root mean square.
        positive: Keep w ≥ 0.
        groups: An integer or a string for each feature. Features with the same label enter
            together: a group of m counts as m features of its root-mean-square size.
        tol: The chosen fit is stationary to `tol`·α, and the rest of the path to √`tol`·α.
        max_iter: The most steps of each fit. A `ConvergenceWarning` tells of fits that ran out.

    Attributes:
        coef_: w, `(p,)`. For y of shape `(n, t)`, each target is tuned and fitted by itself, and
            this and the attributes down to `n_iter_` gain a first axis of length t. Paths that
            end sooner than others are filled with NaN.
        intercept_: The intercept.
        alpha_: The chosen α.
        sigma_: The chosen σ, which is `inf` for the Lasso.
        alphas_: The A values of α that were tried, falling.
        sigmas_: σ along the path, `(C, A)`, for the C concavities in rising order.
        mse_path_: The mean squared error on each of the F test folds, `(C, A, F)`.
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
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "alphas": [Interval(Integral, 1, None, closed="left"), "array-like"],
        "eps": [Interval(Real, 0, 1, closed="right")],
        "concavities": ["array-like"],
        "cv": ["cv_object"],
        "fit_intercept": ["boolean"],
        "positive": ["boolean"],
        "groups": ["array-like", None],
        "tol": [Interval(Real, 0, 1, closed="neither")],
        "max_iter": [Interval(Integral, 1, None, closed="left")],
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
        self.tol = tol
        self.max_iter = max_iter

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> "SCSARegressor":
        """Choose α and σ, and fit all rows with them. The work is done in float64, on the CPU.

        Args:
            X: `(n, p)`: an array, a frame, or a sparse matrix, which stays sparse.
            y: `(n,)` or `(n, t)`.
            sample_weight: `(n,)`, for the fits and the test errors. A weight of 2 counts a row
                twice, and 0 leaves it out.
            **params: For the splitter, such as the `groups` of rows that `GroupKFold` needs.
        """
        self._validate_params()
        X = check_features(self, X, reset=True, accept_sparse=["csc", "csr", "coo"])
        if y is None:
            raise ValueError("SCSARegressor requires y to be passed, but the target y is None")
        y = check_numbers(self, y, "y", ensure_2d=False)
        check_consistent_length(X, y)
        weights, plan = _check_weights(sample_weight, X), self._plan(X.shape[1])
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params).splitter.split
        splits = check_cv(self.cv).split(X, y, **params)
        features = standardise(X, weights, self.fit_intercept)
        targets = standardise(y.reshape(len(y), -1), weights, self.fit_intercept)
        paths, results = [], []
        with torch.inference_mode():
            folds = Folds(features.values, weights, splits, self.fit_intercept)
            for values, offset, gain in zip(targets.values.T, *targets[1:], strict=True):
                unit = 1 / gain if gain else 1.0
                alphas = plan.alphas if isinstance(plan.alphas, int) else plan.alphas / unit
                paths.append(
                    cross_validate(folds, torch.from_numpy(values), plan._replace(alphas=alphas))
                )
                results.append(_attributes(paths[-1], plan, folds, features, offset, unit, X.dtype))
        for name in results[0]:
            setattr(
                self, name, _stack([r[name] for r in results]) if y.ndim > 1 else results[0][name]
            )
        self._warn(paths)
        return self

    def predict(self, X: Any) -> Array:
        """X·`coef_` + `intercept_`: `(n,)`, or `(n, t)` for several targets."""
        check_is_fitted(self, "coef_")
        X = check_features(self, X, reset=False, accept_sparse=["csc", "csr", "coo"])
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def get_metadata_routing(self) -> Any:
        """`fit` takes `sample_weight` itself, and hands the splitter what that asks for."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=mapping)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _plan(self, p: int) -> Plan:
        concavities = _sorted(self.concavities, "concavities")
        if not 0 <= concavities[0] <= concavities[-1] <= 1:
            raise ValueError(f"concavities is {self.concavities}; pass values from 0 to 1")
        alphas: torch.Tensor | int
        if isinstance(self.alphas, Integral):
            alphas = int(self.alphas)
        elif (alphas := _sorted(self.alphas, "alphas").flip(0))[-1] <= 0:
            raise ValueError(f"alphas holds {alphas[-1]:g}; pass values above 0")
        objective = PLAIN.constrained(sign_constraint(bool(self.positive)))
        if self.groups is not None:
            objective = objective.grouped(Groups(*check_groups(check_labels(self.groups), (p,))))
        return Plan(alphas, self.eps, concavities, objective, self.tol, int(self.max_iter))

    def _warn(self, paths: list[Path]) -> None:
        faults = []
        if not all(path.converged for path in paths):
            faults.append("the chosen fit")
        if others := sum(path.unconverged for path in paths):
            faults.append(f"{others} fits of the cross-validation")
        if faults:
            warnings.warn(
                f"SCSARegressor: {' and '.join(faults)} reached max_iter={self.max_iter} before "
                f"meeting tol={self.tol:g}; raise max_iter, tol or eps",
                FitWarning,
                stacklevel=3,
            )


def _sorted(values: Any, name: str) -> torch.Tensor:
    array = np.asarray(values)
    numeric = array.dtype.kind in "iuf"
    if not (numeric and array.ndim == 1 and array.size and np.isfinite(array).all()):
        raise ValueError(f"{name} is {values!r}; pass a list of one or more finite numbers")
    return torch.from_numpy(np.unique(array.astype(np.float64)))


def _check_weights(sample_weight: Any, X: Any) -> Array:
    """The weights of the rows, with a sum of 1."""
    given = from_pandas(sample_weight, "sample_weight")
    weights = _check_sample_weight(given, X, dtype=np.float64, ensure_non_negative=True)
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; pass at least one weight above zero")
    weights = weights / weights.max()
    return np.asarray(weights / weights.sum())


def _attributes(
    path: Path, plan: Plan, folds: Folds, features: Standard, offset: float, unit: float, dtype: Any
) -> dict[str, Any]:
    """One target's results in the caller's units. The target was `offset` + `unit`·y."""
    coef = path.x.numpy() * (features.gain * unit)
    intercept = offset - coef @ features.offset - unit * (path.x @ folds.means[-1]).numpy()
    coef, intercept = coef.astype(dtype, copy=False), intercept.astype(dtype)
    alphas = path.alphas * unit
    sigmas = (alphas / plan.concavities[:, None]).numpy()
    return {
        "coef_": coef[path.chosen].copy(),
        "intercept_": intercept[path.chosen],
        "alpha_": float(alphas[path.chosen[1]]),
        "sigma_": float(sigmas[path.chosen]),
        "alphas_": alphas.numpy(),
        "sigmas_": sigmas,
        "mse_path_": (path.errors * unit * unit).numpy(),
        "coef_path_": coef,
        "intercept_path_": intercept,
        "n_iter_": path.n_iter,
    }


def _stack(parts: list[Any]) -> Array:
    """Arrays along a new first axis, filled up with NaN to one shape."""
    shape = np.max([np.shape(part) for part in parts], axis=0)
    if not len(shape):
        return np.array(parts)
    pads = ([(0, missing) for missing in shape - part.shape] for part in parts)
    return np.stack(
        [np.pad(part, pad, constant_values=np.nan) for part, pad in zip(parts, pads, strict=True)]
    )
