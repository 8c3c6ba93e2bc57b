"""Choosing the reader for a file."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torch_scsa._files._matlab import read_mat
from torch_scsa._files._numpy import NpyFile, open_npy, read_npz
from torch_scsa._files._paths import local_path
from torch_scsa._files._table import Array, Table
from torch_scsa._files._text import read_text

_ARCHIVES = {".npz": read_npz, ".mat": read_mat}
_TEXT = (".csv", ".tsv", ".txt", ".dat")


def split_key(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """`FILE:KEY` as its two parts. The colon may also belong to the name of the file."""
    path = local_path(source)
    file, _, key = os.fspath(path).rpartition(":")
    if not path.exists() and Path(file).suffix.lower() in (*_ARCHIVES, *_TEXT, ".npy"):
        return Path(file), key or None
    return path, None


def open_table(source: str | os.PathLike[str], decimal: str | None = None) -> Table:
    """The numbers in `FILE` or `FILE:KEY`. Those of a `.npy` file stay on the disk."""
    path, key = split_key(source)
    suffix, name = path.suffix.lower(), os.fspath(source)
    with path.open("rb") as file:
        is_npy = file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX
    if suffix in _ARCHIVES and not is_npy:
        return Table(name, _ARCHIVES[suffix](path, key))
    if key is not None:
        raise ValueError(f"{path} holds one array, without a name; leave out ':{key}'")
    if is_npy or suffix == ".npy":
        return Table(name, open_npy(path))
    if suffix in _TEXT:
        return read_text(path, decimal)
    known = ", ".join([".npy", *_ARCHIVES, *_TEXT])
    raise ValueError(f"{path} is of an unknown format; save it as one of {known}")


def keep_cells(table: Table, rows: Any, columns: Any) -> Table:
    """A table of text with only these rows and columns."""
    assert table.empty is not None
    assert table.origin is not None
    cells, origin = np.ix_(rows, columns), (table.origin[0][rows], table.origin[1][columns])
    return replace(table, values=table.values[cells], empty=table.empty[cells], origin=origin)


def _filled(source: str | os.PathLike[str], decimal: str | None) -> Table:
    """The table in memory, without its empty rows and columns. Any other empty cell is an error."""
    table = open_table(source, decimal)
    if isinstance(table.values, NpyFile):
        table.values = table.values.whole()
    if table.empty is not None:
        table = keep_cells(table, ~np.all(table.empty, axis=1), ~np.all(table.empty, axis=0))
    if table.empty is not None and table.empty.any():
        place = table.place(tuple(np.argwhere(table.empty)[0]))
        raise ValueError(f"{table.name} has an empty cell at {place}; fill it in")
    return table


def read_array(source: str | os.PathLike[str], decimal: str | None = None) -> Array:
    """A dense array that has no empty cell."""
    values = _filled(source, decimal).values
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


def read_matrix(source: str | os.PathLike[str], decimal: str | None = None) -> Table:
    """A: dense or sparse, with every entry finite."""
    table = _filled(source, decimal)
    A = table.values
    if A.ndim < 2 or 0 in A.shape:
        raise ValueError(f"{table.name} has shape {A.shape}; A must be a matrix, (n, m)")
    if isinstance(A, np.ndarray):
        bad = np.argwhere(~np.isfinite(A))
    else:
        entries = A.tocoo()
        bad = np.stack([entries.row, entries.col], 1)[~np.isfinite(entries.data)]
    if len(bad):
        raise ValueError(
            f"{table.name} holds NaN or inf at {table.place(tuple(bad[0]))}; A must be finite"
        )
    return table
