"""A and b from two tables, with each measurement of b against its row of A."""

import warnings

import numpy as np

from torch_scsa._files._cells import counts
from torch_scsa._files._edges import coincide, is_ordered
from torch_scsa._files._labels import Doubts, compare, label_values, settle, warn_of_scales
from torch_scsa._files._read import as_matrix, is_full
from torch_scsa._files._samples import Samples, as_samples, has_samples
from torch_scsa._files._table import Ambiguous, Array, Names, Table


def reordering(names: Names, wanted: Names) -> Array | None:
    """Where each of `wanted` stands in `names`, if they are the same labels in another order."""
    if not (names and wanted) or len(set(names)) != len(names) or len(names) != len(wanted):
        return None
    ours, theirs = label_values(names), label_values(wanted)
    if ours is None or theirs is None:
        ours, theirs = np.array(names), np.array(wanted)
        same = set(names) == set(wanted)
    else:
        same = coincide(np.sort(ours), np.sort(theirs))
    order = np.argsort(ours)[np.argsort(np.argsort(theirs))]
    return order if same and (order != np.arange(len(order))).any() else None


def _agree(names: list[str], others: list[str]) -> bool:
    ours, theirs = label_values(names), label_values(others)
    return names == others or (ours is not None and theirs is not None and coincide(ours, theirs))


def _are_comparable(names: list[str], others: list[str]) -> bool:
    """Whether two lists of labels are of one kind. A mere count says nothing of what it counts."""
    numbers = label_values(names) is not None and label_values(others) is not None
    return not (counts(names) or counts(others)) and (numbers or bool(set(names) & set(others)))


def _paired(A: Table, b: Samples, b_name: str, by: str | None) -> Table:
    """A with its rows in the order of b's measurements, which the files of settings follow."""
    ours, theirs = A.labels[0], b.labels
    order = reordering(ours, theirs)
    if by == "position" or (order is None and ours and theirs and _agree(ours, theirs)):
        return A
    if not (ours and theirs) or order is None:
        problem = f"{A.name} and {b_name} do not give their measurements the same labels"
        if by == "label":
            raise ValueError(f"{problem}; correct them, or pass --pair-by position")
        if ours and theirs and _are_comparable(ours, theirs):
            warnings.warn(f"{problem}, so they were paired by position", stacklevel=2)
        return A
    # An index that was shuffled in one table may have been made afresh in the other.
    if by is None and (counts(ours) or counts(theirs)):
        raise Ambiguous(
            f"{A.name} and {b_name} number their measurements in different orders; sort them alike",
            "--pair-by label or --pair-by position",
        )
    A = A.keep(order, np.arange(A.values.shape[1]))
    A.notes = [*A.notes, "put its rows in the order of b's labels"]
    return A


def _start_alike(A: Table, b: Samples) -> bool:
    """Whether A's first column only rises or falls, as times do, and is b's first sample."""
    # Any two numbers rise or fall, and a lone sample cannot be a label.
    values = A.values
    if not isinstance(values, np.ndarray) or values.ndim > 2 or len(values) < 3:
        return False
    if b.rows.shape[0] < 2 or (A.labels[0] and b.labels):
        return False
    # An array has no place for labels, so its data may start with those of the other file.
    ours, theirs = label_values(A.labels[0]), label_values(b.labels)
    ours = values[:, 0].real.astype(float) if ours is None else ours
    theirs = b.rows[0:1][0].real.astype(float) if theirs is None else theirs
    return is_ordered(ours) and coincide(ours, theirs)


def read_problem(
    A: Doubts, b: Doubts, layout: str | None, pair_by: str | None
) -> tuple[Table, Samples]:
    """The matrix and the samples. `pair_by` is `"label"`, `"position"` or None."""

    def fit(matrix: Table, table: Table) -> bool:
        shape = matrix.trimmed().values.shape
        return len(shape) > 1 and is_full(matrix) and has_samples(table, shape[-2], layout)

    A.doubt_trend()
    b.doubt_ramps()
    compare(A, b)
    matrix, table = settle([A, b], fit)
    matrix = as_matrix(matrix)
    samples = as_samples(table, matrix.values.shape, -2, layout)
    if not (A.stated or b.stated) and _start_alike(matrix, samples):
        warnings.warn(
            f"{matrix.name} and {table.name} start with the same ordered numbers, which were read "
            "as data; if they are times or wavelengths, remove them from both",
            stacklevel=2,
        )
    else:
        warn_of_scales(A, matrix, 0)
        warn_of_scales(b, table, int(not samples.as_columns))
    return _paired(matrix, samples, table.name, pair_by), samples
