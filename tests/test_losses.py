"""`loss=`, against SciPy's distributions, optimality conditions and finite differences."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn.linear_model import LogisticRegression

import torch_scsa as ts
from tests.noises import FLOORS, Waiting, deviance, matrix, problem, slope, spikes, violation
from torch_scsa import losses
from torch_scsa import operators as ops
from torch_scsa.metrics import snr

NAMES = list(FLOORS)
MAIN = ["robust", "clipped", "log", "identity", "logistic"]
WAYS = {"auto": {}, "fit": {"method": "fit"}, "it": {"method": "it"}, "iters": {"iters": 64}}


@pytest.mark.parametrize("name", NAMES)
def test_the_public_methods_are_the_likelihood_and_its_derivatives(name):
    A, b, x, loss = problem(name, n=30, m=10, batch=1)
    z = x @ A.T + 0.3

    def total(z):
        return deviance(name, z, b[0].numpy())

    change = float((loss.value(z, b) - loss.value(z / 2, b)).sum())
    assert change == pytest.approx(total(z[0].numpy()) - total(z[0].numpy() / 2), rel=1e-9)
    np.testing.assert_allclose(-2 * loss.residual(z, b)[0], slope(total, z[0].numpy()), atol=1e-5)
    difference = (loss.residual(z - 1e-6, b) - loss.residual(z + 1e-6, b)) / 2e-6
    torch.testing.assert_close(loss.curvature(z, b), difference, atol=1e-6, rtol=1e-5)
    assert (loss.weight(z, b) >= 0).all()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", NAMES)
def test_every_method_recovers_x_and_ends_stationary(name, way):
    A, b, x, loss = problem(name)
    solution = ts.solve(A, b, loss=loss, **WAYS[way])
    assert snr(solution.x, x).median() > FLOORS[name]
    assert solution.converged.all() or (way == "iters" and solution.converged.any())
    for i in solution.converged.nonzero()[:2, 0]:
        assert violation(name, A, b, solution, i, way in ("auto", "iters")) < 0.041


@pytest.mark.parametrize("name", NAMES)
def test_few_close_columns_in_float32(name):
    A, b, x, loss = problem(name, m=30, correlation=0.8, k=3, dtype=torch.float32)
    solution = ts.solve(A, b, loss=loss)
    assert solution.converged.all()
    assert snr(solution.x, x).median() > FLOORS[name] - 3
    assert violation(name, A.double(), b.double().round(decimals=6), solution, 0) < 0.045


@pytest.mark.parametrize("way", ["auto", "fit"])
@pytest.mark.parametrize("name", ["clipped", "log", "identity", "logistic", "waiting"])
def test_the_lasso_is_the_minimum_that_scipy_finds(name, way):
    A, b, _, loss = problem(name, n=60, m=8, k=3, batch=1)
    A, w = A / A.norm(dim=0), torch.linspace(0.5, 2, 60, dtype=A.dtype)
    lam = {"clipped": 0.5, "identity": 0.2}.get(name, 1.0)
    settings = {"lam": lam, "sigma_min": np.inf, "tol": 1e-12, "method": way}
    solution = ts.solve(A, b, loss=loss, row_weights=w, **settings)
    A, b, w, x = A.numpy(), b[0].numpy(), w.numpy(), solution.x[0].numpy()
    norms = np.linalg.norm(w[:, None] * A, axis=0) if way == "auto" else np.ones(8)

    def cost(parts):
        z, size = A @ (parts[:8] - parts[8:]), parts[:8] + parts[8:]
        return deviance(name, z, b, float(solution.noise_std), w) + lam * norms @ size

    best = scipy.optimize.minimize(cost, np.zeros(16), bounds=[(0, None)] * 16, tol=1e-14)
    assert x.any()
    assert cost(np.r_[x, -x].clip(0)) <= best.fun + 1e-7 * abs(best.fun)


@pytest.mark.parametrize("way", ["auto", "fit"])
@pytest.mark.parametrize("name", NAMES)
def test_the_implicit_gradient_agrees_with_differences(name, way):
    A, b, _, loss = problem(name, n=40, m=6, k=2, batch=2)
    lam = torch.tensor({"identity": 1.0}.get(name, 0.3 if loss.has_scale else 2.0), dtype=A.dtype)
    # Labels and clipped rows cannot move, and a count of 0 only one way.
    movable = (b > -1) & (b < 0.8) if name == "clipped" else (b > 0) & (name != "logistic")

    def solve(A, change, lam):
        settings = {"lam": lam, "sigma_min": 30.0, "tol": 1e-11, "method": way}
        return ts.solve(A, b + change * movable, loss=loss, **settings).x

    inputs = [value.requires_grad_() for value in (A, torch.zeros_like(b), lam)]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, atol=1e-5, check_forward_ad=True)


def test_a_second_derivative_and_those_in_the_background_and_the_scale():
    A, b, _, _ = problem("log with background", n=40, m=6, k=2, batch=1)
    settings = {"lam": 1.0, "sigma_min": 30.0, "tol": 1e-14}

    def counted(background):
        return ts.solve(A, b, loss=losses.Poisson(background=background), **settings).x

    def scaled(level):
        return ts.solve(A, b, loss=losses.Robust(), noise_std=level, **settings).x

    for function, start in ((counted, 0.7), (scaled, 8.0)):
        value = torch.tensor(start, dtype=A.dtype, requires_grad=True)
        assert torch.autograd.grad(function(value).sum(), value)[0] != 0
        assert torch.autograd.gradcheck(function, value, fast_mode=True)
        assert torch.autograd.gradgradcheck(function, value, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("way", ["auto", "iters"])
@pytest.mark.parametrize("name", MAIN)
def test_default_gradients_are_finite_beside_a_zero_and_a_bad_sample(name, way):
    A, b, _, loss = problem(name, n=60, m=80, batch=4, dtype=torch.float32)
    b[1], b[2, 0] = 0, torch.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ts.ConvergenceWarning)
        solution = ts.solve(A.requires_grad_(), b.requires_grad_(), loss=loss, **WAYS[way])
    assert solution.status[2] == ts.Status.NONFINITE_INPUT
    solution.x[[0, 1, 3]].square().sum().backward()
    assert A.grad.isfinite().all()
    assert b.grad.isfinite().all()
    assert b.grad[0].any()


@pytest.mark.parametrize("correlation", [0.0, 0.9])
@pytest.mark.parametrize("name", MAIN)
def test_a_sample_does_not_depend_on_its_batch(name, correlation):
    A, b, _, loss = problem(name, n=80, m=100, k=3, batch=3, correlation=correlation)
    together = ts.solve(A, b, loss=loss).x
    torch.testing.assert_close(ts.solve(A, b[1], loss=loss).x, together[1], atol=1e-6, rtol=1e-6)
    assert ts.solve(A, b[:0], loss=loss).x.shape == (0, 100)
    assert ts.solve(A, b[:0], loss=loss, iters=4).x.shape == (0, 100)


@pytest.mark.parametrize("way", ["auto", "fit", "iters"])
@pytest.mark.parametrize("known", ["nonneg", "groups", "joint", "missing", "bounds", "stack"])
@pytest.mark.parametrize("name", ["robust", "log"])
def test_a_loss_goes_with_other_knowledge(name, known, way):
    rng = np.random.default_rng(1)
    x, settings = spikes(rng, 4, 240, 4, (1,)), {"nonneg": True}
    if known == "groups":
        x, settings = spikes(rng, 4, 120, 2).repeat(2, 1), {"groups": np.arange(240) // 2}
    if known == "joint":
        x, settings = x[:1] * rng.choice([-1, 1], (4, 240)), {"joint": True}
    A, b, x, loss = problem(name, m=240, x=x)
    if known == "missing":
        seen = torch.tensor(rng.random(b.shape) > 0.1)
        b, settings = b.masked_fill(~seen, torch.nan), {"row_weights": seen}
    if known == "bounds":
        settings = {"bounds": (0, 2), "total": x.sum(1)}
    if known == "stack":
        A, b, settings = (
            torch.stack([A, A.flip(0)] * 2),
            torch.stack([b[0], b[1].flip(0), b[2], b[3].flip(0)]),
            {},
        )
    found = ts.solve(A, b, loss=loss, **settings, **WAYS[way]).x
    assert snr(found, x).median() > FLOORS[name] - 2
    assert known not in ("nonneg", "bounds") or found.min() == 0


@pytest.mark.parametrize("known", ["joint", "missing", "both", "stack"])
def test_newtons_steps_go_with_weights_and_joint_signals(known):
    rng = np.random.default_rng(2)
    x = spikes(rng, 1, 30, 3) * rng.choice([-1, 1], (4, 30))
    A, b, x, loss = problem("robust", n=60, m=30, x=x, correlation=0.5)
    w = torch.tensor(rng.random(b.shape) > 0.1) * 3.0 if known != "joint" else None
    A = A.expand(4, -1, -1) if known == "stack" else A
    found = ts.solve(A, b, loss=loss, joint=known in ("joint", "both"), row_weights=w).x
    assert snr(found, x).min() > 35


def test_robust_takes_complex_data_and_an_operator():
    rng = np.random.default_rng(0)
    A = ops.Fourier(torch.tensor(rng.random(512) < 0.5))
    x = torch.tensor(spikes(rng, 4, 512, 12) * np.exp(2j * np.pi * rng.random((4, 512))))
    b = A(x)
    b = b + 0.005 * torch.randn(b.shape, dtype=b.dtype, generator=torch.Generator().manual_seed(0))
    b[:, ::9] += 4j
    for settings in WAYS.values():
        assert snr(ts.solve(A, b, loss=losses.Robust(), **settings).x, x).min() > 37


def test_the_complex_gradient_agrees_with_differences():
    generator = torch.Generator().manual_seed(0)
    A, b = (torch.randn(s, dtype=torch.complex128, generator=generator) for s in ((20, 4), 20))
    settings = {"noise_std": 2.0, "lam": 0.2, "sigma_min": 10.0, "tol": 1e-14}

    def solve(b):
        return ts.solve(A, b, loss=losses.Robust(), **settings).x

    assert torch.autograd.gradcheck(solve, b.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("shape", [(120, 240, 12, 0.0), (60, 20, 5, 0.6), (80, 160, 4, 0.9)])
def test_robust_costs_little_on_clean_data(shape):
    n, m, k, correlation = shape
    rng = np.random.default_rng(3)
    A, x = matrix(rng, n, m, correlation), torch.tensor(spikes(rng, 48, m, k))
    b = x.numpy() @ A.T + 0.02 * rng.normal(size=(48, n))
    plain, robust = (snr(ts.solve(A, b, loss=loss).x, x) for loss in (None, losses.Robust()))
    assert (plain - robust).mean() < 1


def test_robust_does_not_take_the_spikes_of_a_clean_recording_for_outliers():
    rng = np.random.default_rng(4)
    A, x = (
        ops.Convolution(torch.tensor([0.5, 1, 0.5]).double(), 150),
        torch.tensor(spikes(rng, 8, 150, 4)),
    )
    b = A(x) + 0.01 * torch.tensor(rng.normal(size=A(x).shape))
    assert snr(ts.solve(A, b, loss=losses.Robust()).x, x).median() > 40


@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_robust_has_no_unit_and_minds_no_size_of_outlier(factor):
    A, b, x, loss = problem("robust", dtype=torch.float32)
    b[:, 0] = 1e12
    assert snr(ts.solve(A, b * factor, loss=loss).x / factor, x).median() > FLOORS["robust"]


def test_counts_are_not_rescaled_and_zeros_are_data():
    ones = torch.ones(50, 1, dtype=torch.float64)
    for count in (0.5, 7.0, 1e6):
        x = ts.solve(ones, count * ones[:, 0], loss=losses.Poisson(), lam=0.0, tol=1e-12).x
        assert float(x) == pytest.approx(np.log(count), abs=1e-6)
    for loss in (losses.Poisson(), losses.Logistic()):
        for settings in ({}, {"method": "fit"}, {"iters": 32}):
            assert -50 < ts.solve(ones, 0 * ones[:, 0], loss=loss, lam=0.5, **settings).x < -2


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("m", [10, 300])
def test_separable_labels_give_a_finite_answer(m, way):
    A, _, x, loss = problem("logistic", n=100, m=m, k=2, batch=4)
    found = ts.solve(A, x @ A.T > 0, loss=loss, **WAYS[way]).x
    assert found.abs().max() < 100 * x.abs().max()
    assert torch.cosine_similarity(found, x).median() > 0.95


def test_max_nonzeros_holds_under_a_loss():
    A, b, x, loss = problem("robust", k=6)
    found = ts.solve(A, b, loss=loss, max_nonzeros=6)
    assert found.converged.all()
    assert torch.equal(found.x != 0, x != 0)
    assert (ts.solve(A, b, loss=loss, max_nonzeros=2).x != 0).sum(1).tolist() == [2] * 8


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("loss", "value", "words"),
    [
        (losses.Poisson(), -2.0, "b holds -2, but Poisson needs counts, which are never negative"),
        (losses.Logistic(), -1.0, "b holds -1, but Logistic needs labels of 0 or 1"),
        (losses.Clipped(0, 1), 1.5, "b holds 1.5, but Clipped needs values from its low to its"),
        (Waiting(), 0.0, "b holds 0, but Waiting needs times above 0"),
    ],
)
def test_an_impossible_b_is_named(loss, value, words, way):
    A, b = torch.eye(4), torch.tensor([1, 1, value, 1])
    with pytest.raises(ValueError, match=words):
        ts.solve(A, b, loss=loss, **WAYS[way])
    assert ts.solve(A, b, loss=loss, row_weights=b == 1, lam=1.0, **WAYS[way]).x.isfinite().all()


def test_a_level_that_was_rounded_to_float32_still_counts_as_clipped():
    A, b, x, _ = problem("clipped")
    found = ts.solve(A, b.float().double(), loss=losses.Clipped(-1.0, torch.full((200,), 0.8))).x
    assert snr(found, x).median() > FLOORS["clipped"]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda A, b: ts.solve(A, b, loss="robust"), TypeError, "losses.Robust()"),
        (lambda A, b: ts.solve(A, b, loss=losses.Robust), TypeError, "pass an object"),
        (lambda A, b: ts.solve(A, b, loss=losses.Robust(), method="lp"), ValueError, "loss"),
        (lambda A, b: ts.solve(A, b, loss=losses.Poisson(), noise_std=1), ValueError, "noise_std"),
        (lambda A, b: ts.solve(A, b, loss=Waiting(), max_residual=1), ValueError, "max_residual"),
        (lambda A, b: ts.solve(A * 1j, b, loss=losses.Poisson()), ValueError, "real data"),
        (lambda A, b: ts.solve(A, b, loss=losses.Poisson("log", [1, 2])), ValueError, "background"),
        (lambda *_: losses.Poisson("sqrt"), ValueError, "unknown link"),
        (lambda *_: losses.Poisson(background=-1), ValueError, "background holds -1"),
        (lambda *_: losses.Clipped(1, -1), ValueError, "low must be below high"),
        (lambda *_: losses.Clipped(), ValueError, "no level"),
    ],
)
def test_bad_settings_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call(torch.eye(3), torch.ones(3))


@pytest.mark.parametrize("settings", [{}, {"method": "fit"}, {"fused": True}])
def test_outliers_under_the_squared_loss_are_warned_of(settings):
    rng = np.random.default_rng(0)
    A, x = matrix(rng, 200, 300), spikes(rng, 70, 300, 10)
    b = x @ A.T + 0.01 * rng.laplace(size=(70, 200))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*outliers")
        ts.solve(A, b, **settings)
    b[69, ::40] += 0.5
    for rows in (b, b[69]):
        with pytest.warns(UserWarning, match=r"losses\.Robust\(\)"):
            ts.solve(A, rows, **settings)


@pytest.mark.parametrize("name", MAIN)
def test_a_fixed_length_is_one_graph_and_a_layer_pickles(name):
    A, b, _, loss = problem(name, n=50, m=60, batch=2, dtype=torch.float32)
    layer = pickle.loads(pickle.dumps(ts.SCSA(A, loss=loss, iters=4)))
    expected = ts.solve(A, b, loss=loss, iters=4).x
    torch.testing.assert_close(torch.vmap(layer)(b), expected, atol=1e-3, rtol=1e-3)
    assert ts.SCSA(A.to("meta"), loss=loss, iters=4)(b.to("meta")).shape == (2, 60)
    if name == "clipped":
        compiled = torch.compile(layer, fullgraph=True, backend="eager")
        torch.testing.assert_close(compiled(b), expected, atol=1e-3, rtol=1e-3)


def test_a_loss_by_autograd_works_in_inference_mode():
    A, b, _, loss = problem("waiting", batch=2)
    with torch.inference_mode():
        found = ts.solve(A.clone(), b.clone(), loss=loss).x
    torch.testing.assert_close(found, ts.solve(A, b, loss=loss).x)


def test_a_stated_level_far_below_the_residual_does_not_turn_every_row_into_an_outlier():
    A, b, x, loss = problem("robust")
    found = ts.solve(A, b, loss=loss, noise_std=0.02, lam=2.0, sigma_min=np.inf).x
    assert snr(found, x).min() > 10


def test_robust_finds_steps_whose_rows_descent_would_give_up_on():
    x = torch.tensor(spikes(np.random.default_rng(0), 4, 120, 4))
    A = torch.ones(120, 120, dtype=x.dtype).tril()
    assert snr(ts.solve(A, x @ A.T, loss=losses.Robust()).x, x).median() > 100


@pytest.mark.parametrize("brightness", [1e4, 1e7])
def test_bright_counts_beside_rows_that_no_light_reaches(brightness):
    rng = np.random.default_rng(0)
    A, x = rng.random((150, 200)) < 0.2, brightness * torch.tensor(spikes(rng, 4, 200, 6, (1,)))
    b = rng.poisson(x.numpy() @ A.T)
    found = ts.solve(A, b, loss=losses.Poisson("identity"), nonneg=True).x
    assert snr(found, x).min() > 10 * np.log10(brightness) + 8


def test_a_poor_start_does_not_spoil_the_answer():
    A, b, x, loss = problem("log")
    assert snr(ts.solve(A, b, loss=loss, x0=3).x, x).median() > FLOORS["log"]


def test_no_outliers_are_claimed_where_something_else_shapes_the_residual():
    A = ops.Convolution(torch.tensor([0.2, 0.6, 1, 0.6, 0.2]), 300)
    x = (torch.arange(300) % 37 == 0).float()
    noisy = A(x) + 0.01 * torch.randn(300, generator=torch.Generator().manual_seed(0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", ".*outliers")
        assert not ts.solve(A, noisy, max_iter=3).converged
        assert ts.solve(A, (1.2345 * A(x)).round(decimals=2)).converged
        assert ts.solve(A, noisy, bounds=(0, 0.5)).converged


@pytest.mark.parametrize("way", WAYS)
def test_a_matrix_of_zeros_gives_zero(way):
    A, b, _, loss = problem("robust", n=50, m=60, batch=2)
    assert not ts.solve(0 * A, b, loss=loss, **WAYS[way]).x.any()


def test_rare_counts_are_not_fitted_one_by_one():
    rng = np.random.default_rng(0)
    X, weights = np.c_[np.ones(300), rng.normal(size=(300, 19))], np.arange(20) > 0
    b = rng.poisson(np.exp(X[:, 1] - 3), (16, 300))
    b[0] = 0
    x = ts.solve(X, b, loss=losses.Poisson(), weights=weights).x
    assert x[0].count_nonzero() == 1
    assert (x != 0).sum(1).median() < 8


def test_the_logistic_lasso_is_that_of_scikit_learn():
    A, b, _, loss = problem("logistic", n=80, m=20, batch=1)
    ours = ts.solve(A, b, loss=loss, method="fit", lam=2 / 0.5, sigma_min=np.inf, tol=1e-12).x
    l1 = {"l1_ratio": 1} if LogisticRegression().l1_ratio is not None else {"penalty": "l1"}
    peer = LogisticRegression(C=0.5, solver="saga", fit_intercept=False, tol=1e-10, **l1)
    np.testing.assert_allclose(ours, peer.set_params(max_iter=10**5).fit(A, b[0]).coef_, atol=1e-5)
