"""Approximate message passing, which `auto` tries on a random matrix before it factors A."""

import math
from unittest import mock

import numpy as np
import pytest
import scipy.special
import torch

import torch_scsa as ts
from tests.checks import violation
from torch_scsa._base import survivors
from torch_scsa.linear import _sensing
from torch_scsa.methods.auto import _auto
from torch_scsa.problems import make_matrix, make_problem, make_signals

snr = ts.metrics.snr


@pytest.fixture
def factorised(monkeypatch):
    monkeypatch.setattr(_sensing, "factorise", spy := mock.Mock(wraps=_sensing.factorise))
    return spy


def by_the_table(A, b, **settings):
    with mock.patch.object(_auto, "suits_unfactored", return_value=False):
        return ts.solve(A, b, **settings)


def measure(A, x, noise_std):
    generator = torch.Generator().manual_seed(1)
    return x @ A.T + noise_std * torch.randn(len(x), len(A), generator=generator, dtype=A.dtype)


def transcription(A, b, steps):
    """The iteration as the manual has it, with SciPy's Lambert W and no table."""
    (n, m), x, z = A.shape, 0, b
    r, crowd = A.T @ b, 0.025 * m
    for _ in range(steps):
        theta = np.linalg.norm(z) * math.sqrt(2 / n * math.log(m / (4.4 * (crowd + 0.05))))
        size = np.maximum(abs(r) / theta, 1)
        W, passed = scipy.special.lambertw(-0.8 * np.exp(-0.8 * size)).real, size > 1
        old, x = x, np.sign(r) * theta * (size + W / 0.8) * passed
        beta = np.minimum(1 / (1 + W), 2.5)[passed].sum() / n
        crowd, residual = (abs(x) / theta / size**3).sum(), b - A @ x
        z = residual + beta * z
        r = r + (1 - 0.1 * beta) * (x + A.T @ residual + beta * (r - old) - r)
    return x


@pytest.mark.filterwarnings("ignore::torch_scsa.ConvergenceWarning")
@pytest.mark.parametrize("steps", [1, 2, 5])
def test_the_iterates_are_those_of_a_transcription(monkeypatch, steps):
    A, b, _ = make_problem(200, 400, 40, batch=12, noise_std=0.01, dtype=torch.float64)
    expected = np.array([transcription(A.numpy(), row, steps) for row in b.numpy()])
    monkeypatch.setattr(_auto, "on_subset", lambda chosen, work, problem, tried: tried)
    assert snr(ts.solve(A, b, max_iter=steps).x, expected).median() > 45


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("settings", [{}, {"noise_std": 0.01}, {"nonneg": True}, {"tol": 1e-3}])
def test_sparse_signals_need_no_factorisation(factorised, settings, dtype):
    A = make_matrix(250, 500, seed=2, dtype=dtype) * torch.logspace(-1, 1, 500)
    x = make_signals(24, 500, 20, seed=2, dtype=dtype).abs() / A.norm(dim=0)
    b = measure(A, x, 0.01)
    solution = ts.solve(A, b, **settings)
    assert "tol" in settings or not factorised.called
    assert (solution.route == ts.Route.MESSAGE_PASSING).all()
    assert solution.converged.all()
    assert solution.x.min() >= 0 if "nonneg" in settings else violation(A, b, solution).max() < 0.04
    assert 0.009 < solution.noise_std.median() < 0.011


def signals(kind, s):
    generator = torch.Generator().manual_seed(3)
    values, rank = torch.randn(64, 500, generator=generator), torch.arange(500)
    sizes = {
        "Gaussian": values.abs() * (rank < s),
        "equal": 1.0 * (rank < s),
        "decades": 10 ** (-3 * torch.rand(64, 500, generator=generator)) * (rank < s),
        "power law": (1 + 10 * rank / s) ** -1.5,
        "two sizes": torch.where(rank < 5, 1, 0.02) * (rank < s),
    }[kind]
    return (values.sign() * sizes).gather(1, torch.rand(64, 500, generator=generator).argsort())


@pytest.mark.parametrize("nonneg", [False, True])
@pytest.mark.parametrize(
    ("kind", "s", "noise_std"),
    [
        ("Gaussian", 10, 0.01),
        ("Gaussian", 10, 0.1),
        ("Gaussian", 100, 0.01),
        ("equal", 50, 0.01),
        ("decades", 60, 0.001),
        ("power law", 10, 0.01),
    ],
)
def test_it_is_as_accurate_as_the_table(kind, s, noise_std, nonneg):
    A, x = make_matrix(250, 500, seed=3), signals(kind, s)
    x = x.abs() if nonneg else x
    b = measure(A, x, noise_std)
    ours, theirs = (snr(f(A, b, nonneg=nonneg).x, x) for f in (ts.solve, by_the_table))
    assert (ours - theirs).mean() > -0.3


@pytest.mark.parametrize("s", [75, 85, 95])
def test_small_entries_on_which_it_stalls_are_not_taken_for_noise(s):
    A, x = make_matrix(250, 500, seed=4), signals("two sizes", s)
    ours, theirs = (snr(f(A, x @ A.T).x, x) > 80 for f in (ts.solve, by_the_table))
    assert theirs.sum() > 16
    assert (theirs & ~ours).sum() <= 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exact_data_are_fitted_to_rounding(factorised, dtype):
    A, b, x = make_problem(250, 500, 40, batch=16, noise_std=0, dtype=dtype)
    solution = ts.solve(A, b)
    assert not factorised.called
    assert solution.converged.all()
    assert ((solution.x - x).norm(dim=1) < 10 * torch.finfo(dtype).eps * x.norm(dim=1)).all()


@pytest.mark.parametrize("kind", ["orthogonal rows", "copied rows", "offset", "few rows"])
def test_other_spectra_go_straight_to_the_table(kind):
    G = make_matrix(200, 400, seed=5)
    A = {
        "orthogonal rows": torch.linalg.qr(G.T).Q.T,
        "copied rows": torch.cat([G, G[:50]]),
        "offset": G + 0.02,
        "few rows": G[:60],
    }[kind]
    b = measure(A, make_signals(4, 400, 5, seed=5), 0.001)
    torch.testing.assert_close(vars(ts.solve(A, b)), vars(by_the_table(A, b)), rtol=0, atol=0)


def test_neither_batch_mates_nor_the_shortcuts_of_a_cpu_change_an_answer(monkeypatch):
    A = make_matrix(200, 400, seed=6, dtype=torch.float64)
    x = torch.cat([make_signals(6, 400, s, seed=s, dtype=A.dtype) for s in (1, 30, 70, 100)])
    b = measure(A, x, 0.01)
    together = ts.solve(A, b)
    for i in range(0, 24, 5):
        alone = ts.solve(A, b[i])
        assert alone.n_iter == together.n_iter[i]
        torch.testing.assert_close(alone.x, together.x[i])
    for module in (survivors, ts.engine._loop):
        monkeypatch.setattr(module, "is_on_host", lambda _: False)
    torch.testing.assert_close(vars(ts.solve(A, b)), vars(together))


def test_a_budget_of_the_iterations_reported_is_enough():
    A, b, _ = make_problem(200, 400, 30, batch=8, noise_std=0.01)
    free = ts.solve(A, b)
    assert torch.equal(ts.solve(A, b, max_iter=int(free.n_iter.max())).x, free.x)
    with pytest.warns(ts.ConvergenceWarning):
        ts.solve(A, b, max_iter=int(free.n_iter.min()) - 2)


def test_a_budget_that_suffices_for_the_table_still_does():
    A, b, _ = make_problem(250, 500, 125, batch=16, noise_std=0.01)
    budget = int(by_the_table(A, b).n_iter.max())
    assert ts.solve(A, b, max_iter=budget).converged.all()
