"""What a command tells of each sample: a table, and a few lines."""

from collections.abc import Iterator
from typing import IO

import numpy as np
from torch import Tensor

from torch_scsa._files import Array, name_cell, write_lines
from torch_scsa.engine._solution import Solution, Status

_COLUMNS = [
    ("status", "i1"),
    ("lam", "f8"),
    ("sigma", "f8"),
    ("nonzeros", "i8"),
    ("residual_norm", "f8"),
    ("n_iter", "i8"),
]
_CAUSES = {
    Status.MAX_ITER: "reached max_iter",
    Status.NONFINITE_INPUT: "had NaN or inf in b",
    Status.INFEASIBLE: "had no x with Ax = b, or within max_residual",
    Status.BREAKDOWN: "overflowed or lost all precision",
}
# The most samples that a line names.
_NAMED = 20


def records(solution: Solution, x: Tensor) -> Array:
    """A record for each sample, where x is the solution's as `(..., m)`."""
    table = np.empty(x.shape[:-1], _COLUMNS)
    for name, _ in _COLUMNS:
        values = (x.abs() > 0).sum(-1) if name == "nonzeros" else getattr(solution, name)
        column = values.detach().cpu().double().numpy()
        # Signals that were solved jointly may share one value.
        table[name] = column.reshape(column.shape + (1,) * (table.ndim - column.ndim))
    return table.ravel()


def unrolled_records(x: Tensor, b: Tensor | None) -> Array:
    """The records of a layer of fixed depth, which can fail only by giving NaN or inf."""
    table = np.zeros(len(x), _COLUMNS)
    for name in ("lam", "sigma", "residual_norm"):
        table[name] = np.nan
    table["nonzeros"] = (x.abs() > 0).sum(-1).cpu().numpy()
    failed = ~x.isfinite().all(1)
    table["status"][failed.cpu().numpy()] = Status.BREAKDOWN
    if b is not None:
        spoilt = failed & ~b.isfinite().flatten(1).all(1)
        table["status"][spoilt.cpu().numpy()] = Status.NONFINITE_INPUT
    return table


def write_table(
    file: IO[bytes], table: Array, delimiter: str, names: list[str] | None = None
) -> None:
    """The records as text, under a heading. Samples count from 0, and any `names` come last."""

    def lines() -> Iterator[list[str]]:
        yield ["sample", *(name for name, _ in _COLUMNS), *["name"] * bool(names)]
        for sample, record in enumerate(table):
            status, *numbers = record.tolist()
            cells = [str(sample), Status(status).name, *(f"{value:.9g}" for value in numbers)]
            yield [*cells, name_cell(names[sample], delimiter)] if names else cells

    write_lines(file, lines(), delimiter, names or ())


def listed(samples: Array) -> str:
    """The numbers of the first few samples."""
    return ", ".join(map(str, samples[:_NAMED])) + ", ..." * (len(samples) > _NAMED)


def describe_failures(table: Array) -> str | None:
    """How many samples did not converge, why, and which; or None if all did."""
    causes = []
    for status, cause in _CAUSES.items():
        if len(samples := np.flatnonzero(table["status"] == status)):
            causes.append(f"{len(samples)} {cause} ({listed(samples)})")
    if not causes:
        return None
    failed = np.count_nonzero(table["status"])
    return (
        f"{failed} of {len(table)} samples did not converge, counting from 0: {'; '.join(causes)}"
    )


def summary(table: Array) -> str:
    """The count that converged, and the medians of the samples that have an answer."""
    text = f"{np.count_nonzero(table['status'] == Status.CONVERGED)} of {len(table)} converged"
    solved = table[np.isfinite(table["residual_norm"])]
    if len(solved) == 0:
        return text
    names = {"nonzeros": "non-zeros", "lam": "lambda", "residual_norm": "residual"}
    medians = (f"{label} {np.median(solved[name]):.4g}" for name, label in names.items())
    return f"{text}; {'median ' * (len(solved) > 1)}{', '.join(medians)}"
