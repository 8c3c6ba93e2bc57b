"""Telling the numbers of a table from the words around them: titles, headings and labels.

Labels that are themselves numbers stay in the body, for `_edges` to judge.
"""

import itertools
import re
from dataclasses import dataclass, field, replace

from torch_scsa._files._cells import Rows, counts, is_blank, is_number, is_word
from torch_scsa._files._edges import names_an_axis


@dataclass(frozen=True)
class Body:
    """The rows below the headings.

    Attributes:
        rows: Their cells, with the labels.
        labelled: How many columns of labels they start with.
        heading: The line that names the columns, or nothing.
        notes: What was left out.
    """

    rows: Rows
    labelled: int
    heading: list[str]
    notes: list[str] = field(default_factory=list)


def _is_heading(cells: list[str]) -> bool:
    """Mostly words, so that one typing mistake does not turn a row of numbers into a heading."""
    words = sum(map(is_word, cells))
    return sum(map(is_number, cells)) <= words and (words > 0 or _is_rule(cells))


def _is_rule(cells: list[str]) -> bool:
    return not any(re.search(r"\w", cell) for cell in cells)


def _width(cells: list[str]) -> int:
    """The number of cells up to the last that is filled."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1].strip()), 0)


def _without_remarks(rows: Rows, notes: list[str]) -> Rows:
    """The rows without a last column that holds words, or that not even a heading uses."""
    numeric = [cells for cells in rows.values() if any(map(is_number, cells))]
    last = max(map(len, numeric), default=0) - 1
    column = [cells[last] for cells in numeric if len(cells) > last]
    if last < 1 or any(map(is_number, column)):
        return rows
    named = [cells for cells in rows.values() if len(cells) > last and is_word(cells[last - 1])]
    if any(map(is_word, column)):
        notes.append(f"skipped the words in column {last + 1}")
    elif not (named and is_blank([*column, named[-1][last]])):
        return rows
    return {line: cells[:last] for line, cells in rows.items()}


def _columns_of_words(rows: list[list[str]]) -> int:
    """How many columns the labels take. Some of them may be numbers or blank, but not most."""
    body = list(itertools.dropwhile(lambda cells: not any(map(is_number, cells[1:])), rows))
    found = 0
    for k in range(min(map(len, body), default=0) - 1):
        column = [cells[k] for cells in body]
        if sum(map(is_word, column)) > sum(map(is_number, column)):
            found = k + 1
        elif not is_blank(column):
            break
    return found


def _names(headings: list[list[str]], rows: list[list[str]]) -> list[str]:
    """The first of the fullest lines that could name the columns of these rows."""
    width = min(map(len, rows), default=0)
    fitting = [cells for cells in headings if len(cells) >= width - 1 and _width(cells) <= width]
    fitting = [cells for cells in fitting if not _is_rule(cells)]
    best = max(fitting, key=lambda cells: sum(bool(cell.strip()) for cell in cells), default=[])
    if not best or 2 * sum(bool(cell.strip()) for cell in best) < width:
        return []
    if len(best) >= width:
        return best[:width]
    # R has no cell above its row labels, but a title may be one cell short by chance.
    is_index = len(best) > 1 and counts([cells[0] for cells in rows])
    return ["" if is_index else "0", *best]


def _commented_heading(cells: list[str], width: int) -> list[str]:
    """The names in a comment that has one for each column, as `numpy.savetxt` writes them."""
    sign = cells[0].strip()[:1]
    if not sign:
        return []
    if not re.match(r"\s*#\d", cells[0]) and not (cells[1:] and cells[1].startswith(sign)):
        first = cells[0].strip().lstrip(sign).strip()
        # The sign alone may head a column of row numbers.
        cells = [first or sign] * bool(first or len(cells) == width) + cells[1:]
    if len(cells) == 1 < width:
        cells = re.split(r"\s*[,;]\s*" if re.search("[,;]", cells[0]) else r"\s+", cells[0])
    is_named = len(cells) == width and (_is_heading(cells) or names_an_axis(cells))
    return cells if is_named else []


def _heads_an_index(rows: list[list[str]], labelled: int) -> bool:
    """Whether a first row of numbers is a heading, by what it has above the row labels."""
    first, *rest = rows
    if all(len(cells) == len(first) + 1 and cells[-1].strip() for cells in rest):
        # R puts no cell there.
        return counts(first, (0,)) or (labelled > 0 and not is_word(first[0]))
    numbered = counts(first[1:], (0, 1) if len(first) > 3 else (0,))
    return not labelled and is_word(first[0]) and (numbered or names_an_axis(first))


def _is_numbered(rows: Rows) -> bool:
    """Whether the rows are numbered in order, as in 1, #2, 3."""
    firsts = [cells[0].strip() for _, cells in sorted(rows.items()) if not is_blank(cells)]
    return len(firsts) > 2 and counts([cell.removeprefix("#") for cell in firsts])


def _split(rows: Rows) -> Body:
    notes: list[str] = []
    rows = _without_remarks(rows, notes)
    filled = {line: cells for line, cells in rows.items() if not is_blank(cells)}
    labelled = _columns_of_words(list(filled.values()))
    headings = list(itertools.takewhile(lambda k: _is_heading(filled[k][labelled:]), filled))
    lines = list(filled)[len(headings) :]
    if len(lines) > 1 and _heads_an_index([filled[line] for line in lines], labelled):
        headings.append(lines[0])
    if headings:
        notes.append(f"skipped the heading, up to line {headings[-1]}")
    rows = {line: cells for line, cells in rows.items() if line > max(headings, default=0)}
    heading = _names([filled[k] for k in headings], [filled[k] for k in filled if k in rows])
    named = heading and (not heading[0].strip() or names_an_axis(heading))
    if not labelled and (named or _is_numbered(rows)):
        labelled = int(any(is_word(cells[0]) for cells in rows.values() if cells))
    return Body(rows, labelled, heading, notes)


def find_body(rows: Rows, comments: Rows) -> Body:
    """The body of a table. `comments` are the lines that begin with # or %, split as rows are."""
    body = _split(rows)
    filled = {line: cells for line, cells in body.rows.items() if not is_blank(cells)}
    head = body.heading or next(iter(filled.values()), [""])
    # Nothing but a heading may be left, and R's is one cell short.
    wider = all(len(cells) == len(head) + 1 for cells in comments.values())
    bare = not filled or (len(filled) == 1 and counts(head, (0,)) and wider)
    widths = {len(cells) for cells in (comments if bare else filled).values()}
    like_rows = {
        line: cells
        for line, cells in comments.items()
        if len(cells) in widths and any(map(is_number, cells[1:])) and not _is_heading(cells[1:])
    }
    # Where rows have labels, #2 is one of them. Elsewhere it starts a row that was commented out.
    numbered = _is_numbered(filled | like_rows)
    if body.labelled or bare or numbered or not head[0].strip() or names_an_axis(head):
        own = {k: c for k, c in like_rows.items() if re.fullmatch(r"\s*\W( ?\d+|\S.*)", c[0])}
        if own:
            body = _split(dict(sorted({**rows, **own}.items())))
    notes = list(body.notes)
    if skipped := sorted(like_rows.keys() - body.rows.keys()):
        notes.append(f"skipped line {', '.join(map(str, skipped))} as a comment")
    first = next((line for line, cells in body.rows.items() if not is_blank(cells)), 0)
    above = [cells for line, cells in comments.items() if line < first]
    if above and not body.heading:
        body = replace(body, heading=_commented_heading(above[-1], len(body.rows[first])))
    return replace(body, notes=notes)
