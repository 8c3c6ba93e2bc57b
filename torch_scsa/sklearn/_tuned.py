"""What the regressor and the classifier share: the settings of the path, and its results."""

import copy
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import check_cv
from sklearn.utils._param_validation import Interval
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.validation import check_is_fitted

from torch_scsa._base.checks import check_groups
from torch_scsa.objective._constraint import sign_constraint
from torch_scsa.objective._groups import Groups
from torch_scsa.objective._objective import PLAIN
from torch_scsa.sklearn._design import Array, Folds, Standard, standardise
from torch_scsa.sklearn._evidence import Evidence
from torch_scsa.sklearn._inputs import FitWarning, check_features, check_labels
from torch_scsa.sklearn._path import Path, cross_validate
from torch_scsa.sklearn._target import Plan, Target

SPARSE = ["csc", "csr", "coo"]
# The most numbers that a fit keeps of X for its posterior (32 MB).
_KEPT = 2**22


class TunedModel(BaseEstimator):  # type: ignore[misc]
    """A linear model with the concave penalty, whose α and σ are cross-validated."""

    alphas: Any
    eps: float
    concavities: Any
    cv: Any
    fit_intercept: bool
    positive: bool
    groups: Any
    tol: float
    max_iter: int
    # An estimator pickled by an earlier release has none.
    _evidence: tuple[Evidence, ...] = ()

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

    @property
    def inclusion_(self) -> Array:
        """The posterior probability that each coefficient is not zero, in the shape of `coef_`."""
        inclusion = np.array([each.found.inclusion for each in self._kept()], self.coef_.dtype)
        return inclusion.reshape(self.coef_.shape)

    def get_metadata_routing(self) -> Any:
        """`fit` takes `sample_weight` itself, and hands the splitter what that asks for."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=mapping)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _get_fitted_attr_html(self, *args: Any, **kwargs: Any) -> Any:
        """A notebook reads every attribute to show a model, which must not start the chains."""
        bare = copy.copy(self)
        bare._evidence = ()
        return super(TunedModel, bare)._get_fitted_attr_html(*args, **kwargs)

    def _kept(self) -> tuple[Evidence, ...]:
        check_is_fitted(self, "coef_")
        if not self._evidence:
            raise NotFittedError(
                f"this {type(self).__name__} kept nothing of its data for a posterior. Either an "
                f"earlier release fitted it, so fit it again; or that would take over {_KEPT:,} "
                "numbers, so use fewer features, or call torch_scsa.posterior on the centred data"
            )
        return self._evidence

    def _tune(
        self,
        X: Any,
        weights: Array,
        splits: Iterable[tuple[Any, Any]],
        targets: Callable[[Folds, Plan], Iterable[Target]],
        weightings: int,
    ) -> list[dict[str, Any]]:
        """Cross-validate each of the `targets`, keep their evidence, and list their attributes.

        The targets' losses weigh the rows in `weightings` different ways.
        """
        plan, features = self._plan(X.shape[1]), standardise(X, weights, self.fit_intercept)
        (n, p), paths, results, evidence = X.shape, [], [], []
        with torch.inference_mode():
            folds = Folds(features.values, weights, splits, self.fit_intercept)
            for target in targets(folds, plan):
                paths.append(cross_validate(target))
                results.append(_attributes(paths[-1], target, features, X.dtype))
                if p * (n if n < p else p * weightings) <= _KEPT:
                    evidence.append(_evidence(paths[-1], target, features))
        self._warn(paths)
        self._evidence = tuple(evidence)
        return results

    def _split_params(self, params: dict[str, Any]) -> Any:
        """Those of the keywords of `fit` that go to the splitter."""
        routed = get_config()["enable_metadata_routing"]
        return process_routing(self, "fit", **params).splitter.split if routed else params

    def _rows(self, X: Any) -> Any:
        """New rows of X, checked."""
        check_is_fitted(self, "coef_")
        return check_features(self, X, reset=False, accept_sparse=SPARSE)

    def _linear(self, X: Any) -> Array:
        """X·`coef_` + `intercept_`, for checked rows."""
        return np.asarray(X @ self.coef_.T + self.intercept_)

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
            smooth = ", and check that the loss is smooth" if getattr(self, "loss", None) else ""
            warnings.warn(
                f"{type(self).__name__}: {' and '.join(faults)} did not meet tol={self.tol:g} "
                f"within max_iter={self.max_iter} steps; raise max_iter, tol or eps{smooth}",
                FitWarning,
                stacklevel=4,
            )


def _sorted(values: Any, name: str) -> torch.Tensor:
    array = np.asarray(values)
    numeric = array.dtype.kind in "iuf"
    if not (numeric and array.ndim == 1 and array.size and np.isfinite(array).all()):
        raise ValueError(f"{name} is {values!r}; pass a list of one or more finite numbers")
    return torch.from_numpy(np.unique(array.astype(np.float64)))


def _attributes(path: Path, target: Target, features: Standard, dtype: Any) -> dict[str, Any]:
    """One target's results in the caller's units."""
    fits, unit = path.fits, target.unit
    coef = fits.x.numpy() * (features.gain * unit)
    shift = (fits.x @ target.folds.means[-1] - fits.level[..., 0]).numpy()
    intercept = target.offset - coef @ features.offset - unit * shift
    coef, intercept = coef.astype(dtype, copy=False), intercept.astype(dtype)
    alphas = path.alphas * unit
    sigmas = (alphas / (target.plan.concavities[:, None] * target.curvature)).numpy()
    return {
        "coef_": coef[path.chosen].copy(),
        "intercept_": intercept[path.chosen],
        "alpha_": float(alphas[path.chosen[1]]),
        "sigma_": float(sigmas[path.chosen]),
        "alphas_": alphas.numpy(),
        "sigmas_": sigmas,
        "loss_path_": (path.errors * unit * unit).numpy(),
        "coef_path_": coef,
        "intercept_path_": intercept,
        "scale_": float(fits.scale[path.chosen]) * unit,
        "n_iter_": path.n_iter,
    }


def _evidence(path: Path, target: Target, features: Standard) -> Evidence:
    fit, objective = path.fits.at(*path.chosen), target.plan.objective
    labels = objective.groups.labels
    return Evidence(
        squares=target.squares(fit),
        coef=fit.x.numpy().copy(),
        offset=features.offset,
        gain=features.gain,
        unit=target.unit,
        intercept=target.folds.product.intercept,
        noise_std=target.noise_std,
        nonneg=objective.is_nonneg(),
        groups=None if labels is None else labels.numpy(),
    )


def stacked(results: list[dict[str, Any]]) -> dict[str, Array]:
    """The attributes of several targets, each with a first axis for the target."""
    return {name: _stack([result[name] for result in results]) for name in results[0]}


def _stack(parts: list[Any]) -> Array:
    """Arrays along a new first axis, filled up with NaN to one shape."""
    shape = np.max([np.shape(part) for part in parts], axis=0)
    if not len(shape):
        return np.array(parts)
    pads = ([(0, missing) for missing in shape - part.shape] for part in parts)
    return np.stack(
        [np.pad(part, pad, constant_values=np.nan) for part, pad in zip(parts, pads, strict=True)]
    )
