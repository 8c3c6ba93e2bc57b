"""Finding out whether the samples in a file are its rows or its columns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_scsa._files._labels import Doubts, settle, warn_of_scales
from torch_scsa._files._numpy import NpyFile
from torch_scsa._files._table import Ambiguous, Array, Names, Table


@dataclass(frozen=True)
class Samples:
    """A file's samples as rows, `(count, ..., width)`.

    Attributes:
        rows: An array, or an `NpyFile`. Slicing either gives an array.
        empty: Which of its cells are empty, or None if none is.
        as_columns: Whether the file holds the transpose.
        single: Whether the file holds one vector, `(width,)`.
        notes: What was left out of the file.
        names: The samples' names, where the file has them.
        labels: Those of the entries of a sample.
    """

    rows: Any
    empty: Array | None
    as_columns: bool
    single: bool
    notes: list[str]
    names: Names = None
    labels: Names = None


def _measurements(blank: Array, width: int) -> Array | None:
    """Which lines make a sample of `width`, where a blank one may be spacing or a missing value."""
    inside = np.maximum.accumulate(~blank) & np.maximum.accumulate(~blank[::-1])[::-1]
    # The last choice allows for a delimiter at the end of every line.
    choices = ~blank, np.ones_like(blank), inside, ~blank | (np.arange(len(blank)) < len(blank) - 1)
    return next((keep for keep in choices if keep.sum() == width), None)


def _as_laid_out(table: Table, width: int, as_columns: bool) -> Samples | None:
    """The samples, if this layout gives them `width` entries."""
    notes = list(table.notes)
    if table.empty is not None:
        blank: Any = (table.empty.T if as_columns else table.empty).all
        kept, filled = _measurements(blank(0), width), ~blank(1)
        if kept is None:
            return None
        if gaps := int((~np.trim_zeros(filled)).sum()):
            notes.append(f"skipped {gaps} empty {'columns' if as_columns else 'rows'}")
        table = table.keep(*((kept, filled) if as_columns else (filled, kept)))
    rows, empty = table.values, table.empty
    if as_columns:
        rows, empty = rows.T, None if empty is None else empty.T
    if rows.shape[-1] != width or 0 in rows.shape:
        return None
    names, labels = table.labels[::-1] if as_columns else table.labels
    return Samples(rows, empty if np.any(empty) else None, as_columns, False, notes, names, labels)


def has_samples(table: Table, width: int, layout: str | None) -> bool:
    """Whether the table could hold samples of `width` entries."""
    if table.cells is None:
        shape = table.values.shape
        return width in (shape[-1:] if len(shape) != 2 else shape)
    ways = [layout] if layout else ["rows", "columns"]
    return any(_as_laid_out(table, width, way == "columns") for way in ways)


def as_samples(
    table: Table,
    A_shape: tuple[int, ...],
    axis: int,
    layout: str | None,
    if_both: str | None = None,
) -> Samples:
    """The samples of length `A_shape[axis]`.

    `layout` is `"rows"`, `"columns"`, or None for whichever fits. `if_both` is the layout to take
    where both fit; without it that is an error.
    """
    if hasattr(table.values, "toarray"):
        table.values = table.values.toarray()
    shape, width = tuple(table.values.shape), A_shape[axis]
    if shape == (width,):
        vector = table.values.whole() if isinstance(table.values, NpyFile) else table.values
        return Samples(vector[None], None, False, True, table.notes)
    ways = ("rows", "columns") if len(shape) == 2 else ("rows",) if len(shape) > 2 else ()
    tried = {way: _as_laid_out(table, width, way == "columns") for way in ways}
    fitting = {way: samples for way, samples in tried.items() if samples is not None}
    if len(fitting) == 2 and layout is None:
        layout = "rows" if shape == (1, 1) else if_both
        if layout is None:
            raise ValueError(
                f"both the rows and the columns of {table.name} have {width} entries, as A needs; "
                "say which are the samples with --samples rows or --samples columns"
            )
    if layout in fitting or (layout is None and fitting):
        return fitting[layout or next(iter(fitting))]
    remedy = f"each sample must have {width} entries"
    if fitting:
        remedy = f"its samples can only be {next(iter(fitting))}, not {layout}"
    elif A_shape[-1 if axis == -2 else -2] in shape:
        remedy += ", or A must be transposed"
    if table.notes:
        remedy += f" ({'; '.join(table.notes)})"
    problem = f"{table.name} has shape {shape} but A has shape {A_shape}; {remedy}"
    if table.cells is not None and not fitting and width + 1 in shape:
        side = "row" if shape[0] == width + 1 else "column"
        raise Ambiguous(problem, f"--labels-in {table.name} {side} if its first {side} is labels")
    raise ValueError(problem)


def find_samples(
    doubts: Doubts, A_shape: tuple[int, ...], axis: int, layout: str | None, if_both: str | None
) -> Samples:
    """`as_samples` of a table that may have labels, where A has none to compare them with."""
    doubts.doubt_ramps()
    (table,) = settle([doubts], lambda table: has_samples(table, A_shape[axis], layout))
    samples = as_samples(table, A_shape, axis, layout, if_both)
    warn_of_scales(doubts, table, int(not samples.as_columns))
    return samples
