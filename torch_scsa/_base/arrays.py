"""pandas frames and series as NumPy arrays, without importing pandas."""

import sys
from numbers import Complex, Number, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

NUMERIC_KINDS = "biufc"


def from_pandas(value: Any, name: str) -> Any:
    """A pandas frame, series, index or array as a NumPy array. Anything else is returned as it is.

    Columns may be of mixed, nullable, sparse or categorical types. A missing value becomes NaN.

    Raises:
        TypeError: If a column holds anything but numbers. The message names it.
    """
    # A library that has not been imported cannot have made the value.
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return value
    if isinstance(value, pandas.Series | pandas.Index | pandas.api.extensions.ExtensionArray):
        label = getattr(value, "name", None)
        return _numbers(pandas.Series(value), name if label is None else f"{name} ({label!r})")
    if not isinstance(value, pandas.DataFrame):
        return value
    dtypes = set(value.dtypes)
    if all(_is_plain(dtype) for dtype in dtypes):
        return value.to_numpy(np.result_type(bool, *dtypes))
    columns = [_numbers(column, f"column {label!r} of {name}") for label, column in value.items()]
    return np.stack(columns, axis=1)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in NUMERIC_KINDS


def _numbers(column: Any, name: str) -> NDArray[Any]:
    if _is_plain(column.dtype):
        return np.asarray(column)
    # With its gaps taken out, every numeric type of pandas converts to the NumPy type behind it.
    present = np.asarray(column.notna())
    values = np.asarray(column.array[present])
    if values.dtype.kind not in NUMERIC_KINDS:
        # NumPy would read text such as "01234" as a number, and counts a duration as one.
        for entry in values:
            if not isinstance(entry, Number | np.bool_) or isinstance(entry, np.timedelta64):
                raise TypeError(
                    f"{name} must hold numbers, but has dtype {column.dtype} and holds {entry!r}; "
                    "drop it, or convert it with pandas.get_dummies or pandas.to_numeric"
                )
        real = all(isinstance(v, Real) or not isinstance(v, Complex) for v in values)
        values = values.astype(float if real else complex)
    if present.all():
        return values
    filled = np.full(len(column), np.nan, np.result_type(values, np.float32))
    filled[present] = values
    return filled
