"""The default method on the matrices that users bring: uncentred, correlated, tall and tiny."""

import numpy as np
import pytest
import pywt
import scipy.sparse
import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

import torch_scsa as ts
from benchmarks import sweep
from tests.checks import median_snr, violation
from torch_scsa import operators as ops
from torch_scsa.problems import make_matrix, make_problem, make_signals, measure

both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])


@both_precisions
@pytest.mark.parametrize("weights", [None, [0, 1]])
def test_a_trend_over_years(weights, dtype):
    years = np.arange(1990, 2021)
    A, b = np.c_[np.ones(31), years].astype(dtype), (5 + 0.5 * (years - 1990)).astype(dtype)
    assert ts.solve(A, b, weights=weights).x.tolist() == pytest.approx([-990, 0.5], rel=1e-4)


@pytest.mark.parametrize("noise_std", [0, None])
def test_two_equations(noise_std):
    x = ts.solve([[1, 2], [3, 4]], [5, 11], noise_std=noise_std).x
    assert x.tolist() == pytest.approx([1, 2], rel=1e-4)


@pytest.mark.parametrize("shape", [(2, 3), (5, 12), (12, 12), (30, 60), (70, 70), (90, 60)])
def test_without_noise_a_dense_signal_is_fitted(shape):
    A = make_matrix(*shape, dtype=torch.float64)
    b = measure(A, make_signals(32, shape[1], shape[1], dtype=torch.float64))
    assert (ts.solve(A, b, noise_std=0).residual_norm < 1e-8 * b.norm(dim=1)).all()


@both_precisions
def test_features_far_from_zero(dtype):
    A = np.c_[np.random.default_rng(0).uniform(10_000, 10_100, (1000, 3)), np.ones(1000)]
    x = ts.solve(A.astype(dtype), (A @ [3, 1, -5, 200]).astype(dtype)).x
    assert x.tolist() == pytest.approx([3, 1, -5, 200], rel=1e-2 if dtype == "float32" else 1e-9)


@pytest.mark.parametrize("dtype", ["int64", "float32"])
def test_targets_far_from_zero(dtype):
    A = np.c_[np.random.default_rng(0).integers(0, 10, (200, 5)), np.ones(200, int)]
    x = ts.solve(A.astype(dtype), (A @ [3, -2, 1, 0, 0, 10**6]).astype(dtype)).x
    assert x.tolist() == pytest.approx([3, -2, 1, 0, 0, 10**6], rel=5e-3)


@both_precisions
def test_raw_diabetes_data(dtype):
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X, held = np.c_[np.ones(len(X)), X].astype(dtype), np.arange(len(X)) % 3 == 0
    x = ts.solve(X[~held], y[~held].astype(dtype)).x.numpy()
    assert 1 - np.mean((X[held] @ x - y[held]) ** 2) / y[held].var() >= 0.49


@pytest.mark.parametrize("shape", [(20, 15), (30, 20), (100, 60)])
@pytest.mark.parametrize("weights", [None, 1.5])
def test_a_tall_system_with_a_dense_answer(shape, weights):
    A, x = make_matrix(*shape), make_signals(32, shape[1], shape[1])
    assert ts.metrics.snr(ts.solve(A, measure(A, x), weights=weights).x, x).min() > 90


@pytest.mark.parametrize("shape", [(30, 10), (100, 60), (80, 80)])
def test_an_exact_sparse_answer_stays_sparse(shape):
    A, b, x = make_problem(*shape, 4, batch=16)
    assert torch.equal(ts.solve(A, b).x != 0, x != 0)


@pytest.mark.parametrize("size", [20, 100, 2000])
def test_a_dense_signal_with_stated_noise_is_left_as_it_is(size):
    A, x = ops.DCT(size), make_signals(4, size, size)
    b = A(x) + 0.01 * make_signals(4, size, size, seed=1)
    assert ts.metrics.snr(ts.solve(A, b, noise_std=0.01).x, x).min() > 37


@both_precisions
@pytest.mark.parametrize("extra", ["zeros", "ones", "dummies"])
def test_redundant_columns_and_exact_targets(extra, dtype):
    t = np.arange(90)
    columns = {"zeros": 0 * t, "ones": t**0, "dummies": np.eye(3)[t % 3]}[extra]
    A = np.c_[t**0, 1990 + t, columns].astype(dtype)
    b = (5 + 0.5 * t + (extra == "dummies") * (t % 3)).astype(dtype)
    solution = ts.solve(A, b)
    assert solution.x[1] == pytest.approx(0.5, rel=1e-3)
    assert solution.residual_norm < 1e-4 * np.linalg.norm(b)


def test_rows_copied_with_their_noise_count_once():
    A, b, x = make_problem(30, 60, 4, batch=16, noise_std=0.01)
    copied = ts.solve(A.repeat(3, 1), b.repeat(1, 3)).x
    assert median_snr(copied, x) > median_snr(ts.solve(A, b).x, x) - 1


@pytest.mark.parametrize("shape", [(60, 100), (20, 40), (20, 10)])
def test_the_default_dtype_takes_no_part(shape):
    A, b, _ = make_problem(*shape, 8, batch=4, noise_std=0.2)
    expected = ts.solve(A, b).x
    torch.set_default_dtype(torch.float64)
    try:
        torch.testing.assert_close(ts.solve(A, b).x, expected)
    finally:
        torch.set_default_dtype(torch.float32)


def spectra(rng, n, m):
    """Smooth, positive and nearly parallel, as a library of reflectances is."""
    centres, widths = rng.uniform(0, n, (2, 6, m)) * [[[1]], [[0.1]]] + 2
    dips = np.exp(-(((np.arange(n)[:, None, None] - centres) / widths) ** 2))
    return 1 - (dips * rng.uniform(0, 0.15, (6, m))).sum(1)


def of_kind(name):
    return lambda rng, n, m: sweep.MATRICES[name](rng.standard_normal((n, m)), rng)


# How to make A, its shape, the number of non-zeros, and the noise level.
HARD = {
    "uncentred": (of_kind("ones, offset 100"), (300, 40), 5, 0.05),
    "uncentred and wide": (of_kind("offset 3"), (80, 200), 6, 0.05),
    "common factor": (of_kind("common factor"), (150, 90), 6, 0.05),
    "neighbours": (of_kind("neighbours 0.98"), (120, 240), 6, 0.05),
    "low rank": (of_kind("low rank"), (100, 200), 8, 0.05),
    "spectra": (spectra, (160, 120), 4, 0.002),
}


def hard(name, dtype=torch.float64, batch=16):
    build, (n, m), s, noise_std = HARD[name]
    A = torch.tensor(build(np.random.default_rng(1), n, m))
    x = make_signals(batch, m, s, "rademacher", seed=1, dtype=dtype)
    # A column of ones would be next to invisible beside the features.
    x[:, 0] = 0
    return A.to(dtype), measure(A.to(dtype), x, noise_std=noise_std), x, noise_std


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("name", HARD)
def test_close_columns_come_near_the_oracle(name, dtype):
    A, b, x, noise_std = hard(name, dtype)
    wide = torch.promote_types(dtype, torch.float64)
    oracle = torch.linalg.pinv(A.to(wide) * (x != 0)[:, None]) @ b.to(wide)[..., None]
    for level in (None, noise_std):
        solution = ts.solve(A, b, noise_std=level)
        assert median_snr(solution.x, x) > median_snr(oracle[..., 0], x) - 2
        assert violation(A, b, solution).max() < 0.05


@pytest.mark.parametrize(("dtype", "snr"), [(torch.float32, 80), (torch.float64, 200)])
def test_exact_steps_take_a_few_moves(dtype, snr):
    A, x = torch.ones(200, 200, dtype=dtype).tril(), make_signals(8, 200, 5, dtype=dtype)
    solution = ts.solve(A, measure(A, x))
    assert ts.metrics.snr(solution.x, x).min() > snr
    assert solution.n_iter.max() < 30


def test_an_ecg_under_a_sparse_binary_matrix():
    rng, W = np.random.default_rng(0), ops.Wavelet(256, "sym6", levels=4)
    ones = torch.tensor(rng.random((100, 256)).argsort(0) < 8).double()
    x = W.adjoint(torch.tensor(pywt.data.ecg()).double().unfold(0, 256, 128))
    A = W.adjoint(ones)
    b = measure(A, x)
    pursuit = ts.baselines.basis_pursuit(A, b, weights=A.norm(dim=0)).x
    assert median_snr(ts.solve(A, b).x, x) > median_snr(pursuit, x) - 0.5


def test_the_true_noise_level_does_no_harm_at_a_low_snr():
    A, x = make_matrix(100, 1000), make_signals(64, 1000, 10, "rademacher").abs()
    b = measure(A, x, noise_std=0.1)
    blind, told = (median_snr(ts.solve(A, b, noise_std=level).x, x) for level in (None, 0.1))
    assert told > blind - 1 > 12


def test_rows_of_zeros_count_only_if_they_hold_noise():
    A, b, x = make_problem(60, 120, 8, batch=16, noise_std=0.01, dtype=torch.float64)
    padded, plain = torch.cat([A, 0 * A, 0 * A]), median_snr(ts.solve(A, b).x, x)
    silent = torch.cat([b, 0 * b, 0 * b], 1)
    assert median_snr(ts.solve(padded, silent).x, x) > plain - 1
    assert median_snr(ts.solve(padded, measure(padded, x, noise_std=0.01)).x, x) > plain - 1.5


@pytest.mark.parametrize("name", ["uncentred", "neighbours", "spectra"])
def test_the_lasso_at_a_given_lam_is_scikit_learns(name):
    A, b, *_ = hard(name, batch=1)
    A, lam = A / A.norm(dim=0), 0.05
    theirs = Lasso(lam / 2 / len(A), fit_intercept=False, tol=1e-10, max_iter=10**6).fit(A, b[0])
    ours = ts.solve(A, b[0], lam=lam, sigma_min=np.inf).x
    costs = [
        (A @ x - b[0]).square().sum() + lam * x.abs().sum()
        for x in (ours, torch.tensor(theirs.coef_))
    ]
    assert costs[0] < 1.005 * costs[1]


def test_a_given_lam_decides_how_sparse_a_searched_answer_is():
    A, b, *_ = hard("neighbours", batch=4)
    counts = [int(ts.solve(A, b, lam=lam).x.count_nonzero()) for lam in (0.01, 1, 20, 1000)]
    assert counts[0] > counts[1] > counts[2] > counts[3] == 0


def test_weights_free_and_exclude_columns_of_a_search():
    A, b, x, _ = hard("common factor", batch=1)
    barred, weights = x[0].abs().argmax(), torch.ones(90)
    weights[0], weights[barred] = 0, 1e4
    solution = ts.solve(A, b, weights=weights)
    assert solution.x[0, 0] != 0 == solution.x[0, barred]
    assert violation(A, b, solution, weights).max() < 0.05


def test_free_columns_may_depend_on_each_other():
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(90), np.eye(3)[np.arange(90) % 3], 50 + rng.standard_normal((90, 20))]
    b = A[:, 1:6] @ [1, 2, 3, 4, -4] + 0.01 * rng.standard_normal(90)
    x = ts.solve(A, b, weights=np.arange(24) > 3).x
    assert x[4:].tolist() == pytest.approx([4, -4] + [0] * 18, abs=0.01)


def test_the_gradient_of_a_searched_answer_is_that_of_least_squares():
    A, b, *_ = hard("spectra", batch=1)
    x = ts.solve(A, b[0]).x
    b = b[0].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(ts.solve(A, b).x.sum(), b)
    torch.testing.assert_close(gradient, torch.linalg.pinv(A[:, x != 0]).sum(0))


def test_a_search_with_a_matrix_per_sample_equals_separate_solves():
    A, b, *_ = hard("neighbours", batch=3)
    stack = torch.stack([A, A.flip(1), A.roll(7, 1)])
    apart = [ts.solve(matrix, row).x for matrix, row in zip(stack, b, strict=True)]
    torch.testing.assert_close(ts.solve(stack, b).x, torch.stack(apart))


@pytest.mark.parametrize("name", ["uncentred", "spectra", "low rank"])
@pytest.mark.parametrize(
    "wrap",
    [
        ops.Dense,
        lambda A: scipy.sparse.csr_array(A.numpy()),
        lambda A: ops.FromFunction(lambda x: x @ A.to(x).T, A.shape[1]),
    ],
)
def test_a_small_operator_equals_its_matrix(name, wrap):
    A, b, *_ = hard(name, batch=4)
    torch.testing.assert_close(ts.solve(wrap(A), b).x, ts.solve(A, b).x)


def test_a_complex_search_takes_in_no_noise():
    positions = torch.randperm(96, generator=torch.Generator().manual_seed(2))[:32, None]
    A = torch.exp(1j * torch.pi * positions * torch.arange(180) / 90)
    x = make_signals(32, 180, 5, "rademacher", dtype=A.dtype)
    found = ts.solve(A, measure(A, x, noise_std=0.1)).x
    assert ((found != 0) == (x != 0)).all(1).float().mean() > 0.9


def test_close_columns_under_orthogonal_rows():
    A = ops.Fourier(torch.arange(-16, 16), shape=256)
    x = make_signals(16, 256, 3, "rademacher", dtype=torch.complex128)
    assert median_snr(ts.solve(A, A(x)).x, x) > 100


@pytest.mark.parametrize(("s", "noise_std", "snr"), [(105, 0.01, 34), (120, 0, 60)])
def test_products_alone_recover_beyond_the_lassos_limit(s, noise_std, snr):
    A, b, x = make_problem(250, 500, s, batch=16, noise_std=noise_std, seed=3)
    assert median_snr(ts.solve(A, b, options=ts.Options(memory_limit=1000)).x, x) > snr


def test_the_sweep_prints_its_tables(capsys):
    sweep.main(["--problems", "4", "--batch", "2"])
    printed = capsys.readouterr().out
    assert "| All | 4 |" in printed
    assert "\n0 solves of a signal did not converge" in printed
