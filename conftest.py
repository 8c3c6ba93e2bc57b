"""What the doctests may use without importing it, and what needs an environment of its own."""

import importlib.util

import pytest
import torch

import torch_scsa

collect_ignore = [
    path
    for package, name in (("deepinv", "deepinv"), ("sae_lens", "saelens"))
    if importlib.util.find_spec(package) is None
    for path in (f"tests/{name}", f"torch_scsa/{name}.py")
]


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(torch=torch, ts=torch_scsa)
