"""Sparse coding against a fixed dictionary."""

from numbers import Integral, Real
from typing import Any, ClassVar

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import check_is_fitted

from torch_scsa._base.tensors import as_tensor
from torch_scsa._solve import solve
from torch_scsa.engine._driver import solve_with
from torch_scsa.engine._input import Settings
from torch_scsa.methods.auto._limits import LIMITS
from torch_scsa.sklearn._design import Array
from torch_scsa.sklearn._inputs import check_features, check_labels, check_numbers


class SCSACoder(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Sparse codes with X ≈ codes·dictionary, in place of scikit-learn's `SparseCoder`.

    `transform` is `solve(dictionary.T, X)`, all rows in one batch. It needs neither a number of
    non-zeros nor a penalty, since each row gets its own; a row that looks like noise gets a code of
    zeros. As with `SparseCoder`, a given dictionary needs no `fit`. A `ConvergenceWarning` tells of
    rows that ran out of iterations.

    Args:
        dictionary: The atoms as rows, `(n_components, n_features)`, of any norm. With `None`, the
            rows given to `fit` are the atoms, as in sparse-representation classification.
        transform_algorithm: `solve`'s `method`: `"auto"`, `"fit"`, `"it"` or `"lp"`.
        transform_n_nonzero_coefs: The number of non-zeros in a code, unless fewer fit exactly.
            `solve`'s code is brought to that size as `max_nonzeros` would bring it, and its values
            are then those of least squares.
        transform_alpha: The slope of the penalty at 0, when the data term is
            ½‖x − code·dictionary‖², as in `SparseCoder`'s Lasso. It is half of `solve`'s `lam`.
            Under `"auto"` each atom's slope is this times the atom's norm.
        split_sign: Return the positive and the negative parts of the codes side by side.
        positive_code: Keep the codes ≥ 0.
        transform_max_iter: `solve`'s `max_iter`.
        noise_std: The standard deviation of the noise in X, if it is known.
        sigma_min: The σ at which to end. `inf` gives the Lasso.
        groups: An integer or a string for each atom. Atoms with the same label enter together.

    Attributes:
        components_: The atoms, `(n_components, n_features)`.
        n_components_: Their number.
        n_features_in_: The width of X.
        feature_names_in_: The column names of X, if it had any.

    Example:
        >>> from sklearn.datasets import make_sparse_coded_signal
        >>> X, atoms, codes = make_sparse_coded_signal(
        ...     20, n_components=100, n_features=50, n_nonzero_coefs=8, random_state=0
        ... )
        >>> bool(abs(SCSACoder(atoms).transform(X) - codes).max() < 1e-6)
        True
    """

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = {
        "dictionary": ["array-like", None],
        "transform_algorithm": [StrOptions({"auto", "fit", "it", "lp"})],
        "transform_n_nonzero_coefs": [Interval(Integral, 1, None, closed="left"), None],
        "transform_alpha": [Interval(Real, 0, None, closed="left"), None],
        "split_sign": ["boolean"],
        "positive_code": ["boolean"],
        "transform_max_iter": [Interval(Integral, 1, None, closed="left"), None],
        "noise_std": [Interval(Real, 0, None, closed="left"), None],
        "sigma_min": [Interval(Real, 0, np.inf, closed="right"), None],
        "groups": ["array-like", None],
    }

    def __init__(
        self,
        dictionary: Any = None,
        *,
        transform_algorithm: str = "auto",
        transform_n_nonzero_coefs: int | None = None,
        transform_alpha: float | None = None,
        split_sign: bool = False,
        positive_code: bool = False,
        transform_max_iter: int | None = None,
        noise_std: float | None = None,
        sigma_min: float | None = None,
        groups: Any = None,
    ) -> None:
        self.dictionary = dictionary
        self.transform_algorithm = transform_algorithm
        self.transform_n_nonzero_coefs = transform_n_nonzero_coefs
        self.transform_alpha = transform_alpha
        self.split_sign = split_sign
        self.positive_code = positive_code
        self.transform_max_iter = transform_max_iter
        self.noise_std = noise_std
        self.sigma_min = sigma_min
        self.groups = groups

    def fit(self, X: Any, y: Any = None) -> "SCSACoder":
        """Check the parameters against X `(n_samples, n_features)`. y is not used."""
        self._check_params()
        X = check_features(self, X, reset=True)
        self.components_ = np.array(X if self.dictionary is None else self._atoms(X.shape[1]))
        self.n_components_ = len(self.components_)
        return self

    def transform(self, X: Any) -> Array:
        """The codes `(n_samples, n_components)`, twice as wide with `split_sign`, in X's dtype."""
        self._check_params()
        X = check_features(self, X, reset=False)
        rows = as_tensor(X, "X")
        atoms = as_tensor(self._atoms(X.shape[1]), "dictionary").to(rows.dtype)
        codes = solve(
            atoms.T,
            rows,
            method=self.transform_algorithm,
            noise_std=self.noise_std,
            lam=None if self.transform_alpha is None else 2 * self.transform_alpha,
            sigma_min=self.sigma_min,
            max_iter=self.transform_max_iter,
            nonneg=bool(self.positive_code),
            groups=None if self.groups is None else check_labels(self.groups),
        ).x
        if (count := self.transform_n_nonzero_coefs) is not None:
            # No residual is small enough, so each code takes all the atoms that it may.
            limits = Settings(
                x0=codes.nan_to_num(0, 0, 0),
                nonneg=bool(self.positive_code),
                max_nonzeros=int(count),
                max_residual=0,
            )
            codes = solve_with(LIMITS, atoms.T, rows, limits, warn=False).x
        if self.split_sign:
            codes = torch.cat([codes.relu(), (-codes).relu()], 1)
        return codes.numpy()

    def inverse_transform(self, X: Any) -> Array:
        """The signals `(n_samples, n_features)` of the codes X."""
        codes, atoms = check_numbers(self, X, "X"), self._atoms()
        if codes.shape[1] != self._n_features_out:
            raise ValueError(
                f"the codes have {codes.shape[1]} columns; pass the {self._n_features_out} "
                "that transform returns"
            )
        if self.split_sign:
            codes = codes[:, : len(atoms)] - codes[:, len(atoms) :]
        return np.asarray(codes @ atoms, codes.dtype)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = self.dictionary is None
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self._atoms()) * (2 if self.split_sign else 1)

    def _check_params(self) -> None:
        self._validate_params()
        if self.groups is not None and self.transform_n_nonzero_coefs is not None:
            raise ValueError(
                "transform_n_nonzero_coefs would break up groups; leave one of them out, or raise "
                "transform_alpha for sparser codes"
            )

    def _atoms(self, width: int | None = None) -> Array:
        if self.dictionary is None:
            check_is_fitted(self, "components_")
            return self.components_
        atoms: Array = check_numbers(self, self.dictionary, "dictionary")
        if width not in (None, atoms.shape[1]):
            raise ValueError(
                f"X has {width} features, but the dictionary has shape {atoms.shape}; its atoms "
                f"are rows, so pass (n_components, {width})"
            )
        return atoms
