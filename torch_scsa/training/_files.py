"""The arrays in files, as tensors."""

import os
from dataclasses import replace

from torch import Tensor

from torch_scsa import _files as files
from torch_scsa._base.tensors import as_tensor, working_dtype


def working(values: files.Array) -> Tensor:
    """The values in float32 or better."""
    tensor = as_tensor(values, "the file")
    return tensor.to(working_dtype(tensor.dtype))


def read_array(path: str | os.PathLike[str]) -> Tensor:
    """The numbers in a file, in float32 or better."""
    return working(files.read_array(path))


def read_matrix(path: str | os.PathLike[str]) -> Tensor:
    """A, dense and in float32 or better."""
    A = files.read_matrix(path).values
    return working(A.toarray() if hasattr(A, "toarray") else A)


def read_samples(
    path: str | os.PathLike[str], A: Tensor, axis: int, layout: str | None, if_both: str | None
) -> files.Samples:
    """A file's samples, whose `rows` are `(count, A.shape[axis])` in the precision of A."""
    table = files.open_table(path)
    if table.values.ndim > 2 or 0 in table.values.shape:
        raise ValueError(
            f"{path} has shape {table.values.shape} but A has shape {tuple(A.shape)}; "
            f"save one or more samples as (count, {A.shape[axis]})"
        )
    samples = files.as_samples(table, tuple(A.shape), axis, layout, if_both)
    rows, dtype = working(samples.rows[:]), working_dtype(A.dtype)
    rows = rows.to(dtype.to_complex() if rows.is_complex() else dtype.to_real())
    return replace(samples, rows=rows)


def describe_bad_rows(rows: Tensor, path: str | os.PathLike[str]) -> str | None:
    """A sentence on the samples that hold NaN or inf, if there are any."""
    bad = (~rows.isfinite()).any(-1).nonzero()
    if len(bad) == 0:
        return None
    return f"{path} holds NaN or inf in {len(bad)} of its rows, first in row {int(bad[0])}"
