"""Tables of numbers as spreadsheets, MATLAB, NumPy, pandas and R save them.

The `csv` module splits the cells. Unlike pandas, it tells a line that was cut short from one that
ends in empty cells, and gives each its line number.
"""

import codecs
import csv
import re
from pathlib import Path

from torch_scsa._files._body import find_body
from torch_scsa._files._cells import DATE, Rows, is_word, number
from torch_scsa._files._numbers import as_table
from torch_scsa._files._table import AmbiguousMark, Table

_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# A spreadsheet's errors, such as #DIV/0!, start as comments do. So may a name after a tab.
_COMMENT = re.compile(r"(?: *|\s*(?=. ))(%|#(?![A-Z/0]+[!?]|N/A))")
_ONLY_NUMBERS = re.compile(r"(?:[\W\deij]|na|n|inf)*", re.IGNORECASE)
# No program writes the whole numbers -0 or 05.
_NOT_TWO_NUMBERS = re.compile(r"^\s*[−-]0,|,0\d|^[^,]*$")
# So many characters of a line show how it is written.
_ENOUGH = 200
_ENDS_IN_NUMBER = re.compile(r"[,;\t| ][+−-]?\d[\d.,eE+-]*\W*$")


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Code pages differ only in the names, and this is the commonest.
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise ValueError(f"{path} is not text; save it as .csv, .npy, .npz or .mat")
    # DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _telling(lines: dict[int, str], comments: dict[int, str]) -> list[str]:
    """The lines that show the delimiter. Titles and headings have punctuation of their own."""
    filled = [line for line in lines.values() if re.search(r"\d", line)]
    plain = [line for line in filled if _ONLY_NUMBERS.fullmatch(line[:_ENOUGH])]
    if len(plain) > 1 or (plain and plain == filled[-1:]):
        return plain
    # The rows have labels, which may all begin as comments do.
    rows = [line for line in comments.values() if re.match(r"\W(\S| \d)", line)] + filled[-1:]
    return plain + ([line for line in rows if _ENDS_IN_NUMBER.search(line)] or filled)[-1:]


def _delimiter(
    lines: dict[int, str], comments: dict[int, str], path: Path, decimal: str | None
) -> str:
    """What separates the cells. A space stands for any run of white space."""
    plain = _telling(lines, comments)
    # A comma after a quoted cell is no decimal mark.
    text = re.sub(r'"[^"\n]*"(,?)', lambda found: "name," if found[1] else "0", "\n".join(plain))
    text = "\n".join(
        line[:_ENOUGH].rstrip(",") if line[_ENOUGH:] else line for line in text.split("\n")
    )
    # The space between a date and a time of day separates nothing.
    text = re.sub(rf"{DATE.pattern}(?![\w.])", "date", text)
    for mark in ";\t|":
        if mark in text and not (mark == "\t" and re.search(r",\t|\t,", text)):
            return mark
    if "," not in text:
        # One column may have quotes, and spaces within its numbers.
        return " " if re.search(r"[\d)ij] +[+−-]?[\d(.NnIi]|\w +[+−-]?\d", text) else "\t"
    if re.search(r"(\d|date) +[+−-]?\d", text) and not re.search(r"\D,|,\D|,\d+,|\.", text):
        return " "
    cells = text.split("\n")
    # pandas leaves the cell above its index blank.
    if decimal == "." or text.startswith(","):
        return ","
    if any(number(cell, ",") is None or " " in cell.strip() for cell in cells):
        return ","
    if decimal == "," or path.suffix.lower() == ".tsv" or any(map(_NOT_TWO_NUMBERS.search, cells)):
        return ";"
    if any(is_word(line) and line.count(",") == 1 for line in lines.values()):
        return ","
    raise AmbiguousMark(
        f"{plain[0].strip()!r} in {path} may be two numbers or one with a decimal comma; "
        "add the first line 'sep=,' for two or 'sep=;' for one",
        ",",
    )


def _cells(lines: dict[int, str], mark: str, path: Path) -> Rows:
    numbers = list(lines)
    texts = (line.strip() if mark == " " else line for line in lines.values())
    reader = csv.reader(texts, delimiter=mark, skipinitialspace=True)
    rows = {}
    try:
        for cells in reader:
            rows[numbers[reader.line_num - 1]] = cells
    except csv.Error as error:
        raise ValueError(f"line {numbers[reader.line_num - 1]} of {path}: {error}") from None
    return rows


def read_text(path: Path, decimal: str | None) -> Table:
    """The table in a text file, with its empty rows and columns."""
    text = _decode(path).replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n")
    lines = dict(enumerate(text.split("\n"), 1))
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[1], re.IGNORECASE):
        del lines[1]
    comments = {k: lines.pop(k) for k, line in list(lines.items()) if _COMMENT.match(line)}
    mark = declared[1] if declared else _delimiter(lines, comments, path, decimal)
    # Each comment is split alone, since it may open a quote that it never closes.
    marked = {k: _cells({k: line}, mark, path)[k] for k, line in comments.items()}
    return as_table(find_body(_cells(lines, mark, path), marked), str(path), mark, decimal)
