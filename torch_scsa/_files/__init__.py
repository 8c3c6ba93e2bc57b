"""Arrays in files, for the commands: NumPy, MATLAB, Excel and text. Nothing is ever unpickled."""

from torch_scsa._files._labels import PLACES, Doubts, settle
from torch_scsa._files._numpy import NpyFile
from torch_scsa._files._pair import read_problem, reordering
from torch_scsa._files._paths import atomic_write, check_new, local_path
from torch_scsa._files._read import (
    MARKS,
    dense,
    open_table,
    open_tables,
    read_array,
    read_matrix,
    split_key,
    unlabelled,
)
from torch_scsa._files._samples import Samples, as_samples, find_samples
from torch_scsa._files._table import Ambiguous, Array, Table, need
from torch_scsa._files._write import (
    DELIMITERS,
    FORMATS,
    Labels,
    check_fits,
    name_cell,
    number_cells,
    write_arrays,
    write_lines,
    write_samples,
)

__all__ = [
    "DELIMITERS",
    "FORMATS",
    "MARKS",
    "PLACES",
    "Ambiguous",
    "Array",
    "Doubts",
    "Labels",
    "NpyFile",
    "Samples",
    "Table",
    "as_samples",
    "atomic_write",
    "check_fits",
    "check_new",
    "dense",
    "find_samples",
    "local_path",
    "name_cell",
    "need",
    "number_cells",
    "open_table",
    "open_tables",
    "read_array",
    "read_matrix",
    "read_problem",
    "reordering",
    "settle",
    "split_key",
    "unlabelled",
    "write_arrays",
    "write_lines",
    "write_samples",
]
