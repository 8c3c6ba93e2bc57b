"""The files that `torch-scsa solve` reads, without their labels."""

from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from torch_scsa._files import (
    MARKS,
    PLACES,
    Array,
    Doubts,
    Labels,
    dense,
    open_tables,
    read_problem,
    reordering,
    split_key,
    unlabelled,
)


def _identity(source: str) -> tuple[Path, str | None]:
    path, key = split_key(source)
    return path.resolve(), key


def _places(flags: Namespace, sources: list[str]) -> dict[str, str]:
    """What `--labels-in` says of each file."""
    places = {}
    for file, place in flags.labels_in:
        if place not in PLACES:
            raise ValueError(f"--labels-in {file} {place}: choose from {', '.join(PLACES)}")
        if not (meant := [source for source in sources if _identity(source) == _identity(file)]):
            raise ValueError(f"--labels-in {file} is none of the files {', '.join(sources)}")
        places.update(dict.fromkeys(meant, place))
    return places


class Inputs:
    """A, b, and the `others` that hold settings."""

    def __init__(self, flags: Namespace, others: list[str]) -> None:
        sources = [flags.A, flags.b, *others]
        self._places, self._by_position = _places(flags, sources), flags.pair_by == "position"
        self._tables = open_tables(sources, MARKS.get(flags.decimal))
        A, b = (Doubts(self._tables[source], self._places.get(source)) for source in sources[:2])
        self.matrix, self.b = read_problem(A, b, flags.samples, flags.pair_by)

    def array(self, source: str, fits: Callable[[tuple[int, ...]], bool]) -> Array:
        """The values of a setting, whose shape `fits` once any labels are left out."""
        table = unlabelled(self._tables[source], self._places.get(source), fits)
        known = self.matrix.labels[1], self.b.labels or self.matrix.labels[0], self.b.names
        for names in () if self._by_position else table.labels:
            if names not in known and any(reordering(names, own) is not None for own in known):
                raise ValueError(
                    f"{source} has the labels of A or b in another order; sort it as they are, "
                    "or pass --pair-by position"
                )
        return dense(table)

    def names(self, count: int) -> Labels:
        """Those of the `count` samples and of A's columns. What has no name has its number."""
        sizes = count, self.matrix.values.shape[-1]
        samples, entries = (
            [name or str(k) for k, name in enumerate(names or [""] * size)]
            for names, size in zip((self.b.names, self.matrix.labels[1]), sizes, strict=True)
        )
        return samples, entries
