"""What the readers of all formats return, and what they share."""

import importlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Names = list[str] | None


class Ambiguous(ValueError):
    """A file has two meanings. `flags` are what a command that has them can add to the message."""

    def __init__(self, message: str, flags: str) -> None:
        super().__init__(message)
        self.flags = flags


class AmbiguousMark(Ambiguous):
    """`mark`, a point or a comma, may be the file's decimal mark or something else."""

    def __init__(self, message: str, mark: str) -> None:
        super().__init__(message, "--decimal point or --decimal comma")
        self.mark = mark


@dataclass
class Table:
    """The numbers in a file.

    Attributes:
        name: The file as the user named it.
        values: An array, a SciPy sparse matrix, or an `NpyFile` that is still on the disk.
        empty: For text and workbooks, which cells are empty. They are NaN in `values`.
        origin: For those, the line of each row and the column in the file of each column.
        notes: What the reader left out, for the user to see.
        cells: For those, the text of each of `values`, as an array of objects.
        labels: The names of the rows and of the columns, where the file has them.
        decimal: The decimal mark, if the file shows which it is.
        assumed: A cell such as 3.003 whose point was taken as decimal for want of any evidence.
    """

    name: str
    values: Any
    empty: Array | None = None
    origin: tuple[Array, Array] | None = None
    notes: list[str] = field(default_factory=list)
    cells: Array | None = None
    labels: tuple[Names, Names] = (None, None)
    decimal: str | None = None
    assumed: str | None = None

    def keep(self, rows: Array, columns: Array) -> "Table":
        """A table of cells with only these rows and columns."""
        assert self.empty is not None
        assert self.origin is not None
        assert self.cells is not None
        kept = np.ix_(rows, columns)
        down, across = (
            None if names is None else np.array(names, object)[which].tolist()
            for names, which in zip(self.labels, (rows, columns), strict=True)
        )
        return replace(
            self,
            values=self.values[kept],
            empty=self.empty[kept],
            origin=(self.origin[0][rows], self.origin[1][columns]),
            cells=self.cells[kept],
            labels=(down, across),
        )

    def trimmed(self) -> "Table":
        """The table without its empty rows and columns."""
        if self.empty is None or not self.empty.any():
            return self
        return self.keep(~np.all(self.empty, axis=1), ~np.all(self.empty, axis=0))

    def place(self, index: tuple[int, ...]) -> str:
        """Where an entry of `values` stands in the file."""
        if self.origin is not None:
            return f"line {self.origin[0][index[0]]}, column {self.origin[1][index[1]]}"
        if len(index) == 2:
            return f"row {index[0] + 1}, column {index[1] + 1} (counting from 1)"
        return f"index {tuple(map(int, index))}"


def need(module: str, purpose: str) -> Any:
    """A module of the extra `cli`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ValueError(
            f"{purpose} needs {module.partition('.')[0]}; "
            'run pip install ".[cli]" in the torch-scsa source folder'
        ) from error


def choose(name: str, key: str | None, shapes: dict[str, tuple[int, ...]]) -> str:
    """The variable that is meant, among a file's arrays of numbers."""
    if not shapes:
        raise ValueError(f"{name} holds no array of numbers")
    if key in shapes or (key is None and len(shapes) == 1):
        return key or next(iter(shapes))
    listed = ", ".join(f"{k} ({'x'.join(map(str, s)) or 'scalar'})" for k, s in shapes.items())
    problem = "holds several arrays" if key is None else f"has no array of numbers named {key!r}"
    raise ValueError(f"{name} {problem}; write {name}:KEY with one of {listed}")
