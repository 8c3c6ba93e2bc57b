"""Whether the numbers in a table's first row or first column are labels, by that table alone.

An axis is that along which labels run: 0 for a first column, and 1 for a first row.
"""

import enum
import re
from dataclasses import dataclass, replace

import numpy as np

from torch_scsa._files._cells import are_whole, counts
from torch_scsa._files._table import Array, Table

SIDES = ("column", "row")
# So many random numbers are in order less than once in a thousand times.
BEYOND_CHANCE = 7
_UNIT = r"s?(?:[\s_(\[/].*)?"
_QUANTITY = re.compile(
    r"(wave[ _]?(?:length|number)|wl|nm|freq(?:uency)?|hz|time(?:stamp)?|date|m/z|raman[ _]shift)"
    + _UNIT,
    re.IGNORECASE,
)
# These may also name a sample, so they count only above whole numbers.
_NUMBERING = re.compile(
    r"(#|index|idx|id|unnamed: 0|sample|channel|band|pixel|row)(?:[\s_]?(?:id|no\.?|number))?",
    re.IGNORECASE,
)


class Verdict(enum.IntEnum):
    """What a line of numbers is taken for."""

    DATA = 0
    POSSIBLE = 1
    """Data, unless only labels give the table a shape that fits."""
    OPEN = 2
    """Whichever fits. If both do, the user must say."""
    LABELS = 3


def names_an_axis(names: list[str], whole: bool = True) -> bool:
    """Whether the first name, unlike the second, is one that people give to labels."""
    for pattern in (_QUANTITY, _NUMBERING)[: 1 + whole]:
        first, second = (pattern.fullmatch(name.strip()) for name in [*names, "", ""][:2])
        if first and not (second and second[1].lower() == first[1].lower()):
            return True
    return False


def is_ordered(values: Array) -> bool:
    """Whether the values only rise or only fall."""
    steps = np.diff(values)
    return bool((steps > 0).all() or (steps < 0).all())


def coincide(first: Array, second: Array) -> bool:
    """Whether two lists are the same labels but for rounding: within half a step of each other."""
    if first.shape != second.shape or len(first) < 2 or not np.isfinite([first, second]).all():
        return False
    return bool((abs(first - second) <= np.ptp(first) / (len(first) - 1) / 2).all())


@dataclass(frozen=True)
class Edge:
    """A first row or column.

    Attributes:
        cells: Its text.
        values: Its numbers.
        verdict: What the table makes of it.
        is_scale: Whether it looks like the scale of an axis or like an index, whatever its name.
        stands_out: Whether it is ordered beyond chance, and the line next to it is not.
    """

    cells: list[str]
    values: Array
    verdict: Verdict = Verdict.DATA
    is_scale: bool = False
    stands_out: bool = False


def _by_name(names: list[str], edge: Edge) -> Verdict:
    """What the name of a line says of it, beside the names of the other lines."""
    whole, distinct = are_whole(edge.cells), len(set(edge.cells)) == len(edge.cells)
    if not names[0] and all(names[1:]):
        return Verdict.LABELS
    if names_an_axis(names, whole):
        # An index may be shuffled, but a quantity that is not in order may be a regressor.
        is_index = distinct and not names_an_axis(names, whole=False)
        ordered = len(edge.values) > 1 and is_ordered(edge.values)
        return Verdict.LABELS if is_index or ordered else Verdict.OPEN
    # V1 and V2 are of one kind.
    alike = len({re.sub(r"\d+", "", name) for name in names[:2]}) == 1
    return Verdict.OPEN if edge.is_scale and not alike else Verdict.DATA


def find_edge(table: Table, axis: int) -> Edge | None:
    """The first row or column of a table of cells, if the table would be one without it."""
    full = table.trimmed()
    if full.cells is None or full.values.shape[1 - axis] < 2:
        return None
    cells, numbers = (full.cells, full.values.real) if axis else (full.cells.T, full.values.real.T)
    own, values, rest = cells[0].tolist(), numbers[0], numbers[1:][np.isfinite(numbers[1:])]
    size, whole = len(own), are_whole(own)
    long, ordered = size >= BEYOND_CHANCE, size > 2 and is_ordered(values)
    even = ordered and coincide(values, np.linspace(values[0], values[-1], size))
    apart = ordered and rest.size > 0 and not rest.min() <= np.median(values) <= rest.max()
    shuffled = long and whole and counts(sorted(own, key=int))
    # A program writes all its data alike, so whole numbers beside fractions are something else.
    unlike = whole and not are_whole(cells[1].tolist())
    from_zero = counts(own, (0,))
    is_index = unlike and ((long and ordered) or (from_zero and size > 2))
    # A column may be a regressor that takes whole values, but a row has no type of its own.
    is_index |= axis == 1 and unlike and long and len(set(own)) == size
    is_index |= shuffled and not is_ordered(numbers[1])
    stands_out = long and ordered and not is_ordered(numbers[1])
    is_scale = is_index or shuffled or (even and (long or apart)) or (apart and stands_out)
    edge = Edge(own, values, Verdict.DATA, is_scale, stands_out)

    names = full.labels[1 - axis]
    verdict = Verdict.DATA if names is None else _by_name(names, edge)
    if full.labels[axis] is not None:
        # There are labels already. Only a name can show a second column of them.
        return replace(edge, verdict=verdict) if verdict == Verdict.LABELS and not axis else None
    if axis == 1 and unlike and size > 2 and counts(own):
        verdict = Verdict.LABELS
    elif is_index or (from_zero and (axis == 1 or long)):
        verdict = max(verdict, Verdict.OPEN)
    elif is_scale or from_zero or (size > 2 and counts(own)):
        verdict = max(verdict, Verdict.POSSIBLE)
    return replace(edge, verdict=verdict)


def blank_corner(table: Table) -> Verdict:
    """Whether an empty first cell is the corner between a heading and an index, both of numbers."""
    full = table.trimmed()
    if full.cells is None or min(full.cells.shape) < 2 or full.cells[0, 0].strip():
        return Verdict.DATA
    across, down = full.cells[0, 1:].tolist(), full.cells[1:, 0].tolist()
    if any(full.labels) or not all(cell.strip() for cell in across + down):
        return Verdict.DATA
    if counts(across) and (len(across) > 2 or counts(down)):
        return Verdict.LABELS
    distinct = all(len(set(cells)) == len(cells) for cells in (across, down))
    if counts(across) or (distinct and (are_whole(across) or is_ordered(full.values[0, 1:].real))):
        return Verdict.OPEN
    return Verdict.OPEN if distinct and counts(down) else Verdict.DATA


def without_edge(table: Table, axis: int) -> Table:
    """The table whose first row or column of numbers has become its labels."""
    assert table.cells is not None
    assert table.empty is not None
    assert table.origin is not None
    first = int(np.argmin(np.all(table.empty, axis=axis)))
    labels, kept = list(table.labels), [np.arange(side) for side in table.cells.shape]
    labels[axis] = labels[axis] or [cell.strip() for cell in table.cells.take(first, 1 - axis)]
    kept[1 - axis] = kept[1 - axis][first + 1 :]
    place = table.origin[1 - axis][first]
    note = f"the heading in line {place}" if axis else f"the labels in column {place}"
    table = replace(table, labels=(labels[0], labels[1]), notes=[*table.notes, f"skipped {note}"])
    return table.keep(*kept)
