"""Deciding which numbers are labels, from all the tables that must fit each other."""

import functools
import itertools
import re
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_scsa._files._cells import are_whole, counts, number
from torch_scsa._files._edges import (
    BEYOND_CHANCE,
    SIDES,
    Edge,
    Verdict,
    blank_corner,
    coincide,
    find_edge,
    without_edge,
)
from torch_scsa._files._table import Ambiguous, Array, Names, Table

# The axes along which a table has labels, by the word with which a user says so.
PLACES = {"none": (), "row": (1,), "column": (0,), "both": (1, 0)}


def label_values(names: Names) -> Array | None:
    """The labels as numbers, if they all are."""
    for mark in ".,":
        values = [number(name, mark) for name in names or [""]]
        if None not in values:
            return np.array(values).real
    return None


class _Reading(NamedTuple):
    table: Table
    axes: tuple[int, ...]
    forced: int
    """How many of the axes have labels that would be data if anything else fitted."""

    @property
    def likely(self) -> int:
        return len(self.axes) - self.forced


class Doubts:
    """A table, and what its first row and column may be. `stated` is a key of `PLACES`."""

    def __init__(self, table: Table, stated: str | None = None) -> None:
        self.table, self.stated = table, stated
        self.edges: dict[int, Edge] = {}
        # Around a blank corner, the row and the column are labels together or not at all.
        self._corner = Verdict.DATA if stated else blank_corner(table)
        if stated:
            if table.cells is None and PLACES[stated]:
                raise ValueError(f"{table.name} holds an array, which has no labels; remove them")
            for axis in PLACES[stated]:
                if self.table.labels[axis] is None or find_edge(self.table, axis):
                    self.table = without_edge(self.table, axis)
        elif self._corner:
            for axis in (0, 1):
                edge = find_edge(replace(self._without((1 - axis,)), labels=(None, None)), axis)
                self._add(axis, edge and replace(edge, verdict=self._corner))
        else:
            self._add(1, find_edge(table, 1))
            headed = self._verdict(1) >= Verdict.OPEN
            self._add(0, find_edge(self._without((1,) if headed else ()), 0))

    def _add(self, axis: int, edge: Edge | None) -> None:
        if edge is not None:
            self.edges[axis] = edge

    def _without(self, axes: tuple[int, ...]) -> Table:
        return functools.reduce(without_edge, axes, self.table)

    def _verdict(self, axis: int) -> Verdict:
        return self.edges[axis].verdict if axis in self.edges else self._corner

    def raise_to(self, axis: int, verdict: Verdict) -> None:
        """Take in evidence that the line along this axis is labels."""
        if axis in self.edges:
            self.edges[axis] = replace(self.edges[axis], verdict=max(verdict, self._verdict(axis)))

    def doubt_ramps(self) -> None:
        """An even ramp is a plausible column of A, but hardly one sample among others."""
        for axis, edge in list(self.edges.items()):
            if edge.is_scale and edge.stands_out:
                self.raise_to(axis, Verdict.OPEN)

    def doubt_trend(self) -> None:
        """Time may label the rows of A, but it is also a common regressor."""
        names = self.table.labels[1]
        if 0 in self.edges and names and re.match(r"time(?!stamp)", names[0], re.IGNORECASE):
            self.edges[0] = replace(self.edges[0], verdict=min(Verdict.OPEN, self._verdict(0)))

    def readings(self) -> list[_Reading]:
        """The ways to read the table. The first leaves out only what is certain."""
        found = []
        for axes in ((), (1, 0)) if self._corner else PLACES.values():
            taken = [self._verdict(axis) for axis in axes]
            left = [self._verdict(axis) for axis in (0, 1) if axis not in axes]
            if Verdict.DATA not in taken and Verdict.LABELS not in left:
                found.append(_Reading(self._without(axes), axes, taken.count(Verdict.POSSIBLE)))
        return found

    def line(self, axis: int) -> Edge | None:
        """The numbers that label this axis, or may."""
        names = self.table.labels[axis]
        if names is None or (values := label_values(names)) is None:
            return self.edges.get(axis)
        return Edge(names, values, Verdict.LABELS)

    def shown(self, axis: int) -> str:
        """The first row or column, for a message."""
        place = f"the first {SIDES[axis]} of {self.table.name}"
        if axis not in self.edges:
            return place
        values = self.edges[axis].values
        return f"{place} ({', '.join(f'{v:g}' for v in values[:3])}{', ...' * (len(values) > 3)})"


def compare(A: Doubts, b: Doubts) -> None:
    """Numbers that run beside the measurements in both A and b are labels in both."""
    for axis in (0, 1):
        ours, theirs = A.line(0), b.line(axis)
        if not (ours and theirs) or len(ours.cells) < 3:
            continue
        pair = ours, theirs
        # Data may run through 0, 1, 2, ... too, but are then written as the other data are.
        if any(counts(e.cells) for e in pair) and not all(are_whole(e.cells) for e in pair):
            continue
        certain = Verdict.LABELS in (ours.verdict, theirs.verdict)
        evident = all(e.is_scale or e.verdict == Verdict.LABELS for e in pair)
        if evident and coincide(np.sort(ours.values), np.sort(theirs.values)):
            verdict = Verdict.LABELS
        elif coincide(ours.values, theirs.values) and (certain or ours.stands_out):
            verdict = Verdict.LABELS if certain else Verdict.OPEN
        else:
            continue
        A.raise_to(0, verdict)
        b.raise_to(axis, verdict)


def _all_have_numbered_columns(doubts: list[Doubts]) -> bool:
    """Whether several tables start with 0, 1, 2, ..., which is no coincidence."""
    rows = [line.cells if (line := d.line(1)) else [] for d in doubts]
    sizes = [len(cells) * counts(cells, (0,)) for cells in rows]
    return len(doubts) > 1 and min(sizes) > 0 and max(sizes) >= BEYOND_CHANCE


def _is_plainer(way: tuple[_Reading, ...], other: tuple[_Reading, ...]) -> bool:
    """Whether a way leaves out fewer unlikely labels than the other, and no fewer likely ones."""
    fewer = sum(reading.forced for reading in way) < sum(reading.forced for reading in other)
    return fewer and all(
        ours.likely >= theirs.likely for ours, theirs in zip(way, other, strict=True)
    )


def _refusal(doubts: list[Doubts], ways: list[tuple[_Reading, ...]]) -> Ambiguous:
    """Names the first table that the ways read differently, and gives the flag for each way."""
    words = {axes: word for word, axes in PLACES.items()}
    options = [dict.fromkeys(way[k].axes for way in ways) for k in range(len(doubts))]
    doubt, axes = next(pair for pair in zip(doubts, options, strict=True) if len(pair[1]) > 1)
    axis = next(axis for axis in (1, 0) if len({axis in option for option in axes}) > 1)
    flags = (
        f"--labels-in {doubt.table.name} {words[option]} if it is {meaning}"
        for meaning, option in (
            ("labels", next(option for option in axes if axis in option)),
            ("data", next(option for option in axes if axis not in option)),
        )
    )
    message = f"{doubt.shown(axis)} may be labels or data; save the data alone as .npy"
    return Ambiguous(message, " or ".join(flags))


def settle(doubts: list[Doubts], fit: Callable[..., bool]) -> list[Table]:
    """The tables without their labels, read in the one way in which they `fit`.

    If there is none, they lack only what is certain, for the caller to say what does not fit.
    """
    every = list(itertools.product(*(doubt.readings() for doubt in doubts)))
    ways = [way for way in every if fit(*(reading.table for reading in way))]
    if not ways:
        return [reading.table for reading in every[0]]
    ways = [way for way in ways if not any(_is_plainer(other, way) for other in ways)]
    if _all_have_numbered_columns(doubts):
        ways = [way for way in ways if all(reading.table.labels[1] for reading in way)] or ways
    if len(ways) > 1:
        raise _refusal(doubts, ways)
    return [reading.table for reading in ways[0]]


def warn_of_scales(doubt: Doubts, table: Table, axis: int) -> None:
    """Warn if what looks like labels along this axis was kept in `table` as data."""
    edge = doubt.edges.get(axis)
    # Three small numbers are often evenly spaced.
    if edge and edge.is_scale and len(edge.cells) > 3 and table.labels[axis] is None:
        warnings.warn(
            f"{doubt.shown(axis)} looks like times, wavelengths or an index, but was read as data; "
            "if it is not data, remove it",
            stacklevel=2,
        )
