"""Markdown tables, as the docs hold them."""

from collections.abc import Iterable, Iterator, Sequence

# The first row is the header.
Rows = Iterator[Sequence[object]]


def print_table(title: str, rows: Iterable[Sequence[object]]) -> None:
    print(f"\n## {title}\n")
    for k, row in enumerate(rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
        if k == 0:
            print("| --- " * len(row) + "|")
