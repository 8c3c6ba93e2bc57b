"""Imports point one way, and enter a folder of `solvers` only through its `__init__.py`."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOLVERS = ("torch_scsa", "solvers")


def imports(path):
    """The library's modules that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_scsa."):
            yield tuple(node.module.split("."))


IMPORTS = {
    tuple(part for part in path.relative_to(ROOT).with_suffix("").parts if part != "__init__"): set(
        imports(path)
    )
    for path in ROOT.glob("torch_scsa/**/*.py")
}


@pytest.mark.parametrize("depth", [2, 3, 4])
def test_there_is_no_circle(depth):
    graph = {}
    for module, used in IMPORTS.items():
        graph.setdefault(module[:depth], set()).update({u[:depth] for u in used} - {module[:depth]})
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_private_files_of_solvers_stay_in_their_folder():
    assert not [
        (module, used)
        for module, all_used in IMPORTS.items()
        for used in all_used
        if used[:2] == SOLVERS and used[-1].startswith("_") and module[: len(used) - 1] != used[:-1]
    ]
