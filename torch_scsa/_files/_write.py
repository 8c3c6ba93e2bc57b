"""Writing x in the format of its file's extension."""

import itertools
import math
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import numpy as np

from torch_scsa._files._table import Array, need

DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": " "}
FORMATS = (".npy", ".npz", ".mat", *DELIMITERS)
# The most bytes of one variable that MATLAB reads from a v5 file.
_MAT_LIMIT = 2**31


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


def _write_text(file: IO[bytes], table: Array, delimiter: str) -> None:
    # So many digits bring back the same floating-point number.
    digits = 9 if table.real.dtype == np.float32 else 17
    for row in table.tolist():
        # Adding 0 turns -0 into 0. MATLAB and NumPy both read j.
        cells = (f"{value + 0:.{digits}g}" for value in row)
        file.write(f"{delimiter.join(cells)}\n".encode())


def write_samples(
    file: IO[bytes], suffix: str, parts: Iterable[Array], shape: tuple[int, ...], as_columns: bool
) -> None:
    """Write the array of `shape` whose rows come in `parts`, or its transpose.

    Only `.mat`, and text with samples as columns, hold all the parts in memory.
    """
    suffix = suffix.lower()
    if suffix == ".npz":
        with zipfile.ZipFile(file, "w") as zipped, zipped.open("x.npy", "w", force_zip64=True) as x:
            _write_npy(x, parts, shape, as_columns)
    elif suffix == ".mat":
        whole = np.concatenate(list(parts)).reshape(shape)
        savemat = need("scipy.io", "writing .mat").savemat
        savemat(file, {"x": whole.T if as_columns else whole}, oned_as="column")
    elif suffix in DELIMITERS:
        if as_columns or len(shape) == 1:
            parts = [np.concatenate(list(parts)).T]
        for part in parts:
            _write_text(file, part, DELIMITERS[suffix])
    else:
        _write_npy(file, parts, shape, as_columns)
