"""Imports point one way."""

import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# Each may import only from those before it.
LAYERS = ("_base", "operators", "objective", "linear", "steps", "engine", "methods", "kernels")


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


@pytest.mark.parametrize("place", range(len(LAYERS)), ids=LAYERS)
def test_a_folder_imports_only_from_those_before_it(place):
    used = {
        u[1]
        for module, all_used in IMPORTS.items()
        for u in all_used
        if module[1:2] == LAYERS[place : place + 1]
    }
    assert used
    assert used <= set(LAYERS[: place + 1])
