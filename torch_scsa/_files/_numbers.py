"""Turning the cells of a table into numbers, by the decimal mark that they show."""

import math
import re

import numpy as np

from torch_scsa._files._body import Body
from torch_scsa._files._cells import Rows, Stored, is_blank, is_empty, number
from torch_scsa._files._table import AmbiguousMark, Array, Table

# Programs choose the delimiter so that it differs from their decimal mark.
_GOES_WITH = {",": ".", ";": ","}


def _rectangle(rows: Rows, name: str) -> Rows:
    """Rows of one length. Blank lines at either end go; one that has delimiters or quotes stays."""
    filled = {line: cells for line, cells in rows.items() if not is_blank(cells)}
    if not filled:
        raise ValueError(f"{name} holds no numbers")
    short, width = min((len(cells), line) for line, cells in filled.items())[::-1]
    for line, cells in filled.items():
        if not is_blank(cells[width:]):
            raise ValueError(
                f"line {short} of {name} has {width} cells, but line {line} has {len(cells)}"
            )
    written = [line for line, cells in rows.items() if cells]
    return {
        line: (cells + [""] * width)[:width]
        for line, cells in rows.items()
        if written[0] <= line <= written[-1]
    }


class _NotANumber(Exception):
    """Its arguments are the line, the index in the row and the text of the cell."""


def _convert(rows: Rows, decimal: str) -> Array:
    def convert(line: int, cells: list[str]) -> Array:
        if not re.search("[_,]" if decimal == "." else "[_.]", "".join(cells)):
            try:
                return np.array([float(cell.replace(",", ".")) for cell in cells])
            except ValueError:
                pass
        values = [math.nan if is_empty(cell) else number(cell, decimal) for cell in cells]
        if None in values:
            raise _NotANumber(line, values.index(None), cells[values.index(None)])
        return np.array(values)

    return np.stack([convert(line, cells) for line, cells in rows.items()])


def _readings(rows: Rows, name: str, labelled: int) -> dict[str, Array]:
    """The numbers, by each decimal mark that suits every cell."""
    found, failures = {}, []
    for mark in ".,":
        try:
            found[mark] = _convert(rows, mark)
        except _NotANumber as failure:
            failures.append(failure.args)
    if not found:
        line, index, cell = max(failures)
        column = index + labelled + 1
        raise ValueError(f"line {line}, column {column} of {name} holds {cell!r}, not a number")
    return found


def either_mark(place: str, mark: str, reason: str = "") -> AmbiguousMark:
    """The error for a cell such as 3.003."""
    return AmbiguousMark(
        f"{place} may have a decimal or a thousands mark{reason}; "
        "save the file with more decimals, or without thousands marks",
        mark,
    )


def _with_values(rows: Rows, name: str, labelled: int, delimiter: str, stated: str | None) -> Table:
    found = _readings(rows, name, labelled)
    if len(found) == 1:
        ((mark, values),) = found.items()
        return Table(name, values, decimal=mark)
    if np.array_equal(found["."], found[","], equal_nan=True):
        return Table(name, found["."])
    # Every mark is followed by three digits.
    written = ((k, c) for k, cells in rows.items() for c in cells if not isinstance(c, Stored))
    line, cell = next((k, c) for k, c in written if re.search("[.,]", c))
    mark, place = "." if "." in cell else ",", f"{cell!r} in line {line} of {name}"
    if stated:
        return Table(name, found[stated])
    if _GOES_WITH.get(delimiter) == mark:
        return Table(name, found[mark], decimal=mark)
    if mark == "." and delimiter not in _GOES_WITH:
        return Table(name, found[mark], assumed=place)
    raise either_mark(place, mark)


def as_table(body: Body, name: str, delimiter: str, decimal: str | None) -> Table:
    """The numbers of a body. `decimal` is the mark to take if the cells allow both."""
    start = body.labelled
    rows = _rectangle({line: cells[start:] for line, cells in body.rows.items()}, name)
    table = _with_values(rows, name, start, delimiter, decimal)
    width = table.values.shape[1]
    table.cells = np.array(list(rows.values()), object)
    table.empty = np.isnan(table.values)
    table.empty[table.empty] = [is_empty(cell) for cell in table.cells[table.empty]]
    table.origin = np.array(list(rows)), np.arange(width) + start + 1
    down = [" ".join(cell.strip() for cell in body.rows[line][:start]).strip() for line in rows]
    across = [cell.strip() for cell in (body.heading + [""] * width)[start : start + width]]
    table.labels = down if start else None, across if body.heading else None
    columns = "column 1" if start == 1 else f"columns 1 to {start}"
    table.notes = body.notes + [f"skipped the labels in {columns}"] * bool(start)
    return table
