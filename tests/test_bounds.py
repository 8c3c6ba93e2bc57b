"""`bounds=` and `total=`, against SciPy's constrained minimisers and finite differences."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torch_scsa as ts
from tests.noises import matrix, spikes
from torch_scsa.metrics import snr
from torch_scsa.objective._box import Box
from torch_scsa.objective._total import Total

WAYS = {"auto": {}, "fit": {"method": "fit"}, "it": {"method": "it"}, "iters": {"iters": 40}}
SETS = {
    "box": {"bounds": (-0.3, 0.5)},
    "without zero": {"bounds": (0.05, 0.6)},
    "total": {"total": 1.5},
    "both": {"bounds": (0, 0.4), "total": 1.0},
    "each its own": {"bounds": (None, torch.linspace(-0.2, 1, 8).double()), "total": -1.0},
}


def small(seed=0, batch=2):
    rng = np.random.default_rng(seed)
    A = matrix(rng, 24, 8) * rng.uniform(0.5, 3, 8)
    return torch.tensor(A), torch.tensor(
        0.5 * spikes(rng, batch, 8, 4) @ A.T + 0.1 * rng.normal(size=(batch, 24))
    )


def least(cost, low, high, normal, total):
    """The minimum of cost(x, |x|) by SLSQP, on the positive and negative parts of x."""
    m = len(low)
    ends = [
        *zip(low.clip(0), high.clip(0), strict=True),
        *zip((-high).clip(0), (-low).clip(0), strict=True),
    ]
    summed = {"type": "eq", "fun": lambda p: normal @ (p[:m] - p[m:]) - total}
    parts = scipy.optimize.minimize(
        lambda p: cost(p[:m] - p[m:], p[:m] + p[m:]),
        np.zeros(2 * m),
        method="SLSQP",
        bounds=ends,
        constraints=[] if total is None else [summed],
        options={"ftol": 1e-15, "maxiter": 1000},
    ).x
    return parts[:m] - parts[m:]


def ends_of(settings, m):
    low, high = settings.get("bounds", (None, None))
    pairs = ((low, -np.inf), (high, np.inf))
    return [np.broadcast_to(default if end is None else end, m) for end, default in pairs]


@pytest.mark.parametrize("seed", range(12))
def test_the_prox_under_a_total_is_that_of_scipy(seed):
    rng = np.random.default_rng(seed)
    v, theta, normal = (
        rng.normal(size=7),
        rng.random(7) * (rng.random(7) < 0.8),
        0.2 + rng.random(7),
    )
    low, high = rng.choice([-np.inf, -0.5, 0, 0.1], 7), rng.choice([0.1, 0.7, np.inf], 7)
    total = normal @ (5 * rng.normal(size=7)).clip(low, high)
    expected = least(
        lambda x, size: ((x - v) ** 2).sum() / 2 + theta @ size, low, high, normal, total
    )
    v, theta, normal, low, high, total = (
        torch.tensor(a).reshape(1, -1) for a in (v, theta, normal, low, high, total)
    )
    found = Total(Box(low, high, False), normal, total).shrunk(v, theta)
    np.testing.assert_allclose(found[0], expected, atol=1e-6)


@pytest.mark.parametrize("way", ["auto", "fit", "it"])
@pytest.mark.parametrize("name", SETS)
def test_the_answer_is_the_minimum_that_scipy_finds(name, way):
    (A, b), settings = small(), SETS[name]
    x = ts.solve(A, b, method=way, lam=0.2, sigma_min=3.0, tol=1e-13, **settings).x
    norms = A.norm(dim=0).numpy() if way == "auto" else 1

    def cost(x, size):
        return ((A.numpy() @ x - b[1].numpy()) ** 2).sum() + 0.6 * (
            1 - np.exp(-norms * size / 3)
        ).sum()

    expected = least(cost, *ends_of(settings, 8), np.ones(8), settings.get("total"))
    np.testing.assert_allclose(x[1], expected, atol=1e-5)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_constraints_are_met_even_for_a_b_of_zero_or_of_another_size(name, way, dtype):
    (A, b), settings = small(batch=4), SETS[name]
    b = b * torch.tensor([[1], [0], [1e3], [1e-6]])
    solution = ts.solve(A.to(dtype), b.to(dtype), **settings, **WAYS[way])
    low, high = (torch.tensor(end).to(dtype) for end in ends_of(settings, 8))
    assert ((low <= solution.x) & (solution.x <= high)).all()
    assert way == "iters" or solution.converged.all()
    if "total" in settings:
        rounding = 8 * torch.finfo(dtype).eps * solution.x.abs().sum(1)
        assert ((solution.x.sum(1) - settings["total"]).abs() <= rounding).all()


@pytest.mark.parametrize("way", WAYS)
def test_they_are_met_when_the_iterations_run_out(way):
    A, b = small()
    settings = {"iters": 2} if way == "iters" else {**WAYS[way], "max_iter": 2}
    with pytest.warns(ts.ConvergenceWarning) if way != "iters" else torch.no_grad():
        x = ts.solve(A, b, **SETS["both"], **settings).x
    assert 0 <= x.min() <= x.max() <= 0.4
    torch.testing.assert_close(x.sum(1), torch.ones(2).double())


@pytest.mark.parametrize("way", ["auto", "fit"])
@pytest.mark.parametrize("summed", [False, True])
def test_both_derivatives_agree_with_differences(way, summed):
    A, b = small(1)
    low, high, total = (torch.tensor(v, dtype=A.dtype) for v in (-0.3, [0.5] * 8, [0.4, -0.2]))

    def solve(A, b, low, high, total):
        known = {"bounds": (low, high), "total": total if summed else None}
        return ts.solve(A, b, method=way, lam=0.2, sigma_min=3.0, tol=1e-14, **known).x

    inputs = [value.requires_grad_() for value in (A, b, low, high, total)]
    x = solve(*inputs)
    assert (x == -0.3).any()
    assert (x == 0.5).any()
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("way", ["auto", "fit"])
@pytest.mark.parametrize("low", [-0.3, 0.0, 0.02])
def test_groups_within_bounds_give_the_minimum_that_scipy_finds(low, way):
    (A, b), labels = small(3), torch.arange(8) // 2
    A = A / A.norm(dim=0)

    def solve(b):
        settings = {"lam": 1.5, "sigma_min": 6.0, "tol": 1e-13, "method": way}
        return ts.solve(A, b, bounds=(low, 0.5), groups=labels, **settings).x

    def cost(x, smooth=0.0):
        size = np.sqrt((x.reshape(4, 2) ** 2).sum(1) + smooth)
        return ((A.numpy() @ x - b[0].numpy()) ** 2).sum() + 9 * (1 - np.exp(-size / 6)).sum()

    x = solve(b)[0].numpy()
    best = scipy.optimize.minimize(
        cost, np.full(8, 0.1), (1e-12,), bounds=[(low, 0.5)] * 8, tol=1e-14
    )
    assert x.max() == 0.5
    assert x.min() >= low
    assert cost(x) <= cost(best.x) + 1e-9
    assert torch.autograd.gradcheck(solve, b.clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("way", WAYS)
def test_joint_signals_within_bounds(way):
    rng = np.random.default_rng(0)
    A, x = matrix(rng, 50, 100), spikes(rng, 1, 100, 8, (1,)) * rng.choice([-1, 1], (3, 100))
    x = torch.tensor(x.clip(-1.3, 1.3))
    b = x.numpy() @ A.T + 0.01 * rng.normal(size=(3, 50))
    found = ts.solve(A, b, joint=True, bounds=(-1.3, 1.3), **WAYS[way]).x
    assert found.abs().max() == 1.3
    assert snr(found, x).min() > 36


def test_a_fixed_length_has_the_gradients_of_its_iterations():
    A, b = small(1)

    def solve(b, high, total):
        return ts.solve(A, b, lam=0.2, iters=6, bounds=(-0.3, high), total=total).x

    inputs = [value.requires_grad_() for value in (b, *torch.tensor([0.5, 0.4]).double())]
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)
    layer = ts.SCSA(A, iters=3, bounds=(-0.3, 0.5), total=0.4)
    compiled = torch.compile(layer, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(b.detach()), torch.vmap(layer)(b.detach()))


def test_bounds_that_hold_many_entries_improve_the_answer_and_idle_ones_change_nothing():
    rng = np.random.default_rng(0)
    A, x = matrix(rng, 100, 200), torch.tensor(np.sign(spikes(rng, 16, 200, 25)))
    b = x.numpy() @ A.T + 0.02 * rng.normal(size=(16, 100))
    plain = ts.solve(A, b).x
    assert snr(ts.solve(A, b, bounds=(-1, 1)).x, x).mean() > snr(plain, x).mean() + 2
    torch.testing.assert_close(ts.solve(A, b, bounds=(-5, 5)).x, plain)
    assert torch.equal(ts.solve(A, b, bounds=(0, None)).x, ts.solve(A, b, nonneg=True).x)


def test_the_simplex_still_gives_a_sparse_answer():
    rng = np.random.default_rng(0)
    A, x = matrix(rng, 60, 120, 0.8), spikes(rng, 16, 120, 4, (1,))
    x = torch.tensor(x / x.sum(1, keepdims=True))
    found = ts.solve(A, x.numpy() @ A.T + 0.002 * rng.normal(size=(16, 60)), nonneg=True, total=1).x
    assert (found != 0).sum(1).median() == 4
    assert snr(found, x).median() > 38


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("count", [10, 15])
def test_a_portfolio_keeps_every_constraint_and_is_the_best_on_its_support(count, dtype):
    rng = np.random.default_rng(0)
    A = 0.01 * (rng.normal(size=(80, 1)) + rng.normal(size=(80, 100)))
    b = A @ rng.dirichlet(np.ones(100))
    settings = {"bounds": (0, 0.1), "total": 1, "max_nonzeros": count}
    solution = ts.solve(torch.tensor(A, dtype=dtype), torch.tensor(b, dtype=dtype), **settings)
    x, on = solution.x, solution.x.numpy() != 0
    assert solution.converged
    assert on.sum() == count
    assert 0 <= x.min() <= x.max() <= 0.1
    assert float(x.sum()) == pytest.approx(1, abs=1e-6)
    ends = ends_of(settings, count)
    best = least(lambda w, _: 1e4 * ((A[:, on] @ w - b) ** 2).sum(), *ends, np.ones(count), 1)
    assert solution.residual_norm < 1.001 * np.linalg.norm(A[:, on] @ best - b)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"bounds": (1, 0)}, ValueError, "no x meets bounds"),
        ({"bounds": (0, np.nan)}, ValueError, "no x meets bounds"),
        ({"bounds": (-2, -1), "nonneg": True}, ValueError, "nonneg"),
        ({"bounds": (0, 0.1), "total": 1}, ValueError, "cannot sum to 1"),
        ({"bounds": (0, 0.1), "total": 1, "iters": 4}, ValueError, "cannot sum to 1"),
        ({"nonneg": True, "total": [1, -1]}, ValueError, "cannot sum to -1"),
        ({"bounds": (0, 0.2), "total": 1, "max_nonzeros": 4}, ValueError, "max_nonzeros=4"),
        ({"bounds": (0.1, 1), "max_nonzeros": 7}, ValueError, "max_nonzeros=7"),
        ({"total": np.inf}, ValueError, "total holds inf"),
        ({"total": [1, 2, 3]}, ValueError, "total has shape"),
        ({"bounds": (0, [1, 2, 3])}, ValueError, "bounds has shape"),
        ({"bounds": 1}, TypeError, "a pair"),
        ({"total": 1, "method": "lp"}, ValueError, "does not support total"),
        ({"total": 1, "joint": True}, ValueError, "total is not supported with groups or joint"),
        ({"total": 1, "max_residual": 1}, ValueError, "max_residual"),
    ],
)
def test_constraints_that_cannot_be_met_are_refused(settings, error, words):
    with pytest.raises(error, match=words):
        ts.solve(*small(), **settings)


@pytest.mark.parametrize("name", ["A", "row_weights"])
def test_nothing_but_the_total_moves_the_sum(name):
    A, b = small()
    given = {"A": A, "row_weights": torch.ones(24).double()}
    given[name].requires_grad_()
    x = ts.solve(b=b, bounds=(-0.3, 0.5), total=1, tol=1e-14, **given).x
    for held in (x.sum(), x[x == 0.5].sum()):
        assert torch.autograd.grad(held, given[name], retain_graph=True)[0].abs().max() < 1e-9


@pytest.mark.parametrize("sign", [1, -1])
def test_a_count_keeps_entries_that_can_reach_the_total(sign):
    rng = np.random.default_rng(0)
    A, room = matrix(rng, 40, 20), torch.tensor(rng.choice([0.1, 0.7], (8, 20), p=[0.8, 0.2]))
    room[:, -2:] = 0.7
    b = sign * (room == 0.1).numpy() / 15 @ A.T
    bounds = (0, room) if sign > 0 else (-room, 0)
    solution = ts.solve(A, b, bounds=bounds, total=sign, max_nonzeros=4)
    assert solution.converged.all()
    assert (solution.x != 0).sum(1).max() <= 4
    torch.testing.assert_close(solution.x.sum(1), torch.full((8,), float(sign)).double())
