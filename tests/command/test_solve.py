"""`torch-scsa solve`, from the files to the exit status."""

import csv
import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from PIL import Image
from sklearn.linear_model import Lasso

import torch_scsa as ts
from torch_scsa._command import _job

A, B, X = (t.double().numpy() for t in ts.problems.make_problem(20, 40, 3, batch=4, noise_std=1e-3))
SOLVE = "A.npy b.npy --output x.npy"


@pytest.fixture
def run(run):
    """Runs the command beside `A.npy` and `b.npy`."""
    np.save("A.npy", A)
    np.save("b.npy", B)
    return run


def test_from_matlab_and_a_spreadsheet_to_x_a_table_and_a_plot(run):
    scipy.io.savemat("A.mat", {"Phi": A, "other": X})
    np.savetxt("b.csv", B.T, delimiter=";", header="a;b;c;d", comments="")
    Path("b.csv").write_text(Path("b.csv").read_text().replace(".", ","), "utf-16")
    said = run("A.mat:Phi b.csv --output out/x.csv --table t.tsv --plot x.png")
    assert "4 samples as columns" in said.out
    assert "4 of 4 converged" in said.out
    assert "4/4" in said.err
    x = np.loadtxt("out/x.csv", delimiter=",")
    np.testing.assert_allclose(x, X.T, atol=0.02)
    with open("t.tsv") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [row["status"] for row in rows] == ["CONVERGED"] * 4
    assert [int(row["nonzeros"]) for row in rows] == np.count_nonzero(x, axis=0).tolist()
    residuals = [float(row["residual_norm"]) for row in rows]
    assert residuals == pytest.approx(np.linalg.norm(A @ x - B.T, axis=0))
    assert [float(row["lam"]) for row in rows] == pytest.approx(ts.solve(A, B).lam.tolist())
    assert np.asarray(Image.open("x.png")).std() > 0


@pytest.mark.parametrize(
    "arrange", [lambda v: v[0], lambda v: v[:1].T, lambda v: v.reshape(2, 2, -1)]
)
def test_x_is_laid_out_as_b_is(run, arrange):
    np.save("b.npy", arrange(B))
    run(SOLVE)
    np.testing.assert_allclose(np.load("x.npy"), arrange(X), atol=0.02, strict=True)


@pytest.mark.parametrize(
    ("in_A", "in_b", "warns"),
    [
        (np.linspace(400, 700, 20), np.linspace(400, 700, 20), True),
        (np.linspace(700, 400, 20), np.linspace(700, 400, 20), True),
        (np.linspace(400, 700, 20), np.linspace(400, 700, 20).round(), True),
        (np.linspace(400, 700, 20), B[0], False),
        (B[0], B[0], False),
    ],
)
def test_wavelengths_in_both_arrays_get_a_warning(run, in_A, in_b, warns):
    np.save("A.npy", np.column_stack([in_A, A]))
    np.save("b.npy", np.column_stack([in_b, B.T]))
    assert ("wavelengths" in run(f"{SOLVE} --quiet").err) == warns
    assert np.load("x.npy").shape == (41, 5)


def test_a_square_b_needs_a_flag(run):
    np.save("b.npy", np.tile(B, (5, 1)).T)
    assert "--samples columns" in run(SOLVE, 2).err
    run(f"{SOLVE} --samples columns")
    np.testing.assert_allclose(np.load("x.npy")[:, :4], X.T, atol=0.02)


def test_a_sparse_complex_matrix(run):
    scipy.io.savemat("d.mat", {"A": scipy.sparse.csc_matrix(A * 1j), "b": B.T})
    run("d.mat:A d.mat:b -o x.mat --plot x.svg")
    np.testing.assert_allclose(scipy.io.loadmat("x.mat")["x"], -1j * X.T, atol=0.02)


LAMS, WEIGHTS = np.array([0.01, 0.1, 0.2, 0.4]), np.linspace(0.5, 2, 40)


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ("--lam lam.txt --sigma-min inf --max-iter 1e4", {"lam": LAMS, "sigma_min": np.inf}),
        ("--noise_std 0.1 --weights w.txt", {"noise_std": 0.1, "weights": WEIGHTS}),
        (
            "--method fit --lam 0.1 --c 0.3 --penalty rational",
            {"method": "fit", "lam": 0.1, "options": ts.Options(c=0.3, penalty="rational")},
        ),
        ("--nonneg --row-weights r.txt", {"nonneg": True, "row_weights": WEIGHTS[:20]}),
        ("--groups g.txt --weights r.txt", {"groups": np.arange(40) // 2, "weights": WEIGHTS[:20]}),
        ("--joint", {"joint": True}),
        ("--max-nonzeros 2", {"max_nonzeros": 2}),
        ("--max-nonzeros k.txt", {"max_nonzeros": np.array([1, 2, 0, 3])}),
        ("--max-residual 0.5", {"max_residual": 0.5}),
        ("--max-residual lam.txt", {"max_residual": LAMS}),
        ("--transform dct --shape 5 8", {"transform": ts.operators.DCT((5, 8))}),
    ],
)
def test_flags_are_the_settings_of_solve(run, flags, settings):
    np.savetxt("lam.txt", LAMS)
    np.savetxt("k.txt", [1, 2, 0, 3])
    np.savetxt("w.txt", WEIGHTS[None])
    np.savetxt("r.txt", WEIGHTS[:20])
    np.savetxt("g.txt", np.arange(40) // 2)
    run(f"{SOLVE} {flags}")
    expected = ts.solve(A, B, **settings).x.flatten(1)
    np.testing.assert_allclose(np.load("x.npy"), expected, atol=1e-9)


@pytest.mark.parametrize(("cell", "flag"), [("", ""), ("NaN", "--nan-is-missing")])
def test_a_missing_measurement_is_left_out(run, cell, flag):
    cells = B.astype(str)
    cells[0, 0] = cells[2, 7] = cells[2, 19] = cell
    np.savetxt("b.csv", cells, "%s", ",")
    said = run(f"A.npy b.csv -o x.npy --method fit --lam 0.02 --sigma-min inf --tol 1e-10 {flag}")
    assert "missing measurements, but" in run(f"A.npy b.csv -o y.npy --method lp {flag}", 2).err
    assert "3 missing measurements" in said.out
    for x, b, kept in zip(np.load("x.npy"), B, cells != cell, strict=True):
        lasso = Lasso(0.02 / (2 * kept.sum()), fit_intercept=False, tol=1e-12, max_iter=10**5)
        np.testing.assert_allclose(x, lasso.fit(A[kept], b[kept]).coef_, atol=1e-6)


def test_samples_that_fail_are_named_and_x_is_still_written(run):
    np.save("b.npy", B * np.array([[0], [1], [np.nan], [0]]))
    said = run(f"{SOLVE} --max-iter 1 --method it --lam 0.01 --quiet --plot x.pdf", 1)
    assert not said.out
    assert "2 of 4 samples did not converge" in said.err
    assert "1 reached max_iter (1); 1 had NaN or inf in b (2)" in said.err
    assert np.isnan(np.load("x.npy")).any(1).tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("A.npy b.npy", "--output"),
        ("A.npy absent.csv -o x.npy", "absent.csv: No such file"),
        ("A.npy b.npy:b -o x.npy", "leave out ':b'"),
        ("b.npy A.npy -o x.npy", "has shape (20, 40) but A has shape (4, 20)"),
        ("A.npy b.npy -o x.xlsx", "ends in .npy"),
        ("A.npy b.npy -o b.npy --force", "also another file"),
        ("A.npy b.npy -o A.npy/x.npy", "cannot write A.npy/x.npy"),
        ("A.npy b.npy -o s3://bucket/x.npy", "is a URL"),
        (f"{SOLVE} --samples columns", "can only be rows"),
        (f"{SOLVE} --lam 0,05", "--lam 0,05 is neither a number"),
        (f"{SOLVE} --lam -1 --table t.csv", "lam holds -1"),
        (f"{SOLVE} --weights b.npy", "give 40 values"),
        (f"{SOLVE} --max-iter 2.5", "--max-iter"),
        (f"{SOLVE} --max-nonzeros 2.5", "must be a whole number"),
        (f"{SOLVE} --labels", "no place for --labels"),
        (f"{SOLVE} --labels-in c.csv row", "none of the files"),
        (f"{SOLVE} --labels-in b.npy top", "choose from none, row"),
        (f"{SOLVE} --labels-in b.npy row", "has no labels"),
        (f"{SOLVE} --level 0.9", "--level is for --posterior"),
        (f"{SOLVE} --posterior p.csv --level 95", "between 0 and 1"),
        (f"{SOLVE} --posterior p.csv --total 1", "--total does not go with --posterior"),
        (f"{SOLVE} --method omp", "unknown method 'omp'"),
        (f"{SOLVE} --device abacus", "--device abacus"),
        (f"{SOLVE} --transform dct --shape 5 5", "A has 40 columns"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, line, cause):
    (message,) = run(line, 2).err.splitlines()
    assert cause in message
    assert sorted(os.listdir()) == ["A.npy", "b.npy"]


def test_a_file_is_replaced_only_by_force_and_only_by_a_whole_one(run, monkeypatch):
    Path("x.npy").write_text("mine")
    assert "--force" in run(SOLVE, 2).err
    with monkeypatch.context() as patch:
        patch.setattr(_job, "solve", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
        assert "stopped by SIGTERM" in run(f"{SOLVE} --force", 128 + signal.SIGTERM).err
    assert Path("x.npy").read_text() == "mine"
    assert sorted(os.listdir()) == ["A.npy", "b.npy", "x.npy"]
    run(f"{SOLVE} --force")
    assert np.load("x.npy").shape == X.shape


@pytest.mark.parametrize("as_columns", [False, True])
def test_a_large_npy_is_never_in_memory_whole(run, monkeypatch, as_columns):
    monkeypatch.setattr(_job, "_PART", 2**15)
    b, lams, live = np.zeros((60_000, 20)), np.ones(60_000), [0, 819, 30_000, 59_999]
    b[live], lams[live] = B, LAMS
    np.save("b.npy", b.T.copy() if as_columns else b)
    np.save("lam.npy", lams)
    expected = ts.solve(A, B, lam=LAMS).x
    # NumPy reports its arrays to tracemalloc, and both b and x pass through NumPy.
    tracemalloc.start()
    run(f"{SOLVE} --lam lam.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < b.nbytes
    x = np.load("x.npy").T if as_columns else np.load("x.npy")
    assert np.flatnonzero(x.any(1)).tolist() == live
    np.testing.assert_allclose(x[live], expected, atol=1e-3)


def test_a_missing_extra_is_named(run, monkeypatch):
    scipy.io.savemat("A.mat", {"A": A})
    for module in ("scipy.io", "matplotlib"):
        monkeypatch.setitem(sys.modules, module, None)
    for line in ("A.mat b.npy -o x.npy", "A.npy b.npy -o x.mat", f"{SOLVE} --plot x.png"):
        assert 'pip install ".[cli]"' in run(line, 2).err


def test_the_module_runs_without_any_extra(run):
    for name in ("lightning", "jsonargparse", "scipy", "h5py", "matplotlib", "openpyxl", "pandas"):
        Path(f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    env = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, "-m", "torch_scsa", "solve", "A.npy", "b.npy", "-o", "x.txt"]
    subprocess.run(command, env=env, check=True, timeout=300)
    np.testing.assert_allclose(np.loadtxt("x.txt"), X, atol=0.02)


def test_a_residual_far_above_the_stated_noise_gets_one_line(run):
    np.save("A.npy", np.vstack([A, A, A])[:, :10] + np.eye(60, 10))
    np.save("b.npy", np.random.default_rng(0).standard_normal((4, 60)))
    lines = run(f"{SOLVE} --noise-std 0.001").err.splitlines()
    (line,) = (line for line in lines if "far above the stated noise_std" in line)
    assert line.startswith("torch-scsa: warning: ")


def test_bounds_and_a_total_hold(run, monkeypatch):
    monkeypatch.setattr(_job, "_PART", 1)
    high, sums = np.linspace(0.2, 0.5, 40), np.linspace(-0.02, 1, 44)
    np.save("b.npy", np.tile(B, (11, 1)))
    np.save("high.npy", high)
    np.save("sums.npy", sums)
    run(f"{SOLVE} --bounds -1e-1 high.npy --total sums.npy --lam 0.05 --method fit")
    x = np.load("x.npy")
    assert ((x >= -0.1) & (x <= high)).all()
    np.testing.assert_allclose(x.sum(1), sums, atol=1e-12)


def test_each_loss_has_its_flags(run):
    counts = np.random.default_rng(0).poisson(np.exp(B) + 2).astype(float)
    np.save("background.npy", np.full(20, 2.0))
    cases = {
        "robust --bounds none 1": (B, {"loss": ts.losses.Robust(), "bounds": (None, 1)}),
        "Clipped --clip -inf 0.3": (B.clip(max=0.3), {"loss": ts.losses.Clipped(high=0.3)}),
        "poisson --link log --background background.npy": (
            counts,
            {"loss": ts.losses.Poisson(background=2)},
        ),
        "logistic": (1.0 * (B > 0), {"loss": ts.losses.Logistic()}),
    }
    for flags, (b, settings) in cases.items():
        np.save("b.npy", b)
        run(f"{SOLVE} --force --lam 0.5 --loss {flags}")
        np.testing.assert_allclose(np.load("x.npy"), ts.solve(A, b, lam=0.5, **settings).x)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--loss huber", "choose from Robust"),
        ("--loss clipped", "give --clip LOW HIGH"),
        ("--loss robust --background 1", "--background is for --loss poisson"),
        ("--loss poisson", "Poisson needs counts"),
        ("--bounds 0 0.01 --total 1", "no x meets total"),
        ("--bounds 0 much", "--bounds much is neither a number"),
    ],
)
def test_a_mistake_in_a_loss_or_a_constraint_gets_one_line(run, flags, cause):
    (line,) = run(f"{SOLVE} {flags}", 2).err.splitlines()
    assert cause in line
