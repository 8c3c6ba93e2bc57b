"""The competitors, against other libraries and against their own optimality conditions."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from sklearn.linear_model import Lasso

import torch_scsa as ts
from torch_scsa import baselines
from torch_scsa.baselines._thresholding import log_threshold

F64 = torch.float64
NOISY = {
    name: partial(getattr(baselines, name), noise_std=0.01)
    for name in ("ist", "fista", "scad", "ilt", "ist_p", "robust_sl0")
}
NOISY["ist_0.1"] = partial(baselines.ist_p, p=0.1, noise_std=0.01)
EXACT = {
    name: getattr(baselines, name)
    for name in ("basis_pursuit", "reweighted_l1", "lp_quasinorm", "sl0")
}
ALL = NOISY | EXACT


def problem(s=6, noise=0.01, batch=3, dtype=F64, n=40, **options):
    return ts.problems.make_problem(
        n, 2 * n, s, batch=batch, noise_std=noise, dtype=dtype, **options
    )


def other_units():
    """A and b for which the solvers' own units differ from the caller's."""
    A, b, _ = problem()
    return 3 * A, 20 * b


def assert_stationary(A, b, x, slope, slope_at_zero):
    pull = 2 * (b - x @ A.T) @ A
    torch.testing.assert_close(pull[x != 0], (slope * x.sign())[x != 0], atol=1e-6, rtol=0)
    assert x.any()
    assert pull[x == 0].abs().max() <= slope_at_zero


@pytest.mark.parametrize("solver", [baselines.ist, baselines.fista])
def test_the_lasso_agrees_with_scikit_learn(solver):
    A, b = other_units()
    weights = torch.linspace(0.5, 2, 80, dtype=F64)
    model = Lasso(alpha=5.0 / (2 * 40), fit_intercept=False, tol=1e-13, max_iter=10**5)
    expected = torch.from_numpy(model.fit((A / weights).numpy(), b.T.numpy()).coef_) / weights
    torch.testing.assert_close(solver(A, b, lam=5.0, weights=weights, tol=1e-12).x, expected)


def test_fista_takes_fewer_steps_than_ist_at_the_paper_s_lambda():
    A, b, _ = problem(12)
    fast, slow = NOISY["fista"](A, b), NOISY["ist"](A, b)
    assert (fast.n_iter < slow.n_iter).all()
    quantile = float(torch.special.ndtri(torch.tensor(1 - 0.5 / 160, dtype=F64)))
    assert fast.lam.tolist() == pytest.approx([2 * 1.05 * 0.01 * quantile] * 3)


@pytest.mark.slow
def test_scad_agrees_with_skglm():
    from skglm.penalties import SCAD

    A, b, _ = problem()
    A, b, step = 1.5 * A, 3 * b, 0.05
    penalty = SCAD(alpha=0.4, gamma=3.7)
    # skglm's objective is half of ours. Its scalar prox spares the compilation of its solvers.
    expected = baselines.fista(A, b, lam=0.8).x
    prox = np.vectorize(lambda v: penalty.prox_1d(v, step, 0))
    for _ in range(1200):
        expected = torch.from_numpy(prox((expected + step * (b - expected @ A.T) @ A).numpy()))
    x = baselines.scad(A, b, lam=0.8, tol=1e-12).x
    assert ((x.abs() > 0.4) & (x.abs() < 3.7 * 0.4)).any()
    torch.testing.assert_close(x, expected, atol=1e-6, rtol=0)


def test_the_log_threshold_agrees_with_pyproximal():
    from pyproximal import Log1

    v = torch.linspace(-2, 2, 400, dtype=F64)
    expected = torch.from_numpy(Log1(sigma=1.0, delta=0.03).prox(v.numpy(), 0.4))
    # Log1 thresholds at √(2τ) − δ: its τ is twice the weight of the logarithm.
    torch.testing.assert_close(log_threshold(v, torch.tensor(0.2), torch.tensor(0.03)), expected)


def test_ilt_is_stationary_in_the_caller_s_units():
    A, b = other_units()
    x = baselines.ilt(A, b, lam=3.0, beta=0.5, tol=1e-12).x
    assert_stationary(A, b, x, 3.0 / (x.abs() + 0.5), 3.0 / 0.5)


@pytest.mark.parametrize("p", [0.5, 0.1])
def test_ist_p_is_a_fixed_point_of_the_paper_s_step(p):
    A, b = other_units()
    x = baselines.ist_p(A, b, p=p, lam=3.0, tol=1e-12).x
    mu = 0.99 / (2 * torch.linalg.matrix_norm(A, 2) ** 2)
    v = x + 2 * mu * (b - x @ A.T) @ A
    assert x.any()
    torch.testing.assert_close(x, v.sign() * (v.abs() - mu * 3.0 * v.abs() ** (p - 1)).relu())


@pytest.mark.parametrize("noise", [0.0, 0.2])
def test_sl0_is_the_plain_loop(noise):
    A, b = other_units()
    inverse, radius, floor = torch.linalg.pinv(A), noise * math.sqrt(40), noise / 10 or 1e-4
    x = inverse @ b[0]
    sigma, products = 2 * x.abs().max(), 1
    while sigma > floor:
        for _ in range(8):
            x = x - 2 * x * torch.exp(-((x / sigma) ** 2))
            residual = b[0] - A @ x
            x = x + inverse @ residual * max(1 - radius / residual.norm(), 0)
        sigma, products = sigma * 0.8, products + 8
    found = baselines.robust_sl0(A, b, noise_std=noise) if noise else baselines.sl0(A, b)
    torch.testing.assert_close(found.x[0], x)
    assert found.n_iter[0] == products


@pytest.mark.parametrize(
    ("solver", "slope"),
    [
        (baselines.reweighted_l1, lambda size: 1 / (size + 0.1)),
        (baselines.lp_quasinorm, lambda size: (size + 1e-8) ** -0.5),
    ],
)
def test_reweighting_ends_at_a_fixed_point_and_beats_l1(solver, slope):
    A, b, truth = problem(20, 0, batch=16)
    x, convex = solver(3 * A, 20 * b).x, baselines.basis_pursuit(A, b).x
    torch.testing.assert_close(baselines.basis_pursuit(3 * A, 20 * b, weights=slope(x.abs())).x, x)
    x = solver(A, b).x
    assert (ts.metrics.snr(x, truth) > 60).sum() > (ts.metrics.snr(convex, truth) > 60).sum()


@pytest.mark.parametrize("matrix", ["gaussian", "correlated", "fourier"])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_the_oracle_is_least_squares(matrix, dtype, noise):
    A, b, x = problem(20, noise, matrix=matrix, dtype=dtype)
    found = baselines.oracle(A, b, x != 0).x
    assert not found[x == 0].any()
    for row, support, estimate in zip(b, x != 0, found, strict=True):
        expected = np.linalg.lstsq(A[:, support].numpy(), row.numpy(), rcond=None)[0]
        error = np.linalg.norm(estimate[support].numpy() - expected) / np.linalg.norm(expected)
        assert error < 20 * np.linalg.cond(A[:, support].numpy()) * torch.finfo(dtype).eps


def test_the_oracle_with_an_empty_or_too_large_support():
    A, b, _ = problem()
    assert not baselines.oracle(A, b, torch.zeros(80, dtype=torch.bool)).x.any()
    found = baselines.oracle(A, b, torch.ones(80, dtype=torch.bool)).x
    torch.testing.assert_close(found, b @ torch.linalg.pinv(A).T)


@pytest.mark.parametrize("name", ["scad", "ilt", "ist_p", "ist_0.1", "robust_sl0"])
def test_the_concave_competitors_are_nearer_the_oracle_than_the_lasso(name):
    A, b, x = problem(25, batch=24, n=125, dtype=torch.float32)
    solutions = baselines.oracle(A, b, x != 0), NOISY[name](A, b), NOISY["fista"](A, b)
    best, found, lasso = (ts.metrics.median_snr(solution.x, x) for solution in solutions)
    # Robust SL0 leaves noise in the entries off the support, which the thresholds set to 0.
    assert best - found < (found - lasso) / (1 if name == "robust_sl0" else 2)


@pytest.mark.parametrize("name", list(ALL))
def test_a_batch_with_a_matrix_per_sample_equals_its_samples(name, device):
    A = torch.stack([ts.problems.make_matrix(20, 40, seed=k) for k in range(4)]).to(device)
    x = ts.problems.make_signals(4, 40, 2).to(device)
    b = ts.problems.measure(A, x, noise_std=0.01 * (name in NOISY))
    b[2], b[3, 0] = 0, math.nan
    with pytest.warns(ts.ConvergenceWarning, match="1 of 4 samples hold NaN"):
        solution = ALL[name](A, b.requires_grad_())
    assert solution.status.tolist() == [0, 0, 0, ts.Status.NONFINITE_INPUT]
    assert not solution.x.requires_grad
    assert not solution.x[2].any()
    torch.testing.assert_close(solution.x[1], ALL[name](A[1], b[1]).x, atol=2e-3, rtol=0)
    assert ts.metrics.snr(solution.x[:2], x[:2]).min() > 20


@pytest.mark.parametrize("name", ["fista", "ist", "scad", "ilt", "ist_p"])
def test_operators_and_complex_data(name):
    A, b, x = problem(4, matrix="fourier")
    found = NOISY[name](ts.operators.Dense(A), b).x
    assert ts.metrics.snr(found, NOISY[name](A, b).x).min() > 50
    assert ts.metrics.snr(found, x).min() > 20


def test_sl0_reports_an_infeasible_b():
    with pytest.warns(ts.ConvergenceWarning, match="no x with Ax = b"):
        baselines.sl0([[1.0, 2.0, 3.0], [1.0, 2.0, 3.0]], [1.0, 2.0])


@pytest.mark.parametrize("name", ["fista", "scad", "ilt", "reweighted_l1", "lp_quasinorm"])
def test_max_iter_has_a_status(name):
    A, b, _ = problem(20)
    with pytest.warns(ts.ConvergenceWarning, match="3 of 3 samples reached max_iter=5"):
        assert ALL[name](A, b, max_iter=5).n_iter.tolist() == [5] * 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (baselines.fista, "pass noise_std or lam"),
        (partial(baselines.robust_sl0, noise_std=None), "pass noise_std"),
        (partial(baselines.ist_p, p=0.3, noise_std=0.1), "for p=0.3 pass lam"),
        (partial(baselines.lp_quasinorm, p=1), "p is 1;"),
        (partial(baselines.scad, lam=1, a=0.5), "a is 0.5;"),
        (partial(baselines.sl0, c=1.0), "c is 1.0;"),
        (partial(baselines.sl0, memory_limit=10), "bytes"),
        (partial(baselines.basis_pursuit, memory_limit=10), "bytes"),
        (lambda A, b: baselines.sl0(ts.operators.Dense(A), b), "pseudo-inverse"),
        (partial(baselines.oracle, support=[1, 5]), "boolean mask"),
        (partial(baselines.oracle, support=[True, False]), r"support has shape \(2,\)"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    A, b, _ = problem()
    with pytest.raises((ValueError, TypeError), match=message):
        call(A, b)
