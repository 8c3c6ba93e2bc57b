"""The kernels' cache on disk, and what happens when the kernels cannot be trusted."""

import os
import re
import shutil
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numba
import pytest
import torch

import torch_scsa as ts
from torch_scsa.engine import _loop
from torch_scsa.kernels import _cache, _dispatch, _simd, _soundness

ROOT = Path(__file__).parents[1]
ANNOUNCEMENT = "fused=True is compiling"
SOLVE = """
import torch_scsa as ts
A, b, x = ts.problems.make_problem(128, 200, 5, batch=20, noise_std=0.01)
assert ts.metrics.snr(ts.solve(A, b, fused=True).x, x).min() > 25
"""
PRODUCT = "from torch_scsa.kernels._soundness import check_products; check_products('f8')"


def run(program, folder, **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache"), **environment}
    command = [sys.executable, "-c", program]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def doubled(x):
    return 2 * x


@pytest.fixture
def compiles(tmp_path, monkeypatch):
    """Says whether a new process would compile a small kernel, after checking its result."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(_cache, "_sources", lambda: b"sources")
    _cache._warn_unsaved.cache_clear()

    def compiles():
        kernel = _simd.compiled(doubled)
        assert kernel(21.0) == 42
        return bool(kernel._cache_misses)

    assert compiles()
    assert not compiles()
    return compiles


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:-200] + bytes([data[-200] ^ 1]) + data[-199:],
    ],
    ids=["empty", "truncated", "one bit"],
)
def test_a_damaged_file_is_compiled_again_once(compiles, tmp_path, damage):
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    assert compiles()
    assert not compiles()


def test_a_file_that_can_be_neither_read_nor_replaced(compiles, tmp_path):
    (path,) = tmp_path.rglob("*.nbc")
    path.unlink()
    path.mkdir()
    with pytest.warns(RuntimeWarning, match="cannot be saved.*NUMBA_CACHE_DIR"):
        assert compiles()
    assert list(path.parent.iterdir()) == [path]


def test_no_folder_to_write_to(compiles, monkeypatch):
    monkeypatch.setattr(_cache.CompileResultCacheImpl, "_locator_classes", [])
    with pytest.warns(RuntimeWarning, match="no folder"):
        assert compiles()


def test_sources_that_changed_after_the_import_are_not_vouched_for(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_PACKAGE", tmp_path)
    (tmp_path / "rules.py").write_text("ACCURACY = 0.04")
    monkeypatch.setattr(_cache, "IMPORTED_AT", time.time() + 1)
    assert _cache._sources.__wrapped__() is not None
    monkeypatch.setattr(_cache, "IMPORTED_AT", time.time() - 60)
    assert _cache._sources.__wrapped__() is None


@pytest.mark.slow
def test_an_upgrade_of_another_file_is_seen(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "torch_scsa", tmp_path / "torch_scsa", ignore=ignored)
    tile = tmp_path / "torch_scsa/kernels/_tile.py"
    assert run(PRODUCT, tmp_path).stderr.count(ANNOUNCEMENT) == 1
    again = run(PRODUCT, tmp_path)
    assert (again.returncode, again.stderr) == (0, "")
    narrower, changes = re.subn(r"\n_VECTOR_BYTES = .*", "\n_VECTOR_BYTES = 16", tile.read_text())
    assert changes == 1
    tile.write_text(narrower)
    upgraded = run(PRODUCT, tmp_path)
    assert upgraded.returncode == 0, upgraded.stderr
    assert ANNOUNCEMENT in upgraded.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [("NUMBA_CPU_NAME", "generic", ANNOUNCEMENT), ("NUMBA_DISABLE_JIT", "1", "runs eagerly")],
)
def test_settings_of_numba(tmp_path, setting, value, message):
    result = run(SOLVE, tmp_path, PYTHONPATH=str(ROOT), **{setting: value})
    assert result.returncode == 0, result.stderr
    assert result.stderr.count("fused=True") == result.stderr.count(message) == 1


def wrong_product(x, panels, out, *_):
    out[:] = 1


def failing_compiler(*_):
    raise numba.errors.LoweringError("no such instruction")


@pytest.mark.parametrize(
    ("target", "name", "value", "cause"),
    [
        (numba, "__version__", "0.99.0", "not tested on Numba 0.99.0"),
        (numba, "__version__", "0.59.1", "not tested on Numba 0.59.1"),
        (_soundness, "multiply", wrong_product, "a product differs"),
        (_soundness, "multiply_roughly", lambda *_: None, "a product differs"),
        (_soundness, "multiply", failing_compiler, "no such instruction"),
    ],
)
def test_kernels_that_cannot_be_trusted_are_not_used(monkeypatch, target, name, value, cause):
    monkeypatch.setattr(_dispatch, "_checked", cache(_dispatch._checked.__wrapped__))
    monkeypatch.setattr(_simd, "_entry_point", None)
    monkeypatch.setattr(_loop, "fused_call", None)
    monkeypatch.setattr(target, name, value)
    A, b, _ = ts.problems.make_problem(128, 200, 5, batch=4, noise_std=0.01)
    with pytest.warns(RuntimeWarning, match=f"runs eagerly because .*{cause}") as caught:
        found = [ts.solve(A, b, fused=True).x for _ in range(2)]
    assert len(caught) == 1
    assert torch.equal(found[1], ts.solve(A, b).x)


def test_the_extra_installs_a_tested_numba():
    (_, oldest), (_, newest) = _dispatch.OLDEST_NUMBA, _dispatch.NEWEST_NUMBA
    assert f'"numba>=0.{oldest},<0.{newest + 1}"' in (ROOT / "pyproject.toml").read_text()
