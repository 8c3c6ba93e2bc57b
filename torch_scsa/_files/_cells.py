"""What one cell of a table holds: a number, a name or nothing."""

import re
import unicodedata

# How spreadsheets, R and databases write that a cell has no value.
_EMPTY = {"", "na", "n/a", "#n/a", "null", "none"}
_IMAGINARY = re.compile(r"(?<=[\d.])[iIJ](?=\)?$)")
# For each decimal mark, the whole part of a number that has marks between its thousands.
_GROUPED = {
    mark: re.compile(rf"^[+-]?[1-9]\d{{0,2}}([{others} '’])\d{{3}}(\1\d{{3}})*(?=[{mark}]|$)")
    for mark, others in ((".", ","), (",", "."))
}
# Dates, times of day and codes such as 12_3. A number has none of these marks between its digits.
DATE = re.compile(
    r"(?<![\d.])(?:\d+(?:[-/_]\d+)+|\d\d?\.\d\d?\.(?:\d{4}|\d\d)(?!\d)"
    r"|\d{4}\.\d\d?\.\d\d?|\d+(?=:\d))"
    r"(?:(?:[ T]\d\d?)?(?::\d\d)+(?:\.\d+)?(?: ?[+-]\d\d:?\d\d\b)?)?"
)

Rows = dict[int, list[str]]
"""The cells of each line, by its number."""


class Stored(str):
    """A number that a workbook stores as a number, so that no decimal mark is in doubt."""


def is_blank(cells: list[str]) -> bool:
    """Whether nothing at all is written in the cells."""
    return not any(cell.strip() for cell in cells)


def is_empty(cell: str) -> bool:
    """Whether the cell holds no value."""
    return cell.strip().lower() in _EMPTY


def number(cell: str, decimal: str) -> float | complex | None:
    """The cell's value with this decimal mark, or None if it is not a number."""
    if isinstance(cell, Stored):
        return float(cell)
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip()
    # Accountants bracket a negative number, and NumPy a complex one.
    text = re.sub(r"^\(([\d.,]+([eE][+-]?\d+)?)\)$", r"-\1", text)
    text = _GROUPED[decimal].sub(lambda found: found[0].replace(found[1], ""), text)
    if "_" in text or (decimal == "," and "." in text):
        return None
    text = text.replace(decimal, ".")
    try:
        return float(text)
    except ValueError:
        text = _IMAGINARY.sub("j", re.sub(r" *([+-]) *", r"\1", text)).replace("+-", "-")
    try:
        # Python would take the heading "j" for a number.
        return complex(text) if re.search(r"[\d.]j", text) else None
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(number(cell, mark) is not None for mark in ".,")


def is_word(cell: str) -> bool:
    """Whether the cell is a name or a date, and not a number, a mistyped number or nothing."""
    is_error = re.fullmatch(r"\s*#[A-Z/0]+[!?]\s*", cell)
    is_name = re.search(r"[^\W\d_eE]|^\s*[eE#%@=]", cell) or DATE.fullmatch(cell.strip())
    return bool(is_name) and not (is_error or is_empty(cell) or is_number(cell))


def are_whole(cells: list[str]) -> bool:
    """Whether the cells are all written as whole numbers, as 3 is and 3.0 is not."""
    return all(cell.strip().lstrip("-").isdecimal() for cell in cells)


def counts(cells: list[str], starts: tuple[int, ...] = (0, 1)) -> bool:
    """Whether the cells number their rows or columns, as pandas does from 0 and R from 1."""
    texts = [cell.strip() for cell in cells]
    return any(texts == [str(k + first) for k in range(len(texts))] for first in starts)
