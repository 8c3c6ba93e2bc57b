"""The accuracy of the default method. `benchmarks/accuracy.py` has the full tables."""

import numpy as np
import pytest
import pywt
import scipy.fft
import skimage.data
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_scsa as ts
from tests.checks import median_snr, violation
from torch_scsa.problems import make_matrix, make_problem, make_signals, measure


@pytest.mark.parametrize(
    ("matrix", "s", "gain_known", "gain_unknown", "fewer"),
    [
        ("gaussian", 10, -0.3, -1.3, 3),
        ("gaussian", 50, -0.3, -1.3, 3),
        ("gaussian", 105, -0.3, -1.3, 5),
        ("gaussian", 140, 1.5, 0.5, 5),
        ("conditioned", 40, 2, -1, 0),
        ("correlated", 25, 2, -3, 0),
        ("binary", 50, 8, 7, 0),
        ("ricker", 10, -0.5, -3, 0),
    ],
)
@pytest.mark.slow
def test_against_the_papers_solver(matrix, s, gain_known, gain_unknown, fewer):
    m = 250 if matrix == "ricker" else 500
    A, b, x = make_problem(250, m, s, batch=96, noise_std=0.01, matrix=matrix, seed=11)
    paper = ts.solve(A, b, method="fit", noise_std=0.01)
    for noise_std, gain in [(0.01, gain_known), (None, gain_unknown)]:
        solution = ts.solve(A, b, noise_std=noise_std)
        assert median_snr(solution.x, x) >= median_snr(paper.x, x) + gain
        assert solution.n_iter.sum() * fewer <= paper.n_iter.sum()
        assert violation(A, b, solution).max() < 0.05


@pytest.mark.parametrize(("s", "rate"), [(130, 0.95), (140, 0.7)])
def test_recovers_without_noise_near_the_limit(s, rate):
    A, b, x = make_problem(250, 500, s, batch=128, seed=12)
    assert (ts.metrics.snr(ts.solve(A, b).x, x) > 60).float().mean() >= rate


@pytest.mark.parametrize("noise_std", [0.01, None])
@pytest.mark.parametrize(
    ("n", "m", "s"), [(20, 40, 3), (60, 600, 8), (200, 800, 50), (150, 100, 30)]
)
def test_is_near_the_oracle_at_other_sizes(n, m, s, noise_std):
    A, b, x = make_problem(n, m, s, batch=48, noise_std=0.01, seed=13)
    oracle = ts.baselines.oracle(A, b, x != 0).x
    assert median_snr(ts.solve(A, b, noise_std=noise_std).x, x) > median_snr(oracle, x) - 3


@pytest.mark.parametrize("noise_std", [0.01, None])
@pytest.mark.parametrize("method", ["auto", "fit"])
def test_complex_fourier_rows(method, noise_std):
    A, b, x = make_problem(200, 500, 60, batch=16, noise_std=0.01, matrix="fourier", seed=14)
    solution = ts.solve(A, b, method=method, noise_std=noise_std)
    assert median_snr(solution.x, x) > 36
    assert method == "fit" or violation(A, b, solution).max() < 0.05


@pytest.mark.parametrize("method", ["auto", "fit"])
def test_a_matrix_per_sample_equals_separate_solves(method):
    kinds = ["gaussian", "correlated", "binary"]
    A = torch.stack([make_matrix(30, 60, kind, dtype=torch.float64) for kind in kinds])
    x = make_signals(6, 60, 4, dtype=torch.float64).reshape(2, 3, 60)
    b = measure(A, x, noise_std=0.01)
    together = ts.solve(A, b, method=method, noise_std=0.01)
    assert together.n_iter.shape == (2, 3)
    torch.testing.assert_close(ts.SCSA(A, method=method, noise_std=0.01)(b), together.x)
    for k in range(3):
        alone = ts.solve(A[k], b[:, k], method=method, noise_std=0.01)
        torch.testing.assert_close(together.x[:, k], alone.x)


def gain_over_tuned_lasso(x):
    A = make_matrix(x.shape[1] // 2, x.shape[1], seed=15)
    b = x @ A.T
    top = float((b @ A).abs().amax(1).median())
    lasso, errors = None, []
    for lam in top * np.logspace(-1.5, -4.5, 7):
        lasso = ts.baselines.fista(A, b, lam=lam, x0=lasso, tol=1e-6).x
        errors.append(ts.metrics.nmse(lasso, x))
    solution = ts.solve(A, b)
    assert violation(A, b, solution).max() < 0.05
    return min(errors) - ts.metrics.nmse(solution.x, x)


@pytest.mark.slow
def test_beats_a_tuned_lasso_on_an_ecg():
    ecg = pywt.data.ecg().astype("float32")
    windows = np.stack([ecg[start : start + 512] for start in range(0, 513, 32)])
    bands = pywt.wavedec(windows, "sym6", mode="periodization", level=5)
    assert gain_over_tuned_lasso(torch.tensor(np.concatenate(bands, -1))) > 1


@pytest.mark.slow
def test_keeps_up_with_a_tuned_lasso_on_photographs():
    gains = []
    for photo in (skimage.data.brick(), skimage.data.grass(), skimage.data.moon()):
        blocks = photo.reshape(32, 16, 32, 16).swapaxes(1, 2).reshape(-1, 16, 16)[::11] / 255
        x = scipy.fft.dctn(blocks, axes=(1, 2), norm="ortho").reshape(-1, 256)
        gains.append(gain_over_tuned_lasso(torch.tensor(x).float()))
    assert min(gains) > -0.3
    assert sum(gains) > 0


def test_a_tiny_sigma_keeps_the_support():
    A, b, x = make_problem(100, 200, 15, batch=16, noise_std=0.01)
    assert median_snr(ts.solve(A, b, sigma_min=1e-5).x, x) > median_snr(ts.solve(A, b).x, x) - 1


@pytest.mark.parametrize("lam", [1e-3, 0])
def test_a_lam_far_below_the_noise_still_beats_basis_pursuit(lam):
    """Both must fit the noise, but the concave penalty leaves the large entries unbiased."""
    A, b, x = make_problem(100, 200, 15, batch=16, noise_std=0.01)
    assert median_snr(ts.solve(A, b, lam=lam).x, x) > median_snr(
        ts.baselines.basis_pursuit(A, b).x, x
    )


def test_weight_zero_leaves_entries_unpenalised():
    A, b, _ = make_problem(60, 120, 5, batch=8, noise_std=0.01)
    weights = (torch.arange(120) >= 10).float()
    solution = ts.solve(A, b, weights=weights)
    assert (solution.x[:, :10] != 0).all()
    assert violation(A, b, solution, weights).max() < 0.05


def test_a_start_at_the_answer_saves_iterations():
    A, b, _ = make_problem(100, 200, 40, batch=16, noise_std=0.01)
    cold = ts.solve(A, b, noise_std=0.01)
    assert ts.solve(A, b, noise_std=0.01, x0=cold.x).n_iter.median() < cold.n_iter.median()


@st.composite
def problems(draw):
    n, m = draw(st.integers(4, 60)), draw(st.integers(4, 90))
    noise_std = draw(st.sampled_from([0.0, 1e-3, 0.03, 0.5]))
    A, b, _ = make_problem(
        n,
        m,
        draw(st.integers(1, min(n, m))),
        batch=3,
        noise_std=noise_std,
        matrix=draw(st.sampled_from(["gaussian", "conditioned", "correlated", "binary"])),
        seed=draw(st.integers(0, 2**20)),
        dtype=draw(st.sampled_from([torch.float32, torch.float64, torch.complex64])),
    )
    return A, b, draw(st.sampled_from([noise_std, None]))


@st.composite
def solvable(draw):
    """Far from the limit of recovery, where rounding could choose between local minima."""
    n = draw(st.integers(40, 70))
    sizes = (n, draw(st.integers(n, 2 * n)), draw(st.integers(1, n // 8)))
    seed = draw(st.integers(0, 2**20))
    A, b, _ = make_problem(*sizes, batch=3, noise_std=0.01, seed=seed, dtype=torch.float64)
    method = draw(st.sampled_from(["auto", "fit"]))
    return A, b, {"method": method, "noise_std": draw(st.sampled_from([0.01, None]))}


@pytest.mark.filterwarnings("ignore::torch_scsa.ConvergenceWarning")
@settings(max_examples=40)
@given(problems())
def test_every_converged_answer_is_stationary(problem):
    A, b, noise_std = problem
    solution = ts.solve(A, b, noise_std=noise_std, max_iter=2000)
    assert solution.x.isfinite().all()
    assert (violation(A, b, solution)[solution.converged & b.any(1)] < 0.05).all()


@settings(max_examples=15)
@given(solvable(), st.randoms(use_true_random=False))
def test_signs_and_order_carry_over(problem, random):
    A, b, options = problem
    rows, columns = (random.sample(range(size), size) for size in A.shape)
    signs = torch.tensor(random.choices([-1.0, 1.0], k=A.shape[1]))
    moved = ts.solve((A * signs)[rows][:, columns], -b[:, rows], **options).x
    torch.testing.assert_close(moved, -(ts.solve(A, b, **options).x * signs)[:, columns])


@settings(max_examples=15)
@given(solvable(), st.floats(-20, 20), st.floats(-20, 20))
def test_units_carry_over(problem, log_A, log_b):
    A, b, options = problem
    noise_std, gain, unit = options["noise_std"], 10**log_A, 10**log_b
    scaled = ts.solve(A * gain, b * unit, noise_std=noise_std and noise_std * unit).x
    torch.testing.assert_close(scaled * gain / unit, ts.solve(A, b, noise_std=noise_std).x)


@settings(max_examples=15)
@given(solvable())
def test_a_sample_alone_equals_the_sample_in_a_batch(problem):
    A, b, options = problem
    together, alone = ts.solve(A, b, **options), ts.solve(A, b[1], **options)
    torch.testing.assert_close(alone.x, together.x[1])
    assert alone.n_iter == together.n_iter[1]
