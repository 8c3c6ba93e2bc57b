"""One sheet of an `.xlsx` workbook, through openpyxl."""

import datetime
import itertools
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

from torch_scsa._files._body import find_body
from torch_scsa._files._cells import Rows, Stored, is_blank
from torch_scsa._files._numbers import as_table
from torch_scsa._files._table import Table, need

# Stands for a formula whose result the file lacks. It reads as an error, never as an empty cell.
_NOT_CALCULATED = "#FORMULA!"


def _text(result: Any, formula: Any) -> str:
    if (value := result.value) is None:
        # A formula that gave an empty text has the type "str".
        return _NOT_CALCULATED if formula.data_type == "f" and result.data_type != "str" else ""
    if isinstance(value, int | float):
        # Adding 0 turns TRUE into 1.
        return Stored(value + 0)
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return str(value)


def _rows(results: Any, formulas: Any) -> Rows:
    """The cells of a sheet, which openpyxl shows either with results or with formulas."""
    for sheet in (results, formulas):
        # Some programs record a wrong size, and the cells beyond it would be lost.
        sheet.reset_dimensions()
    pairs = zip(results.iter_rows(), formulas.iter_rows(), strict=True)
    rows = [list(map(_text, *pair)) for pair in pairs]
    columns = list(itertools.zip_longest(*rows, fillvalue=""))
    width = max((k for k, cells in enumerate(columns, 1) if not is_blank(list(cells))), default=0)
    return {
        line: [] if is_blank(cells) else (cells + [""] * width)[:width]
        for line, cells in enumerate(rows, 1)
    }


def _sheets(path: Path, key: str | None) -> tuple[list[str], dict[str, Rows]]:
    """The names of all sheets, and the cells of the one named or of all that are shown."""
    load = need("openpyxl", f"reading {path}").load_workbook
    try:
        with (
            warnings.catch_warnings(),
            closing(load(path, read_only=True, data_only=True)) as results,
            closing(load(path, read_only=True)) as formulas,
        ):
            # openpyxl warns of styles and extensions that it would not save again.
            warnings.simplefilter("ignore")
            sheets = results.worksheets
            wanted = [s for s in sheets if (s.title == key if key else s.sheet_state == "visible")]
            cells = {sheet.title: _rows(sheet, formulas[sheet.title]) for sheet in wanted}
            return [sheet.title for sheet in sheets], cells
    except MemoryError:
        raise
    except Exception as error:
        # On a damaged file the library raises errors of a dozen types.
        raise ValueError(f"{path} is not a whole .xlsx workbook ({error})") from error


def read_xlsx(path: Path, key: str | None, decimal: str | None) -> Table:
    """The table on the sheet `key`, or on the only sheet that is not empty."""
    titles, sheets = _sheets(path, key)
    filled = [rows for rows in sheets.values() if any(rows.values())]
    if len(filled) > 1 or not sheets:
        problem = "has several sheets" if key is None else f"has no sheet named {key!r}"
        raise ValueError(f"{path} {problem}; write {path}:SHEET with one of {', '.join(titles)}")
    name, rows = f"{path}:{key}" if key else str(path), next(iter(filled), {})
    for line, cells in rows.items():
        if _NOT_CALCULATED in cells:
            raise ValueError(
                f"line {line}, column {cells.index(_NOT_CALCULATED) + 1} of {name} holds a formula "
                "without its result; open the workbook in a spreadsheet and save it"
            )
    return as_table(find_body(rows, {}), name, "", decimal)
