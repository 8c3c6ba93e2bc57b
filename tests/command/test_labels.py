"""Headings, labels and decimal marks: each file gives the clean answer, or asks for a flag."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torch_scsa as ts

RANDOM = np.random.default_rng(0)
N, M = 12, 16
X = np.zeros((M, 3))
X[[2, 9, 5, 11, 1, 14], [0, 0, 1, 1, 2, 2]] = 3, 2, 1, 4, 2, 5
WHOLE = RANDOM.integers(-9, 10, (N, M))
A = RANDOM.standard_normal((N, M))
B = A @ X
WAVES = np.linspace(400.25, 700.75, N)
SHUFFLE = RANDOM.permutation(N)
MINERALS = [f"mineral {letter}" for letter in "abcdefghijklmnop"]
SOLVE = "A.csv b.csv -o x.npy"


def check(run, expected, flags="", line=SOLVE):
    said = run(f"{line} --force --quiet {flags}")
    assert not said.err
    np.testing.assert_allclose(np.load("x.npy"), expected, atol=1e-6, strict=True)


def offered(run, line=SOLVE):
    """The flags that the refusal offers."""
    (message,) = run(line, 2).err.splitlines()
    return re.findall(r"--labels-in \S+ \w+|--[\w-]+ \w+", message)


STYLES = {
    "plain": {},
    "R": {"quoting": csv.QUOTE_NONNUMERIC},
    "German": {"sep": ";", "decimal": ","},
    "tabs": {"sep": "\t", "decimal": ","},
}
INDICES = {
    "count": pd.RangeIndex(N),
    "shuffled": SHUFFLE,
    "waves": WAVES,
    "named": pd.Index(WAVES, name="Wellenlänge"),
    "dates": pd.date_range("2026-01-01", periods=N, freq="6h"),
    "hashes": [f"#{k}" for k in range(N)],
}


@pytest.mark.parametrize("index", INDICES)
@pytest.mark.parametrize(
    ("style", "matrix", "header", "as_rows"),
    [
        ("plain", A, True, False),
        ("plain", WHOLE, True, True),
        ("R", WHOLE, True, False),
        ("German", A, False, False),
        ("tabs", A, True, True),
    ],
    ids=["plain", "whole rows", "R", "German", "tabs"],
)
def test_an_index_in_both_files(run, index, style, matrix, header, as_rows):
    b = pd.DataFrame(matrix @ X.astype(matrix.dtype), INDICES[index])
    pd.DataFrame(matrix, INDICES[index]).to_csv("A.csv", header=header, **STYLES[style])
    (b.T if as_rows else b).to_csv("b.csv", header=header, **STYLES[style])
    check(run, X.T if as_rows else X)


@pytest.mark.parametrize("matrix", ["A.csv", "A.npy", "A.xlsx"])
@pytest.mark.parametrize("count", [1, 3])
def test_the_heading_that_pandas_puts_over_whole_numbers(run, matrix, count):
    np.save("A.npy", WHOLE.astype(float))
    pd.DataFrame(WHOLE).to_csv("A.csv", index=False)
    pd.DataFrame(WHOLE).to_excel("A.xlsx", index=False)
    pd.DataFrame(WHOLE @ X[:, :count].astype(int)).to_csv("b.csv", index=False)
    check(run, X[:, :count], line=f"{matrix} b.csv -o x.npy")


def test_a_first_row_that_may_be_a_heading_or_a_sample_needs_the_flag(run):
    np.savetxt("A.csv", WHOLE)
    b = (WHOLE @ X.astype(int)).T
    pd.DataFrame(b).to_csv("b.csv", index=False)
    as_labels, as_data = offered(run)
    check(run, X.T, as_labels)
    check(run, ts.solve(1.0 * WHOLE, 1.0 * np.vstack([range(N), b])).x.numpy(), as_data)


def test_samples_that_are_named_by_any_numbers_need_the_flag(run):
    np.savetxt("A.csv", A)
    pd.DataFrame(B, columns=[205, 87, 101]).to_csv("b.csv", index=False)
    check(run, X, offered(run)[0])


def test_a_first_row_that_counts_is_data_where_only_that_fits(run):
    matrix = np.vstack([range(M), WHOLE])
    np.savetxt("A.csv", matrix, "%d", ",")
    np.savetxt("b.csv", matrix @ X, "%d", ",")
    check(run, X)


@pytest.mark.parametrize("names", [["#1", "#2", "#3"], ["first", "#2", "third"], [1, "#2", 3]])
def test_a_sample_whose_name_starts_as_a_comment_does(run, names):
    np.savetxt("A.csv", A)
    pd.DataFrame(B.T, pd.Index(names, name="sample")).to_csv("b.csv")
    Path("b.csv").write_text("# a comment\n" + Path("b.csv").read_text())
    run("A.csv b.csv -o x.csv --labels")
    x = pd.read_csv("x.csv", index_col=0)
    assert list(x.index) == list(map(str, names))
    np.testing.assert_allclose(x, X.T, atol=1e-6)


@pytest.mark.parametrize("name", ["wavelength", "Wavenumber [1/cm]", "freq_hz"])
@pytest.mark.parametrize("writer", ["pandas", "numpy"])
def test_a_named_axis_in_a_alone(run, name, writer):
    table, names = np.column_stack([WAVES, A]), [name.replace(" ", ""), *"abcdefghijklmnop"]
    if writer == "pandas":
        pd.DataFrame(table, columns=names).to_csv("A.csv", index=False)
    else:
        np.savetxt("A.csv", table, header=" ".join(names))
    np.savetxt("b.csv", B)
    check(run, X)


def test_a_ramp_under_an_unknown_name_needs_the_flag(run):
    pd.DataFrame(A, pd.Index(WAVES, name="drift"), MINERALS).to_csv("A.csv")
    np.savetxt("b.csv", B)
    as_labels, as_data = offered(run)
    check(run, X, as_labels)
    check(run, np.vstack([np.zeros(3), X]), as_data)


def test_a_ramp_without_a_name_stays_in_a_with_a_warning(run):
    np.savetxt("A.csv", np.column_stack([WAVES, A]))
    np.savetxt("b.csv", B)
    assert "first column of A.csv (400.25, " in run(SOLVE).err
    assert np.load("x.npy").shape == (M + 1, 3)


def test_a_falling_first_atom_is_data_even_if_it_is_a_sample(run):
    decays = np.exp(-np.arange(N)[:, None] / [1, 3, 9])
    pd.DataFrame(decays, columns=["fast", "medium", "slow"]).to_csv("A.csv", index=False)
    pd.DataFrame(decays[:, :2], columns=["one", "two"]).to_csv("b.csv", index=False)
    run(SOLVE)
    np.testing.assert_allclose(np.load("x.npy"), np.eye(3, 2), atol=1e-6)


@pytest.mark.parametrize("waves", [WAVES, WAVES[::-1]])
@pytest.mark.parametrize("as_rows", [False, True])
def test_labels_that_were_rounded_differently(run, waves, as_rows):
    b = np.column_stack([waves.round(), B])
    np.savetxt("A.csv", np.column_stack([waves, A]))
    np.savetxt("b.csv", b.T if as_rows else b)
    check(run, X.T if as_rows else X)


@pytest.mark.parametrize("index", ["waves", "dates"])
def test_measurements_are_paired_by_their_labels(run, index):
    pd.DataFrame(A, INDICES[index]).to_csv("A.csv")
    pd.DataFrame(B, INDICES[index]).iloc[SHUFFLE].to_csv("b.csv")
    check(run, X)


def test_an_index_that_was_shuffled_in_one_file_needs_the_flag(run):
    pd.DataFrame(A).to_csv("A.csv")
    pd.DataFrame(B).iloc[SHUFFLE].to_csv("b.csv")
    by_label, by_position = offered(run)
    check(run, X, by_label)
    pd.DataFrame(B, SHUFFLE).to_csv("b.csv")
    check(run, X, by_position)


def test_time_in_a_alone_may_be_a_regressor(run):
    pd.DataFrame(A, pd.Index(WAVES, name="time_s"), MINERALS).to_csv("A.csv")
    np.savetxt("b.csv", B)
    as_labels, as_data = offered(run)
    check(run, X, as_labels)
    check(run, np.vstack([np.zeros(3), X]), as_data)
    pd.DataFrame(B, pd.Index(WAVES, name="time_s"), list("uvw")).to_csv("b.csv")
    check(run, X)


def test_a_hash_in_a_numbering_without_a_heading(run):
    np.savetxt("A.csv", A)
    pd.DataFrame(B.T, [1, "#2", 3]).to_csv("b.csv", header=False)
    check(run, X.T)


def test_other_wavelengths_get_a_warning(run):
    pd.DataFrame(A, WAVES).to_csv("A.csv")
    pd.DataFrame(B, WAVES + 100).to_csv("b.csv")
    assert "paired by position" in run(SOLVE).err


def test_settings_that_pandas_saved(run):
    pd.DataFrame(A, columns=MINERALS).to_csv("A.csv")
    np.savetxt("b.csv", B)
    groups, weights = np.arange(M) // 2, pd.Series(np.linspace(1, 2, M), MINERALS)
    pd.Series(groups).to_csv("g.csv", index=False)
    weights.to_csv("w.csv")
    flags = "--groups g.csv --weights w.csv --lam 0.1"
    check(
        run,
        ts.solve(A, B.T, groups=groups, weights=weights.values.copy(), lam=0.1).x.T.numpy(),
        flags,
    )
    weights[::-1].to_csv("w.csv")
    assert "in another order" in run(f"{SOLVE} --force {flags}", 2).err


def test_a_point_before_three_digits_beside_decimal_commas_needs_the_flag(run):
    matrix = (abs(WHOLE) + 1) / 2
    b = (matrix @ X * 1002).astype(int)
    pd.DataFrame(matrix).to_csv("A.csv", index=False, header=False, **STYLES["tabs"])
    grouped = pd.DataFrame(b).map("{:,}".format).replace(",", ".", regex=True)
    grouped.to_csv("b.csv", sep="\t", index=False, header=False)
    point, comma = offered(run)
    check(run, X * 1002, comma)
    check(run, X * 1.002, point)


def test_another_file_confirms_a_decimal_comma(run):
    matrix = (abs(WHOLE) + 1) / 2
    style = {"index": False, "header": False, **STYLES["tabs"]}
    pd.DataFrame(matrix @ X).to_csv("b.csv", float_format="%.3f", **style)
    np.save("A.npy", matrix)
    assert offered(run, "A.npy b.csv -o x.npy") == ["--decimal point", "--decimal comma"]
    pd.DataFrame(matrix).to_csv("A.csv", **style)
    check(run, X)
