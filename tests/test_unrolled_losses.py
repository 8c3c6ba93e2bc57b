"""An unrolled `SCSAFIT` under a loss, bounds and a total."""

import numpy as np
import pytest
import scipy.optimize
import torch
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from torch import nn

import torch_scsa as ts
from torch_scsa.losses import Clipped, Logistic, Loss, Poisson, Robust

ALL = ("lam", "step", "sigma", "momentum")


class Waiting(Loss):
    """Times with the mean exp(z). Autograd supplies the derivatives."""

    def value(self, z, b):
        return 2 * (z + b * (-z.clamp(min=-30)).exp())


class LogCosh(Loss):
    has_scale = True

    def value(self, z, b):
        return 2 * (z - b + nn.functional.softplus(2 * (b - z)))


def case(kind, n=100, m=200, k=5, batch=8, level=1.0, dtype=torch.float32):
    """A, b, the loss, x, and the best b that the squared loss can be given."""
    A, z, x = ts.problems.make_problem(n, m, k, batch=batch, values="rademacher", dtype=dtype)
    luck = torch.Generator().manual_seed(1)
    uniform = torch.rand(z.shape, generator=luck, dtype=dtype)
    noisy = z + 0.003 * torch.randn(z.shape, generator=luck, dtype=dtype)
    if kind in ("outliers", "own with a scale"):
        b = noisy + 3 * (uniform < 0.1)
        return A, b, Robust() if kind == "outliers" else LogCosh(), x, b
    if kind == "saturated":
        top = float(z.abs().median())
        return A, noisy.clamp(-top, top), Clipped(-top, top), x, noisy.clamp(-top, top)
    if kind == "photons":
        A, x = ts.problems.make_matrix(m, m, "blur", dtype=dtype), 30 * level * x.abs()
        b = torch.poisson(x @ A.T + 0.1, luck)
        return A, b, Poisson("identity", 0.1), x, b - 0.1
    gain = (n / k) ** 0.5 * (3 if kind == "labels" else 1.5)
    A, z = gain * A, gain * z
    if kind == "labels":
        b = (uniform < z.sigmoid()).to(dtype)
        return A, b, Logistic(), x, 4 * b - 2
    if kind == "counts":
        b = torch.poisson(level * z.exp(), luck)
        return A, b, Poisson(), x, (b + 0.5).log()
    b = -z.exp() * uniform.log()
    return A, b, Waiting(), x, b.log() + np.euler_gamma


KINDS = ["outliers", "saturated", "counts", "photons", "labels", "own", "own with a scale"]
every_loss = pytest.mark.parametrize("kind", KINDS)


def tiny(kind, **more):
    return case(kind, n=12, m=12, k=2, batch=4, **more)[:3]


@every_loss
def test_untrained_it_beats_the_squared_loss(kind):
    A, b, loss, x, plain = case(kind, n=200 if kind == "labels" else 100)
    depth = {"stages": 8, "iters": 8, "nonneg": kind == "photons"}
    ours, squared = ts.SCSAFIT(A, loss=loss, **depth)(b), ts.SCSAFIT(A, **depth)(plain)
    assert ts.metrics.median_snr(ours, x) > max(ts.metrics.median_snr(squared, x) + 4, 8)


@pytest.mark.parametrize("kind", ["gaussian", "blur", "fourier"])
def test_robust_costs_little_on_clean_data_and_survives_huge_outliers(kind):
    A, b, x = ts.problems.make_problem(200, 200, 4, batch=8, noise_std=0.01, matrix=kind)
    net = ts.SCSAFIT(A, stages=8, iters=8, noise_std=0.01)
    clean = ts.metrics.median_snr(net(b), x)
    assert ts.metrics.median_snr(net(b, loss=Robust()), x) > clean - 2
    b[:, 7::50] = 3 if kind == "blur" else 1e6
    assert ts.metrics.median_snr(net(b, loss=Robust()), x) > clean - 5


def test_a_loss_whose_curvature_overflows_in_autograd_still_works():
    class Overflowing(LogCosh):
        def value(self, z, b):
            return 2 * torch.logaddexp(z - b, b - z)

    A, b, loss, _, _ = case("own with a scale")
    net = ts.SCSAFIT(A, stages=4, iters=4)
    torch.testing.assert_close(net(b, loss=Overflowing()), net(b, loss=loss), atol=1e-3, rtol=0)


@pytest.mark.parametrize("level", [0.1, 10, 1e5])
def test_an_intercept_finds_the_level_of_the_counts(level):
    A, b, loss, _, _ = case("counts", level=level)
    A, weights = torch.cat([A, torch.ones(100, 1)], 1), torch.arange(201) < 200
    found = ts.SCSAFIT(A, stages=8, iters=8, loss=loss, weights=weights)(b)[:, -1]
    assert abs(found.median() - np.log(level)) < (0.7 if level < 1 else 0.1)


@pytest.mark.parametrize("kind", ["counts", "labels"])
def test_with_no_penalty_a_deep_layer_gives_the_maximum_likelihood(kind):
    A, b, loss, _, _ = case(kind, n=80, m=4, k=2, batch=1, dtype=torch.float64)
    rows = torch.linspace(0, 2, 80, dtype=torch.float64)
    peer = PoissonRegressor(alpha=0) if kind == "counts" else LogisticRegression(C=np.inf)
    peer.set_params(fit_intercept=False, tol=1e-10).fit(A, b[0], sample_weight=rows**2)
    found = ts.SCSAFIT(A, stages=4, iters=400, weights=0, loss=loss, row_weights=rows)(b)
    np.testing.assert_allclose(found[0], peer.coef_.ravel(), atol=2e-3)


def test_a_given_lam_is_in_the_units_of_the_loss():
    A, b, loss, _, _ = case("labels", n=80, m=20, k=2, batch=1, dtype=torch.float64)
    net = ts.SCSAFIT(A, stages=4, iters=200, lam=12.0, loss=loss)
    net.sigma_factor.raw.fill_(30)
    x = net(b)
    # At so large a σ the penalty is nearly ℓ1, whose slope the gradient must meet.
    pull = 2 * (b - (x @ A.T).sigmoid()) @ A
    assert x.any()
    assert pull.abs().max() < 12.1
    torch.testing.assert_close(pull[x != 0], 12 * x[x != 0].sign(), rtol=0.05, atol=0)


def test_with_no_penalty_bounds_and_a_total_give_the_quadratic_program():
    A, b, _ = ts.problems.make_problem(20, 8, 4, noise_std=0.1, dtype=torch.float64)
    found = ts.SCSAFIT(3 * A, stages=2, iters=100, weights=0, bounds=(-0.1, 0.3), total=1)(b)
    best = scipy.optimize.minimize(
        lambda x: np.square(3 * A.numpy() @ x - b[0].numpy()).sum(),
        np.full(8, 1 / 8),
        bounds=[(-0.1, 0.3)] * 8,
        constraints={"type": "eq", "fun": lambda x: x.sum() - 1},
        tol=1e-12,
    )
    np.testing.assert_allclose(found[0], best.x, atol=1e-4)


def extreme(net, seed):
    luck = torch.Generator().manual_seed(seed)
    for raw in net.parameters():
        raw.data = 30 * torch.randn(raw.shape, generator=luck)
    net.step_factor.raw.data.fill_(30)
    return net


def assert_finite(net, b):
    b = b.clone().requires_grad_()
    x = net(b)
    grads = torch.autograd.grad(x.abs().sum(), [b, *net.parameters()])
    assert all(value.isfinite().all() for value in (x, *grads))
    return x


@every_loss
@pytest.mark.parametrize("seed", range(2))
def test_any_factors_give_finite_values_and_gradients(kind, seed):
    A, b, loss = tiny(kind, level=(0.1, 1e5)[seed])
    b[0], b[1] = 0, b.max()
    rows = torch.arange(4)[:, None] != torch.tensor(2)
    net = ts.SCSAFIT(A, stages=4, iters=6, learn=ALL, loss=loss, row_weights=rows.expand(4, 12))
    assert_finite(net, b)
    assert_finite(extreme(net, seed), b)


@pytest.mark.parametrize("kind", ["squared", "outliers", "counts"])
@pytest.mark.parametrize("total", [None, 1.0])
def test_every_stage_meets_the_constraints(kind, total):
    A, b, loss = tiny("outliers" if kind == "squared" else kind)
    b[0], b[1] = 0, 1e4 * b[1]
    low, high = torch.linspace(-0.2, 0.05, 12), 0.3
    known = {"loss": None if kind == "squared" else loss, "bounds": (low, high), "total": total}
    net = extreme(ts.SCSAFIT(A, stages=3, iters=3, learn=ALL, **known), 0)
    assert_finite(net, b)
    x = net.iterates(b)
    assert ((x >= low) & (x <= high)).all()
    assert total is None or (x.sum(-1) - 1).abs().max() < 1e-6


def test_no_counts_are_no_special_case():
    A, net = torch.ones(20, 1), {"stages": 4, "iters": 8, "weights": 0}
    assert ts.SCSAFIT(A, loss=Poisson(), **net)(torch.zeros(20)) < -3
    assert ts.SCSAFIT(A, loss=Logistic(), **net)(torch.zeros(20)) < -3


@every_loss
def test_gradients_match_finite_differences(kind):
    A, b, loss = tiny(kind, dtype=torch.float64)
    net = ts.SCSAFIT(A, stages=2, iters=2, loss=loss, lam=0.1, bounds=(-9, 9), checkpoint=True)

    def run(rows, high, total):
        return net(b, row_weights=rows, bounds=(-1, high), total=total)

    inputs = (torch.linspace(0.5, 1.4, 12), torch.tensor(0.7), torch.tensor(0.5))
    assert torch.autograd.gradcheck(
        run, [v.double().requires_grad_() for v in inputs], fast_mode=True
    )


@every_loss
@pytest.mark.parametrize("structure", [{}, {"joint": True}, {"groups": torch.arange(12) // 2}])
def test_a_missing_row_is_a_dropped_row_and_an_operator_is_its_matrix(kind, structure):
    A, b, loss = tiny(kind, dtype=torch.float64)
    settings = {"stages": 2, "iters": 3, "loss": loss, "nonneg": True, **structure}
    seen = torch.arange(12) != 5
    gappy = ts.SCSAFIT(A, row_weights=seen, **settings)(b.masked_fill(~seen, torch.nan))
    torch.testing.assert_close(gappy, ts.SCSAFIT(A[seen], **settings)(b[:, seen]))
    dct = ts.operators.DCT(12)
    matrix = dct(torch.eye(12, dtype=torch.float64)).T
    torch.testing.assert_close(ts.SCSAFIT(dct, **settings)(b), ts.SCSAFIT(matrix, **settings)(b))


@every_loss
def test_a_sample_does_not_depend_on_its_batch(kind):
    A, b, loss = tiny(kind, dtype=torch.float64)
    net = ts.SCSAFIT(A, stages=2, iters=2, loss=loss, bounds=(-1, 1))
    expected = net(b)
    torch.testing.assert_close(torch.vmap(net)(b), expected)
    assert net(b[:0]).shape == (0, 12)
    b[0, 0] = torch.nan
    with torch.inference_mode():
        x = net(b)
    assert x[0].isnan().all()
    torch.testing.assert_close(x[1:], expected[1:])


TRACES_AUTOGRAD = torch.__version__ >= "2.13"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["saturated", "photons", *["own with a scale"] * TRACES_AUTOGRAD])
def test_it_exports(kind):
    A, b, loss = tiny(kind)
    net = ts.SCSAFIT(A, stages=1, iters=1, loss=loss, bounds=(0, torch.ones(12)))
    torch.testing.assert_close(torch.export.export(net, (b,)).module()(b.flip(0)), net(b.flip(0)))


@every_loss
def test_it_reads_no_value(kind):
    A, b, loss = tiny(kind)
    net = ts.SCSAFIT(A, stages=1, iters=1, learn="lam", loss=loss, bounds=(0, torch.ones(12)))
    net.to("meta")(b.to("meta"), total=1).sum().backward()
    assert net.lam_factor.raw.grad.is_meta


def test_it_compiles_as_one_graph():
    cases = [tiny(kind) for kind in ("outliers", "own", "saturated", "photons")]
    level = torch.tensor(cases[2][2].high)
    own = Waiting() if TRACES_AUTOGRAD else Poisson()
    losses = [Robust(), own, Clipped(-level, level), Poisson("identity", nn.Parameter(level))]
    known = [{"bounds": (0, torch.ones(12)), "total": torch.tensor(1.0)}, {}, {}, {}]
    for (A, b, _), loss, more in zip(cases, losses, known, strict=True):
        torch.compiler.reset()
        net = ts.SCSAFIT(A, stages=1, iters=1, loss=loss, **more)
        torch.testing.assert_close(torch.compile(net, fullgraph=True, backend="eager")(b), net(b))


def test_a_value_that_the_loss_does_not_allow_is_named():
    A, b, _ = tiny("counts")
    b[1, 2] = -3
    with pytest.raises(ValueError, match="b holds -3, but Poisson needs counts"):
        ts.SCSAFIT(A, stages=1, iters=1, loss=Poisson(background=torch.ones(12)))(b)
