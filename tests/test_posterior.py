"""`posterior`, against enumeration, least squares, and the truth of many drawn problems."""

import warnings

import numpy as np
import pytest
import torch

import torch_scsa as ts
from benchmarks import posterior as benchmark
from tests.enumeration import enumerated
from tests.noises import matrix, spikes
from torch_scsa.methods.posterior import _schedule


def problem(n=40, m=60, k=3, batch=3, correlation=0.9, noise=0.05, seed=0):
    rng = np.random.default_rng(seed)
    A, x = matrix(rng, n, m, correlation), spikes(rng, batch, m, k)
    b = x @ A.T + noise * rng.normal(size=(batch, n))
    return torch.tensor(A), torch.tensor(b), torch.tensor(x)


def quick(A, b, **settings):
    return ts.posterior(A, b, draws=1, **settings)


def fields(found):
    return found.inclusion, found.mean, found.std, *found.interval(), found.noise_std


@pytest.fixture
def no_chains(monkeypatch):
    monkeypatch.setattr(_schedule, "by_chains", None)


BOTH_ROUTES = pytest.mark.parametrize(
    "sizes", [{}, {"n": 80, "m": 120, "correlation": 0.0}], ids=["chains", "messages"]
)
UNEVEN = np.array([0, 1, 1, 2, 2, 2, 3, 4, 4, 5, 5, 0])


@pytest.mark.parametrize(
    ("kind", "known"),
    [
        ("plain", {}),
        ("plain", {"noise_std": 0.3}),
        ("plain", {"nonneg": True}),
        ("plain", {"groups": UNEVEN}),
        ("plain", {"groups": np.arange(12) // 2, "nonneg": True}),
        ("complex", {}),
        ("complex", {"groups": UNEVEN}),
        ("joint", {}),
    ],
    ids=lambda value: value if isinstance(value, str) else "-".join(value),
)
@pytest.mark.slow
def test_twelve_columns_match_a_sum_over_all_supports(kind, known):
    rng = np.random.default_rng(1)
    A, x = matrix(rng, 24, 12, 0.9), np.zeros((12, 1 + (kind == "joint")))
    x[[3, 4, 9]] = np.array([[2.5], [0.8], [1.2]])
    noise = rng.normal(size=(24, x.shape[1]))
    if kind == "complex":
        A = (A + 1j * matrix(rng, 24, 12, 0.9)) / 2**0.5
        noise = (noise + 1j * rng.normal(size=noise.shape)) / 2**0.5
    b = A @ x + 0.3 * noise
    draws, weight = enumerated(A, b, **known)
    mean = np.tensordot(weight, draws, 1)
    std = np.tensordot(weight, abs(draws - mean) ** 2, 1) ** 0.5

    found = ts.posterior(A, b.T, joint=kind == "joint", draws=256, **known)
    assert found.converged.all()
    assert abs(found.inclusion.numpy() - np.tensordot(weight, draws != 0, 1)).max() < 0.06
    assert abs(found.mean.numpy() - mean).max() < 0.15 * std.max()
    assert abs(found.std.numpy() - std).max() < 0.15 * std.max()
    low, high = (end.numpy().real for end in found.interval(0.9))
    assert np.tensordot(weight, (low <= draws.real) & (draws.real <= high), 1).min() > 0.85
    assert np.tensordot(weight, (low < draws.real) & (draws.real < high), 1).max() < 0.94


@pytest.mark.parametrize(
    ("name", "batch"),
    [
        ("Gaussian, 80 of 500", 128),
        ("Gaussian, 5 dB", 512),
        ("Gaussian, x ≥ 0", 512),
        ("Identity", 512),
        ("Groups", 1024),
        ("Robust", 64),
        ("Neighbours 0.99", 64),
        ("Clipped, neighbours 0.9", 32),
    ],
)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
def test_it_is_calibrated(name, batch):
    *arrays, settings = benchmark.kinds(np.random.default_rng(3), batch)[name]()
    A, b, x = (torch.tensor(value, dtype=torch.float32) for value in arrays)
    found = ts.posterior(A, b, **settings)
    assert max(map(abs, benchmark.gaps(found.inclusion, x != 0))) < 0.1
    assert 0.9 <= benchmark.covered(found, x) < 0.995


def test_on_close_columns_its_mean_beats_solve():
    A, b, x = problem(100, 200, 4, 24, 0.99, 0.04)
    errors = [(found - x).norm() for found in (ts.solve(A, b).x, ts.posterior(A, b).mean)]
    assert errors[1] < errors[0] / 2**0.5


@BOTH_ROUTES
def test_clear_entries_have_the_errors_of_least_squares(sizes):
    A, b, x = problem(batch=1, noise=1e-3, **sizes)
    found, used = ts.posterior(A, b[0], noise_std=1e-3), x[0] != 0
    expected = 1e-3 * torch.linalg.inv(A[:, used].T @ A[:, used]).diagonal().sqrt()
    assert torch.equal(found.inclusion > 0.5, used)
    assert torch.allclose(found.std[used], expected, rtol=0.2)
    assert ((found.mean[used] - A[:, used].pinverse() @ b[0]).abs() < expected / 2).all()
    low, high = found.interval(0.9)
    assert torch.allclose((high - low)[used], 2 * 1.645 * found.std[used], rtol=0.05)
    assert not low[~used].any()
    assert not high[~used].any()


@BOTH_ROUTES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_data_without_noise_are_certain(sizes, dtype):
    A, b, x = (value.to(dtype) for value in problem(noise=0, **sizes))
    found = quick(A, b)
    assert (found.inclusion - (x != 0).to(dtype)).abs().max() < 0.05
    assert (found.mean - x).abs().max() < 1e-4
    assert found.std.max() < 1e-4
    assert found.mean.dtype == found.std.dtype == found.interval()[0].dtype == dtype


@BOTH_ROUTES
def test_pure_noise_has_no_likely_entry(sizes):
    A, b, _ = problem(k=0, batch=20, **sizes)
    found = ts.posterior(A, b)
    assert (found.inclusion > 0.5).sum() <= 2
    assert abs(found.noise_std.mean() / 0.05 - 1) < 0.15


@BOTH_ROUTES
@pytest.mark.parametrize("scale", [2.0**-80, 2.0**70])
def test_units_do_not_matter(sizes, scale):
    A, b, _ = (value.float() for value in problem(**sizes))
    columns = 2.0 ** (torch.arange(A.shape[1]) % 7)
    plain, scaled = fields(quick(A, b)), fields(quick(A * columns, b * scale))
    factors = (1, *[columns / scale] * 4, 1 / scale)
    for one, other, factor in zip(plain, scaled, factors, strict=True):
        assert torch.allclose(one, other * factor, atol=1e-4)


def test_a_seed_repeats_itself_and_the_global_generator_is_left_alone():
    A, b, _ = problem(noise=0.2)
    state = torch.get_rng_state()
    first, again, other = (ts.posterior(A, b, seed=seed) for seed in (5, 5, 6))
    assert all(map(torch.equal, fields(first), fields(again)))
    assert 0 < (first.inclusion - other.inclusion).abs().max() < 0.25
    assert torch.equal(state, torch.get_rng_state())


@BOTH_ROUTES
def test_a_sample_does_not_depend_on_its_batch(sizes):
    A, b, _ = problem(noise=0.1, **sizes)
    spoilt = torch.stack([b[0], b[1] * torch.nan, 0 * b[1], b[2]]).view(2, 2, -1)
    with pytest.warns(ts.ConvergenceWarning, match="1 of 4 samples hold NaN"):
        found = quick(A.expand(2, 2, -1, -1), spoilt)
    for whole, alone in zip(fields(found), fields(quick(A, b[2])), strict=True):
        assert torch.allclose(whole[1, 1], alone, atol=1e-6)
        assert whole[0, 1].isnan().all()
        assert not whole[1, 0].any()
    assert found.converged.tolist() == [[True, False], [True, True]]
    assert repr(found) == f"Posterior(x: (2, 2, {A.shape[1]}) float64, 3/4 converged)"


def test_an_empty_batch():
    A, b, _ = problem()
    assert [value.shape for value in fields(quick(A, b[:0]))] == [(0, 60)] * 5 + [(0,)]


@BOTH_ROUTES
def test_row_weights_scale_and_drop_rows(sizes):
    A, b, x = problem(**sizes)
    weights = torch.arange(len(A), dtype=A.dtype) % 5
    kept, b = weights > 0, x @ A.T + (b - x @ A.T) / weights
    found = quick(A, b, row_weights=weights)
    expected = quick((weights[:, None] * A)[kept], (weights * b)[:, kept])
    assert torch.allclose(found.inclusion, expected.inclusion, atol=0.1)
    assert torch.allclose(found.noise_std, expected.noise_std, rtol=0.05)


def test_joint_signals_may_each_have_a_matrix():
    A, b, _ = problem(batch=1)
    b = torch.cat([b, -2 * b.roll(1) / 100 + b])
    shared, own = quick(A, b, joint=True), quick(A.expand(2, -1, -1), b, joint=True)
    assert torch.allclose(shared.inclusion, own.inclusion, atol=0.1)
    assert torch.allclose(shared.mean, own.mean, atol=0.05)
    assert own.converged.shape == ()


def test_a_large_operator_needs_no_chains(no_chains):
    rng = np.random.default_rng(0)
    A = ts.operators.Mask(torch.tensor(rng.random((128, 128)) < 0.3)) @ ts.operators.DCT((128, 128))
    x = torch.tensor(spikes(rng, 1, 128**2, 300) * rng.normal(size=128**2)).view(128, 128)
    z = A(x)
    found = ts.posterior(A, z + 0.05 * torch.tensor(rng.normal(size=z.shape)))
    assert found.converged
    assert found.mean.shape == (128, 128)
    assert 0.9 < benchmark.covered(found, x) < 0.99


@pytest.mark.parametrize("wide", [True, False])
def test_too_large_a_problem_is_refused_before_it_is_solved(monkeypatch, wide):
    monkeypatch.setattr(_schedule, "run_chunk", None)
    A, b, _ = problem(m=8200 if wide else 600)
    with pytest.raises(ValueError, match="at most 8192 columns, in groups of at most 256"):
        ts.posterior(A, b, groups=None if wide else torch.arange(600) // 300)


def test_chains_that_disagree_are_reported():
    # Two unrelated sets of columns explain b alike, and no single move leads from one to the other.
    rng = np.random.default_rng(0)
    A = matrix(rng, 30, 40)
    b = A[:, :4].sum(1)
    A[:, 4] = b - A[:, 5:8].sum(1)
    A[:, 8] = b - A[:, 9:12].sum(1)
    b = b + 1e-3 * rng.normal(size=(8, 30))
    with pytest.warns(ts.ConvergenceWarning, match="chains that disagree") as caught:
        found = quick(A, b)
    assert f"{int((~found.converged).sum())} of 8" in str(caught[0].message)


def test_a_support_too_large_for_the_chains_is_reported():
    A, b, _ = problem(500, 320, 300, 1, 0.8)
    with pytest.warns(ts.ConvergenceWarning, match="more than the 256 non-zeros"):
        assert not quick(A, b).converged.any()


def test_outliers_and_understated_noise_are_warned_of():
    A, b, _ = problem(200, 100, correlation=0)
    with pytest.warns(UserWarning, match="Robust"):
        ts.posterior(A, b + 3 * (torch.arange(200) % 25 == 0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ts.posterior(A, b, noise_std=1e-3)
    assert any("far above the stated noise_std" in str(w.message) for w in caught)


def test_inputs_with_gradients_give_plain_tensors():
    A, b, _ = problem()
    found = quick(A.requires_grad_(), b.requires_grad_())
    assert not any(value.requires_grad or value.is_inference() for value in fields(found))


@pytest.mark.parametrize("bad", [{"seed": -1}, {"seed": 0.5}, {"draws": 0}, {"noise_std": -1}])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ts.posterior(torch.eye(3), torch.ones(3), **bad)


@pytest.mark.parametrize("level", [0, 1, 95, "0.9"])
def test_a_level_is_a_probability(level):
    with pytest.raises(ValueError, match="level"):
        ts.posterior(torch.eye(3), torch.zeros(3)).interval(level)
