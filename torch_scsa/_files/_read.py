"""Choosing the reader for a file, and reading the files of one command alike."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from torch_scsa._files._excel import read_xlsx
from torch_scsa._files._labels import Doubts, settle, warn_of_scales
from torch_scsa._files._matlab import read_mat
from torch_scsa._files._numbers import either_mark
from torch_scsa._files._numpy import NpyFile, open_npy, read_npz
from torch_scsa._files._paths import local_path
from torch_scsa._files._table import AmbiguousMark, Array, Table
from torch_scsa._files._text import read_text

_ARCHIVES = {".npz": read_npz, ".mat": read_mat}
_TEXT = (".csv", ".tsv", ".txt", ".dat")
_KNOWN = (".npy", *_ARCHIVES, ".xlsx", *_TEXT)
MARKS = {"point": ".", "comma": ","}


def split_key(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """`FILE:KEY` as its two parts. The colon may also belong to the name of the file."""
    path = local_path(source)
    file, _, key = os.fspath(path).rpartition(":")
    if not path.exists() and Path(file).suffix.lower() in _KNOWN:
        return Path(file), key or None
    return path, None


def open_table(source: str | os.PathLike[str], decimal: str | None = None) -> Table:
    """The numbers in `FILE` or `FILE:KEY`. Those of a `.npy` file stay on the disk.

    Labels that are numbers are still among them. `decimal` is the mark to take where both would do.
    """
    path, key = split_key(source)
    suffix, name = path.suffix.lower(), os.fspath(source)
    with path.open("rb") as file:
        is_npy = file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX
    if suffix in _ARCHIVES and not is_npy:
        return Table(name, _ARCHIVES[suffix](path, key))
    if suffix == ".xlsx" and not is_npy:
        return read_xlsx(path, key, decimal)
    if key is not None:
        raise ValueError(f"{path} holds one array, without a name; leave out ':{key}'")
    if is_npy or suffix == ".npy":
        return Table(name, open_npy(path))
    if suffix in _TEXT:
        return read_text(path, decimal)
    raise ValueError(f"{path} is of an unknown format; save it as one of {', '.join(_KNOWN)}")


def open_tables(
    sources: Iterable[str], decimal: str | None, beside: Iterable[str] = ()
) -> dict[str, Table]:
    """The files of one command. One that does not show its decimal mark may rely on the others.

    They can confirm that a mark is decimal, but never make it a thousands mark: the files may come
    from different programs, and the numbers would be wrong by a factor of 1,000. The files `beside`
    are read only for their marks, and only if they are needed and can be.
    """
    tables, unsure = {}, {}
    for source in dict.fromkeys(sources):
        try:
            tables[source] = open_table(source, decimal)
        except AmbiguousMark as error:
            unsure[source] = error
    witnesses = list(tables.values())
    for source in beside if unsure or any(table.assumed for table in witnesses) else ():
        with suppress(OSError, ValueError):
            witnesses.append(open_table(source))
    shown = {table.decimal: table.name for table in witnesses if table.decimal}
    for source, doubt in unsure.items():
        if set(shown) != {doubt.mark}:
            raise doubt
        tables[source] = open_table(source, doubt.mark)
    for table in tables.values():
        if table.assumed and "," in shown:
            raise either_mark(table.assumed, ".", f", since {shown[',']} has decimal commas")
    return tables


def is_full(table: Table) -> bool:
    """Whether the only empty cells are those of empty rows and columns."""
    empty = table.trimmed().empty
    return empty is None or not empty.any()


def filled(table: Table) -> Table:
    """The table in memory, without its empty rows and columns. Any other empty cell is an error."""
    table = table.trimmed()
    if isinstance(table.values, NpyFile):
        table.values = table.values.whole()
    if table.empty is not None and table.empty.any():
        place = table.place(tuple(np.argwhere(table.empty)[0]))
        raise ValueError(f"{table.name} has an empty cell at {place}; fill it in")
    return table


def dense(table: Table) -> Array:
    """The values of a table that is in memory."""
    values = table.values
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values)


def unlabelled(
    table: Table,
    stated: str | None = None,
    fits: Callable[[tuple[int, ...]], bool] = lambda shape: True,
) -> Table:
    """The data of a table that may have no empty cell, and whose shape `fits`."""
    doubts = [Doubts(table, stated)]
    return filled(settle(doubts, lambda t: is_full(t) and fits(t.trimmed().values.shape))[0])


def read_array(source: str | os.PathLike[str], decimal: str | None = None) -> Array:
    """A dense array that has no empty cell."""
    return dense(unlabelled(open_table(source, decimal)))


def read_matrix(source: str | os.PathLike[str]) -> Table:
    """A, where there is no b to compare it with."""
    doubts = Doubts(open_table(source))
    doubts.doubt_trend()
    (table,) = settle([doubts], is_full)
    warn_of_scales(doubts, table, 0)
    return as_matrix(table)


def as_matrix(table: Table) -> Table:
    """A: dense or sparse, with every entry finite."""
    table = filled(table)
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
