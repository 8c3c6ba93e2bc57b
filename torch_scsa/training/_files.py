"""The arrays in files, as tensors."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor

from torch_scsa import _files as files
from torch_scsa._base.layout import Shape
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
    source: str | os.PathLike[str] | files.Doubts,
    shapes: tuple[Shape, Shape],
    dtype: torch.dtype,
    axis: int,
    layout: str | None,
    if_both: str | None,
) -> files.Samples:
    """A file's samples, in the precision of `dtype`. `shapes` are those of b and of x.

    The `rows` are `(count, *shapes[axis])`. In the file a sample may also be flattened by rows.
    """
    doubts = source if isinstance(source, files.Doubts) else files.Doubts(files.open_table(source))
    shape, size = shapes[axis], tuple(map(math.prod, shapes))
    # A table may be one image.
    (table,) = files.settle([doubts], lambda table: table.values.shape == shape)
    found = tuple(table.values.shape)
    if len(shape) > 1 and shape in (found, found[1:]) and 0 not in found:
        values = table.values.toarray() if hasattr(table.values, "toarray") else table.values[:]
        empty = None if table.empty is None else table.empty.reshape(-1, size[axis])
        samples = files.Samples(values, empty, False, False, table.notes)
    elif len(found) > 2 or 0 in found:
        raise ValueError(
            f"{table.name} has shape {found} but A has shape {size}; save one or more samples as "
            f"(count, {', '.join(map(str, shape))})"
        )
    else:
        samples = files.find_samples(doubts, size, axis, layout, if_both)
    rows = working(samples.rows[:]).reshape(-1, *shape)
    rows = rows.to(dtype.to_complex() if rows.is_complex() else dtype.to_real())
    return replace(samples, rows=rows)


@contextmanager
def suggesting_flags() -> Iterator[None]:
    """Add the flag of `predict` that settles an ambiguous file of measurements."""
    try:
        yield
    except files.Ambiguous as error:
        # Here the flag concerns one file, and so does not name it.
        flags = re.sub(r"--labels-in .*? (\w+ if it)", r"--labels_in \1", error.flags)
        raise ValueError(f"{error}, or pass {flags}") from None


def describe_bad_rows(rows: Tensor, path: str | os.PathLike[str]) -> str | None:
    """A sentence on the samples that hold NaN or inf, if there are any."""
    bad = (~rows.isfinite()).flatten(1).any(-1).nonzero()
    if len(bad) == 0:
        return None
    return f"{path} holds NaN or inf in {len(bad)} of its rows, first in row {int(bad[0])}"
