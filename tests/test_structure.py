"""Signs, groups, shared supports and row weights in `solve`."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from skglm import GroupLasso
from sklearn.linear_model import Lasso, MultiTaskLasso

import torch_scsa as ts
from benchmarks import structure
from tests.checks import median_snr
from torch_scsa import operators as ops
from torch_scsa.problems import make_matrix, make_problem, make_signals, measure

METHODS = ["auto", "fit", "it"]
KNOWN = {
    "nonneg": {"nonneg": True},
    "groups": {"groups": torch.arange(96) // 3},
    "uneven positive groups": {"groups": torch.arange(96).sqrt().long() * -7, "nonneg": True},
    "joint": {"joint": True},
    "all": {"joint": True, "groups": torch.arange(96) % 48, "nonneg": True},
}


def structured(known, matrix="gaussian", noise_std=0.01, dtype=torch.float64):
    """Four sets of three signals, in which the first entries' groups are active."""
    A = make_matrix(64, 96, matrix, dtype=dtype)
    labels = known.get("groups", torch.arange(96))
    active = torch.stack([torch.isin(labels, labels[[k, 9 + 2 * k, 25 + k]]) for k in range(4)])
    x = torch.randn(4, 3, 96, dtype=dtype, generator=torch.Generator().manual_seed(1))
    x = (x.abs() if known.get("nonneg") else x) * active[:, None]
    return A, measure(A, x, noise_std=noise_std), x


def violation(A, b, solution, known, rows, unit_columns):
    """The largest norm of a group's smallest subgradient, over λ, one group at a time."""
    A, b = A * rows[..., None], b.nan_to_num() * rows
    norms = A.norm(dim=-2) if unit_columns else torch.ones(())
    pull = 2 * (A.mH @ (b[..., None] - A @ solution.x[..., None]))[..., 0] / norms
    x, labels = solution.x * norms, known.get("groups", torch.arange(A.shape[-1]))
    if not known.get("joint"):
        x, pull = x[..., None, :], pull[..., None, :]
    lam, sigma, worst = solution.lam[..., None], solution.sigma[..., None], 0
    for label in labels.unique():
        part, force = (t[..., labels == label].flatten(-2) for t in (x, pull))
        if known.get("nonneg"):
            force = torch.where(part > 0, force, force.relu())
        size = part.norm(dim=-1, keepdim=True)
        on = (force - lam * (-size / sigma).exp() * part / size).norm(dim=-1, keepdim=True)
        off = force.norm(dim=-1, keepdim=True) - lam
        worst = max(worst, float((torch.where(size > 0, on, off) / lam).max()))
    return worst


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", KNOWN)
def test_every_combination_is_recovered_and_stationary(name, weighted, method):
    known = KNOWN[name]
    A, b, x = structured(known)
    rows = torch.ones_like(b)
    if weighted:
        rows = 0.8 + 0.4 * torch.rand(b.shape, generator=torch.Generator().manual_seed(2)).double()
        rows = rows * (torch.arange(64) % 12 != torch.arange(12).reshape(4, 3, 1))
        b = b.masked_fill(rows == 0, math.nan)
    tol = None if method == "auto" else 1e-7
    given = rows if weighted else None
    solution = ts.solve(A, b, method=method, tol=tol, row_weights=given, **known)
    assert solution.status.shape == ((4,) if known.get("joint") else (4, 3))
    assert solution.converged.all()
    assert median_snr(solution.x, x) > 28
    assert not known.get("nonneg") or solution.x.min() >= 0
    assert violation(A, b, solution, known, rows, method == "auto") <= 0.04
    residual = ((solution.x @ A.T - b).nan_to_num() * rows).reshape(*solution.lam.shape, -1)
    torch.testing.assert_close(solution.residual_norm, residual.norm(dim=-1))


@pytest.mark.parametrize("noise_std", [0, 0.003])
@pytest.mark.parametrize("name", KNOWN)
def test_close_columns(name, noise_std):
    A, b, x = structured(KNOWN[name], "correlated", noise_std, torch.float32)
    solution = ts.solve(A, b, **KNOWN[name])
    assert solution.converged.all()
    assert ts.metrics.snr(solution.x, x).median() > (30 if noise_std else 80)


@pytest.mark.parametrize("method", METHODS)
def test_the_convex_cases_agree_with_other_libraries(method):
    A, b, _ = structured(KNOWN["groups"], noise_std=0.05)
    b, lam, options = b[0], 0.4, {"fit_intercept": False, "tol": 1e-12}
    X, Y, alpha = A.numpy(), b.numpy().T, lam / (2 * len(A))

    def solved(**known):
        return ts.solve(A, b, method=method, lam=lam, sigma_min=math.inf, tol=1e-11, **known).x

    positive = Lasso(alpha, positive=True, **options).fit(X, Y).coef_
    np.testing.assert_allclose(solved(nonneg=True), positive, atol=1e-6)
    shared = MultiTaskLasso(alpha, **options).fit(X, Y).coef_
    np.testing.assert_allclose(solved(joint=True), shared, atol=1e-6)
    weights = np.linspace(0.5, 2, 32)
    grouped = GroupLasso(3, alpha, weights=weights, **options).fit(X, Y[:, 0]).coef_
    for given in (weights, weights.repeat(3)):
        np.testing.assert_allclose(solved(weights=given, **KNOWN["groups"])[0], grouped, atol=1e-6)


def test_a_positive_signal_that_is_not_sparse_does_as_well_as_nnls():
    A = make_matrix(80, 12, dtype=torch.float64)
    x = make_signals(16, 12, 10, dtype=torch.float64).abs()
    b = measure(A, x, noise_std=0.05)
    peer = torch.tensor(np.stack([nnls(A.numpy(), row)[0] for row in b.numpy()]))
    found = ts.solve(A, b, nonneg=True).x
    assert found.min() >= 0
    assert ts.metrics.nmse(found, x) < ts.metrics.nmse(peer, x) + 1


@pytest.mark.parametrize("method", METHODS)
def test_a_target_out_of_reach_of_positive_values_gives_zero(method):
    solution = ts.solve(torch.rand(9, 20), -torch.rand(2, 9), nonneg=True, method=method)
    assert solution.converged.all()
    assert not solution.x.any()


@pytest.mark.parametrize(("index", "floor"), [(0, 27), (1, 29), (2, 32)])
def test_structure_recovers_what_sparsity_alone_cannot(index, floor):
    case = list(structure.cases(seed=7, batch=8, spectra=None))[index]
    assert structure.snr(ts.solve(case.A, case.b, **case.known).x, case.x) > floor


def test_the_short_share_of_two_decays():
    case = list(structure.cases(seed=7, batch=8, spectra=None))[3]
    found = ts.solve(case.A, case.b, nonneg=True).x
    assert structure.short_share(found, case.x) == pytest.approx(0.2, abs=0.01)


def test_signals_that_are_nearly_the_same_lose_nothing_by_being_joined():
    A, _, x = make_problem(120, 240, 55, batch=6)
    x = x[:, None] * (1 + 0.1 * torch.randn(6, 4, 240, generator=torch.Generator().manual_seed(3)))
    solution = ts.solve(A, measure(A, x, noise_std=0.001), joint=True)
    assert ts.metrics.snr(solution.x.flatten(1), x.flatten(1)).min() > 50


def test_weights_for_the_sizes_of_groups_do_not_raise_lam():
    A, b, _ = structured(KNOWN["groups"])
    plain = ts.solve(A, b, **KNOWN["groups"])
    scaled = ts.solve(A, b, weights=torch.full((32,), 3**0.5), **KNOWN["groups"])
    torch.testing.assert_close(scaled.x, plain.x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(40,), (5, 40)])
def test_row_weights_are_the_weighted_problem(shape, method):
    A, b, _ = make_problem(40, 70, 5, batch=5, noise_std=0.01, dtype=torch.float64)
    rows = 1e3 * (0.5 + torch.rand(shape, generator=torch.Generator().manual_seed(0))).double()
    settings = {"method": method, "lam": 5e4 if method != "auto" else 50, "tol": 1e-10}
    settings["sigma_min"] = 0.5 if method != "auto" else 500
    weighted = ts.solve(A, b, row_weights=rows, **settings)
    torch.testing.assert_close(weighted.x, ts.solve(A * rows[..., None], b * rows, **settings).x)


@pytest.mark.parametrize("rows", [30, 100, 250])
def test_a_mask_does_as_well_as_leaving_the_rows_out(rows):
    A, b, x = make_problem(rows, 100, rows // 10, batch=12, noise_std=0.01)
    seen = torch.rand(b.shape, generator=torch.Generator().manual_seed(0)).argsort() < 0.6 * rows
    masked = ts.solve(A, b.masked_fill(~seen, math.inf), row_weights=seen).x
    apart = torch.stack([ts.solve(A[keep], y[keep]).x for keep, y in zip(seen, b, strict=True)])
    assert median_snr(masked, x) > median_snr(apart, x) - 0.5 > 20


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("profile", [False, True])
@pytest.mark.parametrize("kind", ["Fourier", "Sense"])
def test_a_mask_for_each_image(kind, profile, joint):
    generator, whole = torch.Generator().manual_seed(0), torch.ones(16, 16) > 0
    maps = 1 + 0.3 * torch.randn(2, 16, 16, dtype=torch.cfloat, generator=generator)
    A = ops.Fourier(whole) if kind == "Fourier" else ops.Sense(maps, whole)
    x = make_signals(2, 256, 14, dtype=torch.cfloat).reshape(2, 1, 16, 16)
    x = x * torch.randn(2, 3, 16, 16, generator=generator).sign()
    draw = torch.rand(A(x).shape, generator=generator)
    rows = (draw < 0.35) * (1 + 20 * draw if profile else 1)
    b = A(x) + 0.01 * torch.randn(draw.shape, dtype=torch.cfloat, generator=generator) / rows
    solution = ts.solve(A, b, row_weights=rows, joint=joint)
    assert solution.converged.all()
    assert ts.metrics.snr(solution.x.flatten(-2), x.flatten(-2)).min() > 27


def test_a_small_operator_with_holes_gives_what_its_matrix_gives():
    kernel = torch.tensor([[1, 2, 1], [2, 8, 2], [1, 2, 1]]).double()
    A, x = ops.Convolution(kernel, (12, 12)), make_signals(4, 144, 7, dtype=torch.float64)
    matrix, images = A(torch.eye(144).double().view(-1, 12, 12)).flatten(1).T, x.view(4, 12, 12)
    b = measure(matrix, x, noise_std=0.02)
    seen = torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) < 0.9
    found = ts.solve(A, b.view_as(images), row_weights=seen.view_as(images)).x
    torch.testing.assert_close(found.flatten(1), ts.solve(matrix, b, row_weights=seen).x)


def test_a_matrix_for_each_joined_signal():
    A = torch.stack([make_matrix(14, 60, seed=seed) for seed in range(6)])
    x = make_signals(2, 60, 7)[:, None] * torch.linspace(0.5, 2, 6)[:, None]
    solution = ts.solve(A, (A @ x[..., None])[..., 0], joint=True)
    torch.testing.assert_close(solution.x, x, atol=1e-3, rtol=0)


def test_a_sample_without_measurements_is_zero_and_a_stray_nan_is_reported():
    A, b, x = make_problem(30, 50, 3, batch=3)
    rows = torch.ones_like(b) * torch.tensor([[0], [1], [1]])
    b[:2, 4] = math.nan
    with pytest.warns(ts.ConvergenceWarning, match="1 of 3 samples hold NaN"):
        solution = ts.solve(A, b, row_weights=rows)
    assert solution.status.tolist() == [0, ts.Status.NONFINITE_INPUT, 0]
    assert not solution.x[0].any()
    torch.testing.assert_close(solution.x[2], x[2], atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", ["auto", "fit"])
def test_an_empty_batch(method):
    known = {"joint": True, "nonneg": True, "row_weights": torch.ones(0, 2, 5), "method": method}
    assert ts.solve(torch.eye(5), torch.ones(0, 2, 5), **known).x.shape == (0, 2, 5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"b": torch.ones(4) * 1j, "nonneg": True}, "nonneg needs a real x"),
        ({"nonneg": "yes"}, "nonneg is 'yes'"),
        ({"groups": [0, 0, 1]}, r"groups has shape \(3,\).*\(6,\)"),
        ({"groups": torch.rand(6)}, "not whole numbers"),
        ({"groups": [0, 0, 1, 1, 2, 2], "weights": [1, -1, 1]}, "weights holds -1"),
        ({"row_weights": [1, 1, -2, 1]}, "row_weights holds -2"),
        ({"row_weights": [1, 1, math.nan, 1]}, "row_weights holds nan"),
        ({"row_weights": torch.ones(6)}, r"row_weights has shape \(6,\).*entry of b"),
        ({"joint": True}, r"joint=True needs b of shape \(..., L, 4\)"),
        ({"method": "lp", "nonneg": True}, "'lp' does not support nonneg"),
        ({"method": "lp", "row_weights": torch.ones(4)}, "'lp' does not support row_weights"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ts.solve(**{"A": torch.ones(4, 6), "b": torch.ones(4), **settings})
