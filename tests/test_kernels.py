"""The Numba kernels, against the torch steps that they stand in for."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest import mock

import numba
import numpy as np
import pytest
import torch

import torch_scsa as ts
from tests.checks import median_snr, violation
from torch_scsa.engine import _driver, _loop
from torch_scsa.kernels import _dispatch, _few, _products, _rough, _simd, _tile
from torch_scsa.problems import make_problem

both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.fixture(autouse=True)
def _no_inductor(monkeypatch):
    monkeypatch.setattr(_loop, "fused_call", None)


@pytest.fixture(autouse=True)
def _types_follow_from_the_dtype(monkeypatch):
    """`by_dtype` relies on this, and does not check it."""
    entry_point = _simd._entry_point

    def checked(kernel, dtype, arguments):
        found = entry_point(kernel, dtype, arguments)
        assert found is kernel.get_overload(tuple(map(numba.typeof, arguments)))
        return found

    monkeypatch.setattr(_simd, "_entry_point", checked)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("k", "m", "count"), [(1, 1, 1), (7, 33, 5), (70, 64, 29)])
def test_products_of_some_rows(k, m, count, dtype):
    rng = np.random.default_rng(0)
    matrix, x = (rng.standard_normal(shape).astype(dtype) for shape in ((k, m), (40, k)))
    out, slots = _products.room(1, 40, m, matrix.dtype)[0], rng.permutation(40)
    _products.multiply(x, _products.packed(torch.tensor(matrix)), out, slots, count)
    expected = x @ matrix
    expected[slots[count:]] = 0
    np.testing.assert_allclose(out[:, :m], expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.skipif(not _tile.HAS_PAIRS, reason="this CPU has no use for them")
@pytest.mark.parametrize(("k", "m", "count"), [(1, 1, 1), (7, 33, 5), (301, 150, 29)])
def test_rough_products_keep_their_error(k, m, count):
    rng, single = np.random.default_rng(0), np.dtype(np.float32)
    sizes = np.logspace(0, -6, k, dtype=single)
    matrix = rng.standard_normal((k, m), dtype=single) * sizes[:, None]
    x = rng.standard_normal((40, k), dtype=single) / sizes
    # A row along a column has the largest sum that there can be.
    x[0], x[1], x[2] = 1e9 * matrix[:, 0] / sizes**2, 0, 1e-9 * x[2]
    out, spare = _products.room(1, 40, m, single)[0], _products.room(1, 40, k, np.dtype("i2"))[0]
    forms = _rough.rounded(matrix, sizes), _products.pack(matrix)
    _rough.multiply_roughly(x, *forms, out, np.arange(40), count, spare)
    expected = x[:count].astype(float) @ matrix
    errors = np.linalg.norm(out[:count, :m] - expected, axis=1)
    assert (errors <= 2 * _rough.relative_error(k) * np.linalg.norm(expected, axis=1)).all()


@pytest.mark.parametrize("matrix", ["gaussian", "conditioned", "binary"])
def test_rough_products_lose_nothing_on_exact_data(matrix):
    A, b, x = make_problem(100, 200, 15, batch=16, noise_std=0, matrix=matrix)
    fused, eager = (ts.solve(A, b, fused=flag) for flag in (True, False))
    assert fused.converged.all()
    assert median_snr(fused.x, x) > min(median_snr(eager.x, x) - 3, 100)


@pytest.mark.parametrize(("dtype", "reach"), [(np.float32, 40), (np.float64, 300)])
def test_the_exponential(dtype, reach):
    slope, points = numba.njit(lambda a: _simd.slope(a)), np.linspace(0, reach, 999, dtype=dtype)
    errors = np.array([slope(a) for a in points]) / np.exp(-points.astype(float)) - 1
    assert (abs(errors) < 2 * (1 + points) * np.finfo(dtype).eps).all()


def assert_same(ours, theirs):
    for field, expected in zip(ours, theirs, strict=True):
        if isinstance(field, tuple):
            assert_same(field, expected)
        else:
            torch.testing.assert_close(field, expected, rtol=1e-6, atol=1e-8)


@pytest.fixture
def compared(monkeypatch):
    """Runs the torch form beside each call of a kernel. Gives the names of those compared."""
    names = set()

    def beside(function, kernel):
        def run(*arguments):
            ours = kernel(*arguments)
            if function.__name__ in ("splitting_step", "search_move"):
                A, data, state, limit, every = arguments
                theirs = _loop.Runner(limit).run(function, A, data, state, every)
            elif function.__name__ == "first_pass":
                problem, now = arguments
                eager = replace(problem, runner=_loop.Runner(problem.runner.max_iter))
                theirs = function(eager, now)
            elif function.__name__ == "unfactored_pass":
                (problem,) = arguments
                theirs = function(replace(problem, runner=_loop.Runner(problem.runner.max_iter)))
            else:
                theirs = function(*arguments)
            if function.__name__ == "search_move":
                # Among moves that gain nothing, rounding picks the last few.
                assert_same((ours.best, ours.best_score), (theirs.best, theirs.best_score))
            else:
                assert_same(ours, theirs)
            names.add(function.__name__)
            return ours

        return run

    kernels = {function: beside(function, k) for function, k in _dispatch._kernels().items()}
    monkeypatch.setattr(_dispatch, "_kernels", lambda: kernels)
    return names


def settings(name, x):
    weights = (0.5 + torch.arange(x.shape[-1]) % 7 / 5) * (torch.arange(x.shape[-1]) != 3)
    return {
        "blind": {},
        "told": {"noise_std": 0.01},
        "positive": {"nonneg": True},
        "weights": {"weights": weights, "noise_std": 0.01},
        "start": {"x0": 0.5 * x},
        "lasso": {"lam": 0.05, "sigma_min": torch.inf},
        "jumping": {"lam": 0.2, "sigma_min": 0.01},
    }[name]


NAMES = ["blind", "told", "positive", "weights", "start", "lasso", "jumping"]


def problem(n, m, s, matrix="gaussian", batch=15):
    A, b, x = make_problem(n, m, s, batch=batch, noise_std=0.01, matrix=matrix, dtype=torch.float64)
    return A, b + (x.abs() - x) @ A.T, x.abs()


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("n", "m", "s"), [(61, 130, 12), (90, 50, 35)])
def test_message_passing_and_splitting(compared, n, m, s, name):
    A, b, x = problem(n, m, s)
    ts.solve(A, b, fused=True, **settings(name, x))
    assert "first_pass" in compared
    assert name not in ("lasso", "jumping") or {"splitting_step", "inspect"} <= compared


@pytest.mark.filterwarnings("ignore::torch_scsa.ConvergenceWarning")
@pytest.mark.parametrize("max_iter", [1, 4, None])
@pytest.mark.parametrize("name", NAMES[:3])
@pytest.mark.parametrize("s", [3, 30, 75])
def test_the_first_try(compared, s, name, max_iter):
    A, b, x = problem(150, 261, s, batch=40)
    ts.solve(A, b, fused=True, max_iter=max_iter, **settings(name, x))
    assert "unfactored_pass" in compared


@both_precisions
@pytest.mark.parametrize("noise_std", [0, 0.01])
@pytest.mark.parametrize("batch", [3, 40])
def test_the_first_try_is_stationary_and_as_good(batch, noise_std, dtype):
    A, b, x = make_problem(200, 400, 30, batch=batch, noise_std=noise_std, dtype=dtype)
    fused, eager = (ts.solve(A, b, fused=fused) for fused in (True, False))
    assert fused.converged.all()
    assert violation(A, b, fused).max() < 0.04
    assert median_snr(fused.x, x) > median_snr(eager.x, x) - (0.1 if noise_std else 6)


@pytest.mark.parametrize("name", NAMES[:5])
def test_the_search(compared, name):
    A, b, x = problem(30, 70, 5, "correlated")
    ts.solve(A, b, fused=True, **settings(name, x))
    assert "search_move" in compared


@pytest.mark.parametrize("max_iter", [1, 2, 5, 9])
@pytest.mark.parametrize("n", [30, 60])
def test_a_short_budget(compared, n, max_iter):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        A, b, _ = problem(n, 100, n // 6)
        fused, eager = (ts.solve(A, b, max_iter=max_iter, fused=f) for f in (True, False))
    assert compared
    assert torch.equal(fused.status, eager.status)
    torch.testing.assert_close(fused.x, eager.x)


def test_a_start_on_repeated_columns():
    A, b, x = problem(20, 40, 3)
    found = ts.solve(torch.cat([A, A], 1), b, x0=torch.cat([x, x], 1), fused=True).x
    assert median_snr(found[:, :40] + found[:, 40:], x) > 30


@both_precisions
@pytest.mark.parametrize("noise_std", [0, 0.01])
@pytest.mark.parametrize("matrix", ["gaussian", "correlated"])
def test_answers_are_stationary_and_as_good(matrix, noise_std, dtype):
    A, b, x = make_problem(80, 160, 12, batch=32, noise_std=noise_std, matrix=matrix, dtype=dtype)
    fused, eager = (ts.solve(A, b, fused=fused) for fused in (True, False))
    assert fused.converged.all()
    assert noise_std == 0 or violation(A, b, fused).max() < 0.05
    assert median_snr(fused.x, x) > min(median_snr(eager.x, x) - 0.1, 100)


def test_threads_change_nothing(monkeypatch):
    A, b, _ = make_problem(60, 120, 10, batch=50, noise_std=0.01)
    layer = ts.SCSA(A, fused=True)
    alone = layer(b)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    with ThreadPoolExecutor(2) as pool:
        assert all(torch.equal(x, alone) for x in pool.map(layer, [b] * 4))


def test_a_layer_follows_its_matrix_and_trains():
    A, b, x = make_problem(60, 120, 6, batch=4, noise_std=0.01)
    fused, eager = (ts.SCSA(torch.nn.Parameter(A.flip(1)), fused=f) for f in (True, False))
    for layer in (fused, eager):
        layer(b)
        layer.A.data.copy_(A)
        (layer(b) - x).square().sum().backward()
    torch.testing.assert_close(fused.A.grad, eager.A.grad, atol=1e-4, rtol=1e-2)


@both_precisions
@pytest.mark.parametrize("unit", [1, 1e-30, 3e-43, 1e37, 0, torch.nan, torch.inf])
@pytest.mark.parametrize("given", [{}, {"noise_std": 0.01}, {"nonneg": True}, {"max_iter": 6}])
def test_a_few_signals_take_a_shortcut_to_the_same_solution(monkeypatch, dtype, unit, given):
    A, b, _ = problem(60, 120, 6, batch=4)
    A, b = (A * torch.linspace(0.01, 3, 120)).to(dtype), (b * unit).to(dtype).view(2, 2, 60)
    monkeypatch.setattr(_few, "solve_few", spy := mock.Mock(wraps=_few.solve_few))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        with mock.patch.object(_driver, "run_chunks", wraps=_driver.run_chunks) as general:
            quick = ts.solve(A, b, fused=True, **given)
        spy.return_value = None
        expected = ts.solve(A, b, fused=True, **given)
    assert unit != 1 or general.called == ("max_iter" in given)
    for name in ("x", "status", "n_iter", "lam", "sigma", "residual_norm"):
        pair = getattr(quick, name), getattr(expected, name)
        torch.testing.assert_close(*pair, rtol=0, atol=0, equal_nan=True)


def test_bad_samples_leave_the_others_alone():
    A, b, x = make_problem(60, 120, 6, batch=4)
    b[0, 0], b[1] = torch.nan, 0
    with pytest.warns(ts.ConvergenceWarning, match="1 of 4"):
        solution = ts.solve(A, b, fused=True)
    assert not solution.x[1].any()
    torch.testing.assert_close(solution.x[2:], x[2:], atol=1e-4, rtol=0)


def test_numba_is_not_imported_unless_it_is_asked_for():
    program = (
        "import sys, torch_scsa as ts; ts.solve([[1.0]], [1.0]); assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
