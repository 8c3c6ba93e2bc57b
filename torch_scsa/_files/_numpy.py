"""`.npy` files, read a part at a time, and `.npz` archives."""

import math
import tokenize
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from torch_scsa._files._table import Array, choose, need

# What `scipy.sparse.save_npz` writes in every format.
_SPARSE_KEYS = {"format", "shape", "data"}


@dataclass(frozen=True)
class NpyFile:
    """An array on the disk. Unlike a memory map, it takes no room for what has been read."""

    path: Path
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    offset: int

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def T(self) -> "NpyFile":
        return replace(self, shape=self.shape[::-1], fortran=not self.fortran)

    def whole(self) -> Array:
        flat = np.fromfile(self.path, self.dtype, math.prod(self.shape), offset=self.offset)
        return flat.reshape(self.shape, order="F" if self.fortran else "C")

    def __getitem__(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.shape[0])
        count, width = stop - start, math.prod(self.shape[1:])
        if self.fortran:
            runs = [(start + k * self.shape[0], count) for k in range(width)]
        else:
            runs = [(start * width, count * width)]
        data = bytearray()
        with self.path.open("rb") as file:
            for first, length in runs:
                file.seek(self.offset + first * self.dtype.itemsize)
                data += file.read(length * self.dtype.itemsize)
        flat = np.frombuffer(data, self.dtype)
        return flat.reshape((count, *self.shape[1:]), order="F" if self.fortran else "C")

    def vectors(self, numbers: Array) -> Array:
        """Some of the vectors along the last axis, counted in C order: `(len(numbers), width)`."""
        if self.fortran:
            # Each entry is far from the next, and a map is quicker than a read for each.
            mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, "F")
            return np.asarray(mapped[np.unravel_index(numbers, self.shape[:-1])])
        size, data = self.shape[-1] * self.dtype.itemsize, bytearray()
        with self.path.open("rb") as file:
            for number in numbers.tolist():
                file.seek(self.offset + number * size)
                data += file.read(size)
        return np.frombuffer(data, self.dtype).reshape(len(numbers), self.shape[-1])


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    if np.lib.format.read_magic(file) == (1, 0):
        return np.lib.format.read_array_header_1_0(file)
    return np.lib.format.read_array_header_2_0(file)


def open_npy(path: Path) -> NpyFile:
    """The array in a `.npy` file, checked but not read."""
    refusal = f"{path} is not a whole .npy file of numbers; write one with numpy.save"
    with path.open("rb") as file:
        try:
            array = NpyFile(path, *_header(file), file.tell())
        except (ValueError, tokenize.TokenError) as error:
            raise ValueError(refusal) from error
    end = array.offset + math.prod(array.shape) * array.dtype.itemsize
    if array.dtype.kind not in "biufc" or path.stat().st_size < end:
        raise ValueError(refusal)
    return array


def read_npz(path: Path, key: str | None) -> Any:
    """One array of a `.npz` archive, or the sparse matrix that SciPy saved as one."""
    try:
        with zipfile.ZipFile(path) as archive:
            headers = {}
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as file:
                        headers[member.removesuffix(".npy")] = _header(file)
            if key is None and headers.keys() >= _SPARSE_KEYS:
                return need("scipy.sparse", f"the sparse matrix in {path}").load_npz(path)
            shapes = {k: shape for k, (shape, _, kind) in headers.items() if kind.kind in "biufc"}
            with archive.open(f"{choose(str(path), key, shapes)}.npy") as file:
                return np.lib.format.read_array(file, allow_pickle=False)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"{path} is not a whole .npz file ({error})") from error
