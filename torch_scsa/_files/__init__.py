"""Arrays in files, for the commands: NumPy, MATLAB and text. Nothing is ever unpickled."""

from torch_scsa._files._numpy import NpyFile
from torch_scsa._files._paths import atomic_write, check_new, local_path
from torch_scsa._files._read import open_table, read_array, read_matrix, split_key
from torch_scsa._files._samples import Samples, as_samples
from torch_scsa._files._table import Array, Table, need
from torch_scsa._files._text import AmbiguousDecimal
from torch_scsa._files._write import DELIMITERS, FORMATS, check_fits, write_samples

__all__ = [
    "DELIMITERS",
    "FORMATS",
    "AmbiguousDecimal",
    "Array",
    "NpyFile",
    "Samples",
    "Table",
    "as_samples",
    "atomic_write",
    "check_fits",
    "check_new",
    "local_path",
    "need",
    "open_table",
    "read_array",
    "read_matrix",
    "split_key",
    "write_samples",
]
