"""The README and docs/: every Python block runs, and every relative link leads somewhere."""

import importlib.util
import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import pytest
import torch

import torch_scsa

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
LINK = re.compile(r"\]\(([^)\s]+)|^\[[^\]]+\]: +(\S+)|(?:src|href)=\"([^\"]+)", re.MULTILINE)
# These have environments of their own.
OPTIONAL = re.compile(r"^(?:import|from) .*\b(deepinv|sae_lens)\b", re.MULTILINE)


def snippets(page, language="python"):
    """Each block, padded so that a traceback gives its line in the page."""
    text = (ROOT / page).read_text("utf-8")
    return [
        "\n" * text.count("\n", 0, block.start(2)) + textwrap.dedent(block[2])
        for block in FENCE.finditer(text)
        if block[1] == language
    ]


def prose(path):
    return FENCE.sub("", path.read_text("utf-8"))


def anchors(path):
    """The anchors that GitHub gives the page's headings."""
    headings = re.findall(r"^#+ +(.*)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_readme_has_a_snippet():
    assert snippets("README.md")


@pytest.mark.parametrize("page", [page for page in PAGES if snippets(page)])
def test_snippets_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "configs", tmp_path / "configs")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for code in snippets(page):
            if all(map(importlib.util.find_spec, OPTIONAL.findall(code))):
                exec(compile(code, ROOT / page, "exec"), names)


@pytest.mark.parametrize("page", PAGES)
def test_relative_links_resolve(page):
    path, broken = ROOT / page, []
    for found in LINK.findall(re.sub(r"`[^`]*`", "", prose(path))):
        link = urlsplit("".join(found))
        if link.scheme:
            continue
        target = path.parent / unquote(link.path) if link.path else path
        anchor = unquote(link.fragment) if target.suffix == ".md" else ""
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link.geturl())
    assert not broken


@pytest.mark.skipif(sys.platform == "win32", reason="The snippet is for a POSIX shell")
def test_the_readmes_command_gives_the_stated_x(tmp_path):
    (script,) = (code for code in snippets("README.md", "sh") if "torch-scsa solve" in code)
    command = script.replace("torch-scsa", f"{shlex.quote(sys.executable)} -m torch_scsa")
    env = {**os.environ, "PYTHONPATH": str(ROOT)}
    subprocess.run(["sh", "-ec", command], cwd=tmp_path, env=env, check=True, timeout=300)
    stated = [float(value) for value in script.partition("# x is")[2].split(",")]
    np.testing.assert_allclose(np.loadtxt(tmp_path / "x.csv", delimiter=","), stated, atol=1e-6)


def test_the_readmes_figures_are_those_of_the_pages_it_links():
    table = prose(ROOT / "README.md").partition("## Against its peers")[2].partition("## ")[0]
    rows = re.findall(r"\]\((docs/[\w.]+)#[^|]*(\|.*)", table)
    assert rows
    for page, cells in rows:
        for figure in re.findall(r"\d+\.\d+|\d+%", cells):
            assert figure in prose(ROOT / page), (page, figure)


def test_the_api_page_has_every_public_name():
    listed = set(re.findall(r"^::: torch_scsa\.(\S+)", prose(ROOT / "docs/api.md"), re.MULTILINE))
    modules = {path.stem for path in ROOT.glob("torch_scsa/[!_]*.py")}
    modules |= {path.parent.name for path in ROOT.glob("torch_scsa/[!_]*/__init__.py")}
    # What the engine's folders offer to users is exported at the top.
    private = {"objective", "linear", "steps", "engine", "methods", "kernels"}
    public = {*torch_scsa.__all__, *modules} - {*private, *torch_scsa.nn.__all__}
    assert listed == public


def test_every_picture_is_shown():
    text = "".join(prose(ROOT / page) for page in PAGES)
    pictures = (path.relative_to(ROOT / "docs").as_posix() for path in ROOT.glob("docs/**/*.png"))
    assert not [name for name in pictures if name not in text]
