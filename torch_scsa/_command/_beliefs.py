"""The file of `torch-scsa solve --posterior`."""

from argparse import Namespace
from collections.abc import Iterator
from typing import IO

import numpy as np

from torch_scsa._command._report import listed
from torch_scsa._files import (
    DELIMITERS,
    Array,
    Labels,
    name_cell,
    number_cells,
    write_arrays,
    write_lines,
)
from torch_scsa.methods.posterior._result import Posterior

BELIEF_FORMATS = (".npz", ".mat", *DELIMITERS)
_PER_ENTRY = ("inclusion", "mean", "std", "low", "high")
_PER_SAMPLE = ("noise_std", "converged")
# What these say of x has no place in the posterior's model, which would contradict them.
_REFUSED = ("bounds", "total", "transform", "weights", "max_nonzeros", "max_residual")


def check_flags(flags: Namespace) -> None:
    """Refuse, before any work is done, what the posterior cannot honour."""
    for name in ("level", "draws") if flags.posterior is None else _REFUSED:
        if getattr(flags, name) is not None:
            relation = "is for" if flags.posterior is None else "does not go with"
            raise ValueError(
                f"--{name.replace('_', '-')} {relation} --posterior FILE; leave it out"
            )
    if flags.level is not None and not 0 < flags.level < 1:
        raise ValueError(f"--level is {flags.level}; give a probability between 0 and 1, like 0.95")


class Beliefs:
    """The posteriors of the parts of b, each field with a row for each sample."""

    def __init__(self, level: float | None) -> None:
        self._level = () if level is None else (level,)
        self._parts: dict[str, list[Array]] = {name: [] for name in _PER_ENTRY + _PER_SAMPLE}

    def add(self, p: Posterior) -> None:
        fields = p.inclusion, p.mean, p.std, *p.interval(*self._level)
        for name, values in zip(_PER_ENTRY, fields, strict=True):
            self._parts[name].append(values.flatten(0, -2).cpu().numpy())
        for name in _PER_SAMPLE:
            # Signals that were solved jointly share one value.
            values = getattr(p, name).cpu().numpy().ravel()
            self._parts[name].append(values.repeat(p.mean[..., 0].numel() // len(values)))

    def _field(self, name: str) -> Array:
        return np.concatenate(self._parts[name])

    def write_arrays(
        self, file: IO[bytes], suffix: str, shape: tuple[int, ...], as_columns: bool
    ) -> None:
        """Each field as an array, laid out as x is."""
        arrays = {name: self._field(name).reshape(shape) for name in _PER_ENTRY}
        arrays = {name: values.T if as_columns else values for name, values in arrays.items()}
        arrays |= {name: self._field(name).reshape(shape[:-1]) for name in _PER_SAMPLE}
        write_arrays(file, suffix, arrays)

    def write_text(self, file: IO[bytes], delimiter: str, names: Labels) -> None:
        """A line for each entry of each sample."""
        fields = {name: self._field(name) for name in self._parts}
        samples, entries = ([name_cell(name, delimiter) for name in part] for part in names)

        def lines() -> Iterator[list[str]]:
            yield ["sample", "entry", *fields]
            for k, sample in enumerate(samples):
                columns = [number_cells(fields[name][k]) for name in _PER_ENTRY]
                shared = [number_cells(fields[name][k : k + 1])[0] for name in _PER_SAMPLE]
                for cells in zip(entries, *columns, strict=True):
                    yield [sample, *cells, *shared]

        write_lines(file, lines(), delimiter, samples + entries)

    def describe_failures(self) -> str | None:
        """Which samples have a posterior that is not to be trusted, or None."""
        converged = self._field("converged")
        if converged.all():
            return None
        failed = np.flatnonzero(~converged)
        return (
            f"The posterior of {len(failed)} of {len(converged)} samples did not converge, "
            f"counting from 0: ({listed(failed)}). More --draws may help"
        )
