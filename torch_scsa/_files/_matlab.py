"""`.mat` files: up to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from torch_scsa._files._table import choose, need

_HDF5 = b"\x89HDF"
# MATLAB keeps its own header in the bytes before the HDF5 file begins.
_USER_BLOCK = 512
_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC = {"double", "single", "logical", *_INTEGERS}


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        # On a damaged file the two libraries raise errors of a dozen types.
        raise ValueError(
            f"{path} is not a whole MATLAB file ({error}); save it again with -v7 or -v7.3"
        ) from error


def _variables(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The arrays of numbers in a variable. A struct's are named `struct.field`."""
    dtype = getattr(value, "dtype", np.dtype(object))
    if dtype.names and value.size == 1:
        for field in dtype.names:
            yield from _variables(f"{name}.{field}", value.flat[0][field])
    elif dtype.kind in "biufc":
        yield name, value


def _read_v5(path: Path, key: str | None) -> Any:
    io = need("scipy.io", f"reading {path}")

    def load(names: list[str] | None, mat_dtype: bool = False) -> dict[str, Any]:
        with _parsing(path), path.open("rb") as file:
            contents = io.loadmat(file, variable_names=names, mat_dtype=mat_dtype)
        named = (item for item in contents.items() if not item[0].startswith("__"))
        return dict(found for item in named for found in _variables(*item))

    found = {} if key is None else load([key.partition(".")[0]])
    found = found if key in found else load(None)
    key = choose(str(path), key, {name: value.shape for name, value in found.items()})
    values = found[key]
    if values.dtype.kind not in "iu" and values.dtype != np.complex64:
        return values
    # MATLAB stores a double that holds whole numbers in the smallest integer type that has room.
    if hasattr(values, "toarray"):
        return values.astype(np.result_type(values.dtype, np.float64))
    with warnings.catch_warnings():
        # SciPy drops the imaginary part when it gives MATLAB's own type, so only the type is used.
        warnings.simplefilter("ignore")
        own = load([key.partition(".")[0]], mat_dtype=True)[key].dtype
    return values.astype(np.result_type(values.dtype, own))


def _numbers(dataset: Any) -> Any:
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _read_hdf5(path: Path, key: str | None) -> Any:
    h5py = need("h5py", f"reading {path}")
    shapes: dict[str, tuple[int, ...]] = {}

    def note(name: str, node: Any) -> None:
        kind = np.bytes_(node.attrs.get("MATLAB_class", b"")).decode()
        if name.startswith("#") or "MATLAB_empty" in node.attrs:
            return
        if "MATLAB_sparse" in node.attrs:
            shapes[name.replace("/", ".")] = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        elif isinstance(node, h5py.Dataset) and "MATLAB_sparse" not in node.parent.attrs:
            numbers = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
            if numbers and (kind in _NUMERIC or not kind):
                shapes[name.replace("/", ".")] = node.shape[::-1]

    with _parsing(path), h5py.File(path, "r") as file:
        file.visititems(note)
    key = choose(str(path), key, shapes)
    with _parsing(path), h5py.File(path, "r") as file:
        node = file[key.replace(".", "/")]
        if isinstance(node, h5py.Dataset):
            # MATLAB stores columns first.
            return _numbers(node).T
        # A sparse matrix of zeros has neither values nor row numbers.
        values, rows = (_numbers(node["data"]), node["ir"][()]) if "data" in node else ([], [])
        starts = node["jc"][()].astype(np.int64)
    parts = values, np.asarray(rows, np.int64), starts
    return need("scipy.sparse", f"reading {path}").csc_matrix(parts, shape=shapes[key])


def read_mat(path: Path, key: str | None) -> Any:
    """One variable, dense or sparse, with the shape that it has in MATLAB."""
    with path.open("rb") as file:
        start = file.read(_USER_BLOCK + len(_HDF5))
    return (_read_hdf5 if start[_USER_BLOCK:] == _HDF5 else _read_v5)(path, key)
