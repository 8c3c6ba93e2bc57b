"""What the readers of all formats return, and what they share."""

import importlib
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


@dataclass
class Table:
    """The numbers in a file.

    Attributes:
        name: The file as the user named it.
        values: An array, a SciPy sparse matrix, or an `NpyFile` that is still on the disk.
        empty: For text, which cells are empty. They are NaN in `values`.
        origin: For text, the line of each row and the column in the file of each column.
        notes: What the reader left out, for the user to see.
    """

    name: str
    values: Any
    empty: Array | None = None
    origin: tuple[Array, Array] | None = None
    notes: list[str] = field(default_factory=list)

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
