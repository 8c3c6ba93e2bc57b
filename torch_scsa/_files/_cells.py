"""The number in one cell of a text file."""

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


def is_empty(cell: str) -> bool:
    """Whether the cell holds no value."""
    return cell.strip().lower() in _EMPTY


def number(cell: str, decimal: str) -> float | complex | None:
    """The cell's value with this decimal mark, or None if it is not a number."""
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
    """Whether the cell is a name, as opposed to a number, a mistyped number or nothing."""
    is_error = re.fullmatch(r"\s*#[A-Z/0]+[!?]\s*", cell)
    has_letter = re.search(r"[^\W\d_eE]|^\s*[eE]", cell)
    return bool(has_letter) and not (is_error or is_empty(cell) or is_number(cell))
