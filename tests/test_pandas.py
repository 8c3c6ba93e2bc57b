"""Frames and series, as people have them."""

import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_scsa as ts
from torch_scsa._base.arrays import from_pandas

pd = pytest.importorskip("pandas")
nan = np.nan


@pytest.mark.parametrize(
    ("column", "expected", "dtype"),
    [
        (pd.array([1, 2, 3], "Int64"), [1, 2, 3], "i8"),
        (pd.array([1, None, 2**40 + 1], "Int64"), [1, nan, 2**40 + 1], "f8"),
        (pd.array([0.5, None, 3], "Float32"), [0.5, nan, 3], "f4"),
        (pd.array([True, None, False], "boolean"), [1, nan, 0], "f4"),
        (pd.arrays.SparseArray([0, 2.5, 0], fill_value=0), [0, 2.5, 0], "f8"),
        (pd.arrays.SparseArray([7, 2.5, 7], fill_value=7), [7, 2.5, 7], "f8"),
        (pd.arrays.SparseArray([nan, 2.5, nan]), [nan, 2.5, nan], "f8"),
        (pd.Categorical([30, 10, 30]), [30, 10, 30], "i8"),
        (pd.Categorical([30, None, 10]), [30, nan, 10], "f8"),
        (np.array([Decimal("1.5"), pd.NA, True], object), [1.5, nan, 1], "f8"),
        (np.array([1j, None, 2], object), [1j, nan, 2], "c16"),
    ],
)
def test_every_numeric_column_keeps_its_values(column, expected, dtype):
    series = pd.Series(column, index=[5, 5, 1])
    for found in from_pandas(series, "b"), from_pandas(series.to_frame(), "A")[:, 0]:
        np.testing.assert_array_equal(found, expected)
        assert found.dtype == dtype


@pytest.mark.parametrize(
    "column",
    [
        ["a", "b"],
        ["1", "2"],
        np.array([1.0, "n/a"], object),
        pd.Categorical(["low", "high"]),
        pd.date_range("2020-01-01", periods=2),
        pd.date_range("2020-01-01", periods=2, tz="UTC"),
        pd.to_timedelta([1, 2], "s"),
        pd.cut([1, 2], 2),
    ],
)
def test_a_column_of_anything_else_is_named(column):
    frame = pd.DataFrame({"age": [1.0, 2.0], "site": column})
    with pytest.raises(TypeError, match="column 'site' of A must hold numbers"):
        ts.solve(frame, [1.0, 2.0])
    with pytest.raises(TypeError, match=r"b \('site'\) must hold numbers"):
        ts.solve(np.eye(2), frame["site"])


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((40, 6)), columns=list("abcdef"))
    frame = frame.assign(count=rng.integers(0, 9, 40), site=rng.choice(list("xyz"), 40))
    return frame, 2 * frame["b"] - 3 * (frame["site"] == "y") + 0.01 * rng.standard_normal(40)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("nullable", [False, True])
def test_solve_and_the_layers_take_dummies_and_nullable_types(table, sparse, nullable):
    frame, y = (part.convert_dtypes() if nullable else part for part in table)
    frame = pd.get_dummies(frame, sparse=sparse, dtype=bool if sparse else None)
    A, b = pd.get_dummies(table[0]).to_numpy(float), table[1].to_numpy()
    assert torch.equal(ts.solve(frame, y).x, ts.solve(A, b).x)
    for layer in ts.SCSA, ts.SCSAFIT, ts.SCSANet:
        assert torch.equal(layer(frame)(y), layer(A)(b))


def test_a_missing_value_is_nan(table):
    frame = pd.get_dummies(table[0]).convert_dtypes()
    frame.loc[3, "count"] = pd.NA
    with pytest.raises(ValueError, match="A holds 1 NaN"):
        ts.solve(frame, table[1])


def test_pandas_is_not_imported():
    code = "import sys, torch_scsa as ts; ts.solve([[1.0]], [1.0]); print('pandas' in sys.modules)"
    root = Path(__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root).strip() == b"False"
