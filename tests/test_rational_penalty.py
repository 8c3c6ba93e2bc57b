"""The paper's second penalty, σ·|x|/(|x| + σ)."""

import math

import pytest
import torch

import torch_scsa as ts
from torch_scsa.objective._penalty import PENALTIES
from torch_scsa.objective._threshold import threshold

RATIONAL = PENALTIES["rational"]
OPTIONS = ts.Options(penalty="rational")


def shrink(v, lam, sigma, **options):
    lam, sigma = (torch.as_tensor(value, dtype=v.real.dtype) for value in (lam, sigma))
    return threshold(v, lam, sigma, RATIONAL, **options)


def cost(x, v, lam, sigma):
    return (x - v) ** 2 / 2 + lam * sigma * x.abs() / (x.abs() + sigma)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("sigma", [1e-3, 0.1, 1.0, 1.99, 2.0, 2.01, 10.0, 1e4])
def test_no_point_of_a_fine_grid_costs_less(sigma, dtype):
    v = torch.linspace(-3, 3, 241, dtype=dtype)
    x, v = shrink(v, 1.0, sigma).double(), v.double()
    grid = v * torch.linspace(0, 1, 4001, dtype=torch.float64)[:, None]
    best = cost(grid, v, 1.0, sigma).amin(0)
    assert (cost(x, v, 1.0, sigma) <= best + 10 * torch.finfo(dtype).eps).all()


@pytest.mark.parametrize("sigma", [2.0, 2.5, 50.0])
def test_the_fast_form_is_the_same_where_it_is_continuous(sigma):
    v = torch.linspace(-3, 3, 600, dtype=torch.float64)
    with torch.no_grad():
        torch.testing.assert_close(shrink(v, 1.0, sigma, continuous=True), shrink(v, 1.0, sigma))


def test_infinite_sigma_is_the_soft_threshold():
    v = torch.linspace(-3, 3, 60)
    torch.testing.assert_close(shrink(v, 1.0, math.inf), torch.nn.functional.softshrink(v, 1.0))


@pytest.mark.parametrize("sigma", [0.3, 4.0])
def test_derivatives_of_the_threshold(sigma):
    values = ([-2.5, 0.1, 1.4], 1.0, sigma)
    inputs = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in values]
    assert torch.autograd.gradcheck(shrink, inputs)


@pytest.mark.parametrize("method", ["fit", "it"])
def test_the_answer_is_stationary_for_this_penalty(method):
    A, b, _ = ts.problems.make_problem(30, 60, 6, batch=3, noise_std=0.01, dtype=torch.float64)
    x = ts.solve(A, b, method=method, lam=0.05, sigma_min=0.5, tol=1e-12, options=OPTIONS).x
    pull = 2 * (b - x @ A.T) @ A
    slope = 0.05 * x.sign() * (0.5 / (x.abs() + 0.5)) ** 2
    torch.testing.assert_close(pull[x != 0], slope[x != 0], atol=1e-8, rtol=0)
    assert pull[x == 0].abs().max() <= 0.05


def test_gradients_through_fit():
    A, b, _ = ts.problems.make_problem(6, 10, 2, noise_std=0.01, dtype=torch.float64)

    def solve(b):
        return ts.solve(A, b, method="fit", lam=0.05, sigma_min=0.5, tol=1e-13, options=OPTIONS).x

    assert torch.autograd.gradcheck(solve, b.requires_grad_(), fast_mode=True)


def test_fit_beats_the_lasso():
    A, b, x = ts.problems.make_problem(60, 120, 15, batch=16, noise_std=0.01)
    found = ts.solve(A, b, method="fit", noise_std=0.01, options=OPTIONS).x
    lasso = ts.baselines.fista(A, b, noise_std=0.01).x
    assert ts.metrics.median_snr(found, x) > ts.metrics.median_snr(lasso, x) + 6


def test_lp_ends_where_this_penalty_s_weights_leave_it():
    A, b, _ = ts.problems.make_problem(30, 60, 25, batch=8, dtype=torch.float64)

    def movement(options):
        x = ts.solve(A, b, method="lp", sigma_min=0.3, tol=0, options=options).x
        again = ts.baselines.basis_pursuit(A, b, weights=(x.abs() + 0.3) ** -2).x
        return (again - x).abs().max()

    assert movement(OPTIONS) < 1e-10 < movement(ts.Options())


def test_lp_recovers_more_than_basis_pursuit():
    A, b, x = ts.problems.make_problem(50, 100, 24, batch=16, dtype=torch.float64)
    solutions = ts.solve(A, b, method="lp", options=OPTIONS), ts.baselines.basis_pursuit(A, b)
    concave, convex = ((ts.metrics.snr(solution.x, x) > 60).sum() for solution in solutions)
    assert concave > convex


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("nonneg", [False, True])
def test_the_thresholds_slope_is_its_derivative(name, nonneg):
    v = torch.linspace(-3, 3, 20, dtype=torch.float64)
    penalty, lam, sigma, h = PENALTIES[name], v.new_tensor(0.4), v.new_tensor([0.9]), 1e-6

    def shrink(*inputs):
        return threshold(*inputs, penalty, continuous=True, nonneg=nonneg)

    x, change = shrink(v, lam, sigma), shrink(v + h, lam, sigma) - shrink(v - h, lam, sigma)
    slope = penalty.threshold_slope(x.abs(), lam, sigma)
    torch.testing.assert_close(slope * (x != 0), change / (2 * h))
    capped = penalty.threshold_slope(x.abs(), lam, sigma, 1.25)
    torch.testing.assert_close(capped, slope.clamp(max=1.25))
    inputs = [value.requires_grad_() for value in (v, lam, sigma)]
    assert torch.autograd.gradcheck(shrink, inputs, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(shrink, inputs)
