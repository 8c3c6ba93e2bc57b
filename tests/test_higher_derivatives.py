"""Forward mode, second derivatives and `torch.func` on converged solves."""

import copy

import pytest
import torch
from scipy.sparse.linalg import aslinearoperator
from torch.autograd import forward_ad, functional, gradcheck, gradgradcheck
from torch.func import grad, jacfwd, jacrev, jvp, vmap

import torch_scsa as ts
from torch_scsa import operators as ops
from torch_scsa.problems import make_problem

TIGHT = {"lam": 0.15, "sigma_min": 0.6, "tol": 1e-14}
A, B, _ = make_problem(8, 12, 2, batch=2, noise_std=0.02, seed=5, dtype=torch.float64)
SPARSE = ops.Sparse(A.to_sparse())
ONES = torch.ones(8, dtype=torch.float64)


@pytest.mark.parametrize(
    ("dtype", "settings"),
    [
        (torch.float64, {}),
        (torch.complex128, {}),
        (torch.float64, {"method": "fit", "nonneg": True}),
        (
            torch.float64,
            {"groups": torch.arange(12) // 2, "options": ts.Options(penalty="rational")},
        ),
    ],
)
def test_both_modes_to_the_second_order_in_all_five_inputs(dtype, settings):
    A, b, _ = make_problem(8, 12, 2, batch=2, noise_std=0.02, seed=5, dtype=dtype)
    numbers = ([0.15, 0.2], 0.6, torch.linspace(0.8, 1.2, 12).tolist())
    values = [A, b, *(torch.tensor(number, dtype=torch.float64) for number in numbers)]

    def run(A, b, lam, sigma, weights):
        return ts.solve(A, b, lam=lam, sigma_min=sigma, weights=weights, tol=1e-14, **settings).x

    values = [value.requires_grad_() for value in values]
    assert run(*values).count_nonzero() >= 2
    assert gradcheck(run, values, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(run, values, fast_mode=True, check_fwd_over_rev=True)


def on(A, **settings):
    return lambda b: ts.solve(A, b, **TIGHT, **settings).x


def sparse_with(gains):
    twin = copy.copy(SPARSE)
    twin._buffers = {**SPARSE._buffers, "entries": (A * gains[:, None]).flatten()}
    return twin


CASES = {
    "b": (on(A), B),
    "layer": (ts.SCSA(ops.Dense(A), **TIGHT), B),
    "matrix": (lambda gains: on(A * gains[:, None])(B), ONES),
    "operator": (lambda gains: on(ops.Dense(A * gains[:, None]))(B), ONES),
    "sparse": (lambda gains: on(sparse_with(gains))(B), ONES),
    "derived adjoint": (on(ops.FromFunction(lambda x: x @ A.T, 12)), B),
    "scipy": (on(aslinearoperator(A.numpy())), B),
    "joint": (lambda rows: on(A, row_weights=rows, joint=True)(B), ONES),
}


def central(function, value, step):
    return (function(value + step) - function(value - step)) / 2


@pytest.mark.parametrize("case", CASES)
def test_torch_func_in_every_order_of_the_modes(case):
    function, value = CASES[case]
    step = 1e-5 * torch.randn(value.shape, generator=torch.Generator().manual_seed(0)).double()

    def loss(value):
        return function(value).sin().sum()

    def check(derivative, expected):
        assert expected.abs().max() > 1e-7
        along = torch.tensordot(derivative, step, step.ndim)
        torch.testing.assert_close(along, expected, atol=1e-11, rtol=1e-4)

    first, second = central(function, value, step), central(grad(loss), value, step)
    for outer in (jacrev, jacfwd):
        check(outer(function)(value), first)
        for inner in (jacrev, jacfwd):
            check(outer(inner(loss))(value), second)


def test_a_frame_has_the_derivatives_of_its_iterations_in_both_modes():
    def loss(b):
        return ts.solve(A, b, transform=ops.DCT(12), lam=0.1, tol=1e-2).x.sin().sum()

    torch.testing.assert_close(jacfwd(loss)(B), functional.jacobian(loss, B))
    torch.testing.assert_close(jacfwd(jacfwd(loss))(B), functional.hessian(loss, B))


@pytest.mark.parametrize("function", [ts.lambertw, lambda v: ts.scsa_threshold(v, 0.3 * v, 1.0)])
def test_forward_mode_of_forward_mode(function):
    v = torch.tensor(1.3, dtype=torch.float64)
    expected = central(grad(function), v, 1e-6) / 1e-6
    torch.testing.assert_close(jacfwd(jacfwd(function))(v), expected)


@pytest.mark.parametrize("fused", [False, True])
def test_a_tangent_needs_no_graph_and_no_tight_solve(fused):
    A, b, _ = make_problem(60, 120, 5, batch=3, noise_std=0.01)
    layer, direction = ts.SCSA(A, fused=fused), b.flip(0)
    with torch.no_grad(), forward_ad.dual_level():
        x, tangent = forward_ad.unpack_dual(layer(forward_ad.make_dual(b, direction)))
    torch.testing.assert_close(x, layer(b))
    torch.testing.assert_close(tangent, functional.jvp(layer, b, direction)[1], atol=1e-4, rtol=0)


def test_a_gradient_penalty_and_a_product_with_the_hessian():
    def penalty(A):
        b = B.clone().requires_grad_()
        return torch.autograd.grad(on(A)(b).sin().sum(), b, create_graph=True)[0].square().sum()

    assert gradcheck(penalty, [A.clone().requires_grad_()], fast_mode=True)

    def loss(b):
        return on(A)(b).sin().sum()

    torch.testing.assert_close(functional.hvp(loss, B, B)[1], jvp(grad(loss), (B,), (B,))[1])


def test_a_b_of_zero_leaves_the_residuals_second_derivative_finite():
    b = torch.stack([B[0], 0 * B[1]])

    def loss(gains):
        return ts.solve(A * gains[:, None], b, **TIGHT).residual_norm.sum()

    assert functional.hessian(loss, ONES).isfinite().all()


def test_an_inner_transform_does_not_hide_an_outer_derivative():
    def outer(b):
        return grad(lambda factor: (factor * on(A)(b * 1)).sum())(ONES[0])

    torch.testing.assert_close(grad(outer)(B), grad(lambda b: on(A)(b).sum())(B))


@pytest.mark.parametrize("mode", [jacrev, jacfwd])
def test_a_third_derivative_is_refused(mode):
    with pytest.raises(NotImplementedError, match="no third derivative"):
        mode(mode(mode(lambda size: on(A)(size * B).sum())))(ONES[0])


def test_a_baseline_refuses_a_tangent_that_it_would_lose():
    with pytest.raises(NotImplementedError, match="no derivative"):
        jvp(lambda b: ts.baselines.fista(A, b, lam=0.1).x, (B,), (B,))


def test_vmap_is_refused_by_name():
    calls = {
        "b": (on(A), B),
        "A": (lambda A: on(A)(B), A[None]),
        "lam": (lambda lam: ts.solve(A, B, lam=lam).x, ONES),
        "noise_std": (lambda noise: ts.solve(A, B, method="fit", noise_std=noise).x, ONES),
    }
    for name, (function, batch) in calls.items():
        with pytest.raises(NotImplementedError, match=f"over {name}, .*iters="):
            vmap(function)(batch)
    with pytest.raises(NotImplementedError, match="over b, "):
        vmap(grad(lambda b: on(A)(b).sum()))(B)
    with pytest.raises(NotImplementedError, match="vectorize=True"):
        functional.jacobian(on(A), B, vectorize=True)
