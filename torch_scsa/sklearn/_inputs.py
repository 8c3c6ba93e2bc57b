"""Input as scikit-learn checks it, with pandas columns read as `solve` reads them."""

from numbers import Integral, Number
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array
from sklearn import exceptions
from sklearn.utils import check_array
from sklearn.utils.validation import _check_sample_weight, validate_data

from torch_scsa._base.arrays import NUMERIC_KINDS, from_pandas
from torch_scsa.engine._solution import ConvergenceWarning

_FLOATS = [np.float64, np.float32]


class FitWarning(ConvergenceWarning, exceptions.ConvergenceWarning):  # type: ignore[misc]
    """A filter on the `ConvergenceWarning` of either library catches this."""


def _is_sparse_frame(X: Any) -> bool:
    """Whether X is a frame of sparse columns of numbers, in all of which the gaps are zeros."""
    dtypes = X.dtypes if hasattr(X, "columns") and hasattr(X, "sparse") else []
    return len(dtypes) > 0 and all(
        dtype.kind in NUMERIC_KINDS
        and isinstance(dtype.fill_value, Number | np.bool_)
        and dtype.fill_value == 0
        for dtype in dtypes
    )


def _sparse_matrix(frame: Any) -> Any:
    """pandas' own `to_coo` finds no common type for dummies beside numbers."""
    columns = [column.array for _, column in frame.items()]
    values = np.concatenate([column.sp_values for column in columns])
    rows = np.concatenate([column.sp_index.to_int_index().indices for column in columns])
    starts = np.cumsum([0, *(column.npoints for column in columns)])
    return csc_array((values, rows, starts), frame.shape)


def check_numbers(estimator: Any, value: Any, name: str, **options: Any) -> Any:
    """A finite array of float32 or float64. `options` are those of `check_array`."""
    sparse = options.get("accept_sparse") and _is_sparse_frame(value)
    value = _sparse_matrix(value) if sparse else from_pandas(value, name)
    return check_array(value, dtype=_FLOATS, estimator=estimator, input_name=name, **options)


def check_features(estimator: Any, X: Any, *, reset: bool, **options: Any) -> Any:
    """`check_numbers` for X, whose width and column names are recorded or else compared."""
    # A frame's names are compared before its values; anything else needs its shape checked first.
    frame = hasattr(X, "columns")
    X = X if frame else check_numbers(estimator, X, "X", **options)
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return check_numbers(estimator, X, "X", **options) if frame else X


def check_labels(groups: Any) -> Any:
    """Labels of groups as `solve` takes them, from integers or strings."""
    labels = np.asarray(groups, dtype=object)
    alike = (all(isinstance(label, kind) for label in labels.flat) for kind in (str, Integral))
    if labels.size and any(alike):
        return np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    return groups


def check_weights(sample_weight: Any, X: Any) -> NDArray[Any]:
    """The weights of the rows, with a sum of 1."""
    given = from_pandas(sample_weight, "sample_weight")
    weights = _check_sample_weight(given, X, dtype=np.float64, ensure_non_negative=True)
    if not weights.any():
        raise ValueError("sample_weight is zero for every row; pass at least one weight above zero")
    weights = weights / weights.max()
    return np.asarray(weights / weights.sum())
