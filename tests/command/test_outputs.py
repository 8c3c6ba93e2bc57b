"""What `torch-scsa solve` writes beside x, and how it treats the files that it writes."""

import os
import re
import shlex
import signal
import stat
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io

import torch_scsa as ts
from torch_scsa._command import _job

ROOT = Path(__file__).parents[2]
A, B, X = (t.double().numpy() for t in ts.problems.make_problem(8, 6, 1, batch=3, noise_std=0.01))
ATOMS = ["quartz", "K feldspar", 'mica, "white"', "Hämatit", "#5", "$x_{$"]
SAMPLES = ["north", "south", "core 7"]
SOLVE = "A.csv b.csv -o x.csv"
posix = pytest.mark.skipif(sys.platform == "win32", reason="Windows lacks these signals and modes")


@pytest.fixture
def run(run):
    """Runs the command beside `A.csv` and `b.csv`, which have names."""
    pd.DataFrame(A, columns=ATOMS).to_csv("A.csv", index=False)
    pd.DataFrame(B.T, columns=SAMPLES).to_csv("b.csv", index=False)
    return run


@pytest.mark.parametrize(("suffix", "sep"), [("csv", ","), ("tsv", "\t"), ("txt", " ")])
@pytest.mark.parametrize("as_rows", [False, True])
def test_names_are_written_beside_x(run, suffix, sep, as_rows):
    if as_rows:
        pd.DataFrame(B, SAMPLES).to_csv("b.csv")
    run(f"A.csv b.csv -o x.{suffix} --labels --table t.csv --plot x.svg")
    x = pd.read_csv(f"x.{suffix}", sep=sep, index_col=0)
    x = x if as_rows else x.T
    assert (list(x.index), list(x.columns)) == (SAMPLES, ATOMS)
    np.testing.assert_allclose(x, ts.solve(A, B).x, atol=1e-9)
    assert list(pd.read_csv("t.csv")["name"]) == SAMPLES
    assert "K feldspar" in Path("x.svg").read_text("utf-8")
    run(f"A.csv b.csv -o y.npy --x0 x.{suffix}")


def test_a_name_is_never_a_formula(run):
    names = ["=SUM(A1)", "+ve", "-control", "@home", "a;=1", "plain"]
    pd.DataFrame(A, columns=names).to_csv("A.csv", index=False)
    np.save("b.npy", B[0])
    run("A.csv b.npy -o x.csv --labels --posterior p.csv")
    expected = [f"'{name}" for name in names[:4]] + names[4:]
    assert list(pd.read_csv("x.csv", index_col=0).index) == expected
    assert list(pd.read_csv("p.csv")["entry"]) == expected
    assert '"a;=1"' in Path("x.csv").read_text()


@pytest.mark.parametrize("suffix", ["csv", "npz", "mat"])
@pytest.mark.parametrize("joint", [False, True])
def test_the_posterior(run, suffix, joint):
    run(
        f"{SOLVE} --posterior p.{suffix} --level 0.8 --draws 200 --noise-std 0.01"
        + " --joint" * joint
    )
    p = ts.posterior(A, B, draws=200, noise_std=0.01, joint=joint)
    found = {"csv": pd.read_csv, "npz": np.load, "mat": scipy.io.loadmat}[suffix](f"p.{suffix}")
    fields = p.inclusion, p.mean, p.std, *p.interval(0.8)
    for name, values in zip(("inclusion", "mean", "std", "low", "high"), fields, strict=True):
        np.testing.assert_allclose(
            found[name], values.ravel() if suffix == "csv" else values.T, atol=1e-9
        )
    assert np.all(found["converged"] == 1)


def test_a_posterior_that_did_not_converge_is_named(run, monkeypatch):
    def doubtful(*arguments, **settings):
        p = ts.posterior(*arguments, **settings)
        return replace(p, converged=p.converged.new_tensor([True, False, True]))

    monkeypatch.setattr(_job, "posterior", doubtful)
    said = run(f"{SOLVE} --posterior p.npz", 1).err
    assert "posterior of 1 of 3 samples did not converge, counting from 0: (1)" in said
    assert np.load("p.npz")["converged"].tolist() == [True, False, True]


@posix
def test_force_follows_a_link_and_keeps_permissions(run):
    Path("kept").mkdir()
    target = Path("kept/result.csv")
    target.write_text("old")
    target.chmod(0o640)
    Path("x.csv").symlink_to(target)
    run(f"{SOLVE} --force")
    assert Path("x.csv").is_symlink()
    assert np.loadtxt(target, delimiter=",").shape == X.T.shape
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    assert os.listdir("kept") == ["result.csv"]


@posix
@pytest.mark.parametrize("nohup", [False, True])
def test_a_hangup_leaves_no_partial_file(run, monkeypatch, nohup):
    def hung_up(*arguments, **settings):
        signal.raise_signal(signal.SIGHUP)
        return ts.solve(*arguments, **settings)

    monkeypatch.setattr(_job, "solve", hung_up)
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN if nohup else lambda *_: None)
    try:
        run(f"{SOLVE} --table t.csv", 0 if nohup else 128 + signal.SIGHUP)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert sorted(os.listdir()) == ["A.csv", "b.csv", *["t.csv", "x.csv"] * nohup]


def shell(script, folder):
    python = shlex.quote(sys.executable)
    script = script.replace("torch-scsa", f"{python} -m torch_scsa")
    env = {**os.environ, "PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"}
    command = ["sh", "-ec", script]
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, timeout=300)


@posix
def test_a_write_that_fails_names_its_file(run):
    np.save("b.npy", np.tile(B, (200, 1)))
    # The limit on a file's size stands in for a full disk.
    done = shell("ulimit -f 4; torch-scsa solve A.csv b.npy -o x.npy --table t.csv -q", ".")
    assert (done.returncode, done.stderr) == (
        2,
        "torch-scsa: error: cannot write x.npy: File too large\n",
    )
    assert sorted(os.listdir()) == ["A.csv", "b.csv", "b.npy"]


@posix
def test_the_guides_example_gives_what_the_guide_shows(tmp_path):
    page = (ROOT / "docs/command-line.md").read_text("utf-8").partition("## Training")[0]
    blocks = re.findall(r"^```(\w+)\n(.*?)^```$", page, re.DOTALL | re.MULTILINE)
    done = shell(
        "".join(code for kind, code in blocks if kind == "sh" and "pip" not in code), tmp_path
    )
    assert done.returncode == 0, done.stderr
    printed, amounts = (code for kind, code in blocks if kind == "text")
    assert done.stdout.splitlines()[:2] == printed.splitlines()[:2]
    (tmp_path / "shown.csv").write_text(amounts)
    found, shown = (pd.read_csv(tmp_path / f, index_col=0) for f in ("amounts.csv", "shown.csv"))
    pd.testing.assert_frame_equal(found, shown, atol=1e-3, check_dtype=False)
    assert (tmp_path / "amounts.png").stat().st_size > 0
