"""Tables of numbers as spreadsheets, MATLAB, NumPy, pandas and R save them.

The `csv` module splits the cells. Unlike pandas, it tells a line that was cut short from one that
ends in empty cells, and gives each its line number.
"""

import codecs
import csv
import math
import re
from pathlib import Path

import numpy as np

from torch_scsa._files._cells import is_empty, is_number, is_word, number
from torch_scsa._files._table import Array, Table

Rows = dict[int, list[str]]
"""The cells of each line, by its number."""

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# A spreadsheet's errors, such as #DIV/0!, start as comments do.
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")
_ONLY_NUMBERS = re.compile(r"(?:[\W\deij]|na|n|inf)*", re.IGNORECASE)
# No program writes the whole numbers -0 or 05.
_NOT_TWO_NUMBERS = re.compile(r"^\s*[−-]0,|,0\d|^[^,]*$")


class AmbiguousDecimal(ValueError):
    """The file has one meaning with decimal points and another with decimal commas."""


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Code pages differ only in the headings, which are not used.
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError(f"{path} is not text; save it as .csv, .npy, .npz or .mat")
    # DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _delimiter(lines: dict[int, str], path: Path, decimal: str | None) -> str:
    """What separates the cells. A space stands for any run of white space."""
    filled = [line for line in lines.values() if re.search(r"\d", line)]
    # Titles and headings have punctuation of their own.
    plain = [line for line in filled if _ONLY_NUMBERS.fullmatch(line[:200])] or filled[-1:]
    text = re.sub(r'"[^"\n]*"', "0", "\n".join(plain))
    for mark in ";\t|":
        if mark in text and not (mark == "\t" and re.search(r",\t|\t,", text)):
            return mark
    if "," not in text:
        # One column may have quotes, and spaces within its numbers.
        return " " if re.search(r"[\d)ij] +[+−-]?[\d(.NnIi]", text) else "\t"
    if re.search(r"\d +[+−-]?\d", text) and not re.search(r"\D,|,\D|,\d+,|\.", text):
        return " "
    cells = text.split("\n")
    if decimal == "." or any(number(cell, ",") is None or " " in cell.strip() for cell in cells):
        return ","
    if decimal == "," or path.suffix.lower() == ".tsv" or any(map(_NOT_TWO_NUMBERS.search, cells)):
        return ";"
    if any(is_word(line) and line.count(",") == 1 for line in lines.values()):
        return ","
    raise AmbiguousDecimal(
        f"{plain[0].strip()!r} in {path} may be two numbers or one with a decimal comma; "
        "add the first line 'sep=,' for two or 'sep=;' for one"
    )


def _split(path: Path, decimal: str | None) -> tuple[Rows, str]:
    text = _decode(path).replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n")
    lines = {k: line for k, line in enumerate(text.split("\n"), 1) if not _COMMENT.match(line)}
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines.get(1, ""), re.IGNORECASE):
        del lines[1]
    mark = declared[1] if declared else _delimiter(lines, path, decimal)
    numbers = list(lines)
    texts = (line.strip() if mark == " " else line for line in lines.values())
    reader = csv.reader(texts, delimiter=mark, skipinitialspace=True)
    rows = {}
    try:
        for cells in reader:
            rows[numbers[reader.line_num - 1]] = cells
    except csv.Error as error:
        raise ValueError(f"line {numbers[reader.line_num - 1]} of {path}: {error}") from None
    return rows, mark


def _is_blank(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells)


def _is_heading(cells: list[str]) -> bool:
    """Mostly words, so that one typing mistake does not turn a row of numbers into a heading."""
    words = sum(map(is_word, cells))
    return sum(map(is_number, cells)) <= words and (words > 0 or _is_rule(cells))


def _is_rule(cells: list[str]) -> bool:
    return not any(re.search(r"\w", cell) for cell in cells)


def _counts(cells: list[str]) -> bool:
    """Whether the cells number their rows or columns, as pandas and R do."""
    texts = [cell.strip() for cell in cells]
    return any(texts == [str(k + first) for k in range(len(texts))] for first in (0, 1))


def _without_remarks(rows: Rows, notes: list[str]) -> Rows:
    """The rows without a last column that holds words, or that not even a heading uses."""
    numeric = [cells for cells in rows.values() if any(map(is_number, cells))]
    last = max(map(len, numeric), default=0) - 1
    column = [cells[last] for cells in numeric if len(cells) > last]
    if last < 1 or any(map(is_number, column)):
        return rows
    named = [cells for cells in rows.values() if len(cells) > last and is_word(cells[last - 1])]
    if any(map(is_word, column)):
        notes.append(f"skipped the words in column {last + 1}")
    elif not (named and _is_blank([*column, named[-1][last]])):
        return rows
    return {line: cells[:last] for line, cells in rows.items()}


def _body(rows: Rows, notes: list[str]) -> tuple[Rows, int]:
    """The rows below the titles and headings, and how many columns of labels they start with."""
    filled = {line: cells for line, cells in rows.items() if not _is_blank(cells)}
    labelled = [len(cells) > 1 and is_word(cells[0]) for cells in filled.values()]
    # Labels start every line of numbers, but a heading may leave their column blank.
    numeric = (bool(cells[0].strip()) and not _is_heading(cells[1:]) for cells in filled.values())
    first_label = next((k for k, found in enumerate(numeric) if found), 0)
    labels = int(bool(labelled) and all(labelled[first_label:]))
    headings = []
    for line, cells in filled.items():
        if not _is_heading(cells[labels:]):
            break
        headings.append(line)
    data = [cells for line, cells in filled.items() if line not in headings]
    if len(data) > 1:
        first, *rest = data
        indexed = not first[0].strip() and _counts([cells[0] for cells in rest])
        fractions = any(not cell.strip().lstrip("-").isdigit() for cell in rest[0][labels:])
        numbered = len(first) > 2 and fractions and _counts(first[labels:])
        if not headings and (numbered or (indexed and _counts(first[1:]))):
            headings.append(next(iter(filled)))
            data = rest
    if headings and data and len(data[0]) > 1 and _counts([cells[0] for cells in data]):
        last = filled[headings[-1]]
        labels = int(labels or not last[0].strip() or 1 < len(last) == len(data[0]) - 1)
    if headings:
        notes.append(f"skipped the heading, up to line {headings[-1]}")
    if labels:
        notes.append("skipped the labels in column 1")
    start = headings[-1] if headings else 0
    return {line: cells[labels:] for line, cells in rows.items() if line > start}, labels


def _rectangle(rows: Rows, path: Path) -> Rows:
    """Rows of one length. Blank lines at either end go; one that has delimiters or quotes stays."""
    filled = {line: cells for line, cells in rows.items() if not _is_blank(cells)}
    if not filled:
        raise ValueError(f"{path} holds no numbers")
    short, width = min((len(cells), line) for line, cells in filled.items())[::-1]
    for line, cells in filled.items():
        if not _is_blank(cells[width:]):
            raise ValueError(
                f"line {short} of {path} has {width} cells, but line {line} has {len(cells)}"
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


def _values(rows: Rows, path: Path, mark: str, decimal: str | None, labels: int) -> Array:
    """The numbers, by the one decimal mark that suits every cell."""
    found, failures = {}, []
    for choice in decimal or ".,":
        try:
            found[choice] = _convert(rows, choice)
        except _NotANumber as failure:
            failures.append(failure.args)
    if not found:
        line, index, cell = max(failures)
        column = index + labels + 1
        raise ValueError(f"line {line}, column {column} of {path} holds {cell!r}, not a number")
    if len(found) == 1 or np.array_equal(found["."], found[","], equal_nan=True):
        return next(iter(found.values()))
    # Every mark is followed by three digits. A decimal mark is the likelier reading, if it is the
    # one that goes with this delimiter.
    usual = "," if mark == ";" else "."
    line, cell = next((k, c) for k, cells in rows.items() for c in cells if re.search("[.,]", c))
    if usual in cell:
        return found[usual]
    raise AmbiguousDecimal(
        f"{cell!r} in line {line} of {path} may have a decimal or a thousands mark; "
        "save the file with more decimals, or without thousands marks"
    )


def read_text(path: Path, decimal: str | None) -> Table:
    """The table in a text file, with its empty rows and columns."""
    notes: list[str] = []
    rows, mark = _split(path, decimal)
    rows, labels = _body(_without_remarks(rows, notes), notes)
    rows = _rectangle(rows, path)
    values = _values(rows, path, mark, decimal, labels)
    empty, cells = np.isnan(values), list(rows.values())
    for i, j in np.argwhere(empty):
        empty[i, j] = is_empty(cells[i][j])
    origin = np.array(list(rows)), np.arange(values.shape[1]) + labels + 1
    return Table(str(path), values, empty, origin, notes)
