"""Writing x in the format of its file's extension."""

import codecs
import itertools
import math
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any

import numpy as np

from torch_scsa._files._table import Array, need

DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
FORMATS = (".npy", ".npz", ".mat", *DELIMITERS)
# The most bytes of one variable that MATLAB reads from a v5 file.
_MAT_LIMIT = 2**31

Labels = tuple[list[str], list[str]]
"""The names of the rows of an array, and of its columns."""


def check_fits(path: Path, shape: tuple[int, ...], itemsize: int) -> None:
    """Refuse, before any work is done, an array that the format cannot hold."""
    suffix = path.suffix.lower()
    if suffix in DELIMITERS and len(shape) > 2:
        raise ValueError(f"x has shape {shape}, and {path} can hold only a table; write .npy")
    if suffix == ".mat":
        need("scipy.io", f"writing {path}")
        if math.prod(shape) * itemsize >= _MAT_LIMIT:
            raise ValueError(f"x has shape {shape}, and {path} can hold only 2 GiB; write .npy")


def _write_npy(
    file: IO[bytes], parts: Iterable[Array], shape: tuple[int, ...], as_columns: bool
) -> None:
    parts = iter(parts)
    first = next(parts)
    # The transpose, in Fortran's order, has the same bytes.
    header = {
        "descr": first.dtype.str,
        "fortran_order": as_columns,
        "shape": shape[::-1] if as_columns else shape,
    }
    np.lib.format.write_array_header_1_0(file, header)
    for part in itertools.chain([first], parts):
        file.write(part.tobytes())


def name_cell(name: str, delimiter: str) -> str:
    """A name as one cell, which a spreadsheet shows as text and does not run as a formula."""
    if name.startswith(("=", "+", "-", "@")):
        name = f"'{name}"
    # A spreadsheet may split at another delimiter than ours, and # or % would start a comment.
    if (
        re.search(r'[,;\t\r\n"]|^[#%]', name)
        or delimiter in name
        or (not name and delimiter == " ")
    ):
        return '"' + name.replace('"', '""') + '"'
    return name


def number_cells(values: Array) -> list[str]:
    """A vector's entries, with enough digits to bring back the same floating-point numbers."""
    digits = 9 if values.real.dtype == np.float32 else 17
    # Adding 0 turns -0 into 0. MATLAB and NumPy both read j.
    return [f"{value + 0:.{digits}g}" for value in values.tolist()]


def write_lines(
    file: IO[bytes], lines: Iterable[list[str]], delimiter: str, names: Iterable[str] = ()
) -> None:
    """Lines of cells, among which are these `names`."""
    if not all(name.isascii() for name in names):
        # Without this mark Excel would not take the file for UTF-8.
        file.write(codecs.BOM_UTF8)
    for cells in lines:
        file.write(f"{delimiter.join(cells)}\n".encode())


def _write_text(
    file: IO[bytes], rows: Iterable[Array], delimiter: str, labels: Labels | None
) -> None:
    lines: Iterable[list[str]] = map(number_cells, rows)
    if labels is None:
        write_lines(file, lines, delimiter)
        return
    down, across = labels
    heading = [name_cell(name, delimiter) for name in ("", *across)]
    lines = ([name_cell(name, delimiter), *cells] for name, cells in zip(down, lines, strict=True))
    write_lines(file, itertools.chain([heading], lines), delimiter, down + across)


def write_arrays(file: IO[bytes], suffix: str, arrays: dict[str, Any]) -> None:
    """Named arrays, as `.npz` or `.mat`."""
    if suffix.lower() == ".mat":
        need("scipy.io", "writing .mat").savemat(file, arrays, oned_as="column")
    else:
        np.savez(file, **arrays)


def write_samples(
    file: IO[bytes],
    suffix: str,
    parts: Iterable[Array],
    shape: tuple[int, ...],
    as_columns: bool,
    labels: Labels | None = None,
) -> None:
    """Write the array of `shape` whose rows come in `parts`, or its transpose.

    Only `.mat`, and text with samples as columns, hold all the parts in memory. Only text has
    `labels`, which name the samples and their entries.
    """
    suffix = suffix.lower()
    if suffix == ".npz":
        with zipfile.ZipFile(file, "w") as zipped, zipped.open("x.npy", "w", force_zip64=True) as x:
            _write_npy(x, parts, shape, as_columns)
    elif suffix == ".mat":
        whole = np.concatenate(list(parts)).reshape(shape)
        write_arrays(file, suffix, {"x": whole.T if as_columns else whole})
    elif suffix in DELIMITERS:
        if as_columns or len(shape) == 1:
            parts = [np.concatenate(list(parts)).T]
            labels = labels and labels[::-1]
        _write_text(file, itertools.chain.from_iterable(parts), DELIMITERS[suffix], labels)
    else:
        _write_npy(file, parts, shape, as_columns)
