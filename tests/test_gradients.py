"""Implicit gradients, against finite differences and a long unroll."""

import pytest
import torch

import torch_scsa as ts
from torch_scsa.problems import make_problem


def inputs(dtype=torch.float64):
    A, b, _ = make_problem(20, 36, 3, batch=2, noise_std=0.02, seed=5, dtype=dtype)
    values = (
        A * torch.linspace(0.7, 1.5, 36),
        b,
        torch.tensor([0.15, 0.2], dtype=torch.float64),
        torch.tensor(0.6, dtype=torch.float64),
        torch.linspace(0.8, 1.2, 36, dtype=torch.float64),
    )
    return [t.requires_grad_() for t in values]


def solver(method, wrap=lambda A: A, **options):
    def run(A, b, lam, sigma, weights):
        settings = {"lam": lam, "sigma_min": sigma, "weights": weights, "tol": 1e-13}
        return ts.solve(wrap(A), b, method=method, **settings, **options).x

    return run


def assert_matches_finite_differences(function, values):
    generator = torch.Generator().manual_seed(0)
    x = function(*values)
    probe = torch.randn(x.shape, dtype=x.dtype, generator=generator)
    grads = torch.autograd.grad((x * probe).real.sum(), values)
    for k, (value, grad) in enumerate(zip(values, grads, strict=True)):
        step = 1e-6 * torch.randn(value.shape, dtype=value.dtype, generator=generator)
        with torch.no_grad():
            up, down = (function(*values[:k], value + d, *values[k + 1 :]) for d in (step, -step))
        expected = float(((up - down) * probe).real.sum() / 2)
        assert float((grad.conj() * step).real.sum()) == pytest.approx(expected, rel=1e-3)
        assert expected != 0


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("method", ["auto", "fit", "it"])
def test_all_five_inputs(method, dtype):
    assert_matches_finite_differences(solver(method), inputs(dtype))


ALL = {"joint": True, "groups": torch.arange(36) // 2, "nonneg": True}


@pytest.mark.parametrize(
    ("method", "known", "dtype"),
    [
        *((method, {"nonneg": True}, torch.float64) for method in ("auto", "it")),
        *((method, {"groups": torch.arange(36) // 5}, torch.float64) for method in ("auto", "fit")),
        ("it", {"groups": torch.arange(36) % 12, "nonneg": True}, torch.float64),
        ("auto", {"joint": True}, torch.complex128),
        ("fit", {"joint": True}, torch.float64),
        ("auto", ALL, torch.float64),
    ],
)
def test_signs_groups_and_row_weights(method, known, dtype):
    A, b, lam, sigma, weights = inputs(dtype)
    rows = torch.linspace(0.6, 1.7, 40, dtype=torch.float64).reshape(2, 20).requires_grad_()
    seen = torch.arange(20) % 7 != torch.arange(2)[:, None]

    def run(A, b, lam, sigma, weights, rows):
        lam, b = lam[0] if "joint" in known else lam, b.masked_fill(~seen, torch.nan)
        return solver(method, row_weights=rows * seen, **known)(A, b, 2 * lam, 3 * sigma, weights)

    assert_matches_finite_differences(run, [A, b, lam, sigma, weights, rows])


def test_row_weights_on_an_operator_that_trains():
    def run(A, b, lam, sigma, weights, rows):
        return solver("auto", ts.operators.Dense, row_weights=rows)(A, b, lam, sigma, weights)

    rows = torch.linspace(0.6, 1.7, 40, dtype=torch.float64).reshape(2, 20)
    assert_matches_finite_differences(run, [*inputs(), rows.requires_grad_()])


def test_row_weights_on_an_operator():
    A = ts.operators.Fourier(torch.ones(6, 6) > 0)
    b = A(ts.problems.make_signals(2, 36, 3, dtype=torch.float64).reshape(2, 6, 6))
    rows = torch.linspace(0.5, 1.5, 72, dtype=torch.float64).reshape(2, 36)

    def run(b, rows):
        return ts.solve(A, b, row_weights=rows, lam=0.1, sigma_min=0.7, tol=1e-13).x

    assert_matches_finite_differences(run, [b.requires_grad_(), rows.requires_grad_()])


def test_the_noise_level_trains_where_lam_follows_it():
    A, b = (t.detach() for t in inputs()[:2])
    noise = torch.tensor([0.02, 0.03], dtype=torch.float64, requires_grad=True)

    def run(noise, method="fit"):
        return ts.solve(A, b, method=method, noise_std=noise, sigma_min=0.6, tol=1e-13).x

    assert_matches_finite_differences(run, [noise])
    with pytest.warns(UserWarning, match="noise_std gets no gradient"):
        run(noise, "auto")


def test_the_rational_penalty():
    run = solver("auto", options=ts.Options(penalty="rational"))
    assert_matches_finite_differences(run, inputs())


@pytest.mark.parametrize("method", ["auto", "fit"])
def test_a_matrix_per_sample(method):
    A, *rest = inputs()
    stack = torch.stack([A, A.flip(1)]).detach().requires_grad_()
    assert_matches_finite_differences(solver(method), [stack, *rest])


@pytest.mark.parametrize(
    ("method", "wrap"),
    [
        ("auto", ts.operators.Dense),
        ("fit", lambda A: ts.operators.FromFunction(lambda x: x @ A.T, 36)),
    ],
)
def test_through_an_operator(method, wrap):
    assert_matches_finite_differences(solver(method, wrap), inputs())


def test_against_a_long_unroll():
    values = A, b, lam, sigma, weights = inputs()
    implicit = solver("fit")(*values)
    x, step = implicit.detach(), 0.45 / float(torch.linalg.matrix_norm(A.detach(), 2)) ** 2
    for _ in range(600):
        x = ts.scsa_threshold(
            x + 2 * step * (b - x @ A.T) @ A, step * lam[:, None] * weights, sigma
        )
    torch.testing.assert_close(*(torch.autograd.grad(t.sin().sum(), values) for t in (implicit, x)))


def test_saved_memory_does_not_grow_with_the_iterations():
    A, b, *_ = inputs()

    def saved(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), print):
            solution = ts.solve(A, b, method="it", lam=0.1, tol=tol)
        return sum(sizes), int(solution.n_iter.sum())

    (small, few), (large, many) = saved(1e-3), saved(1e-12)
    assert many > 2 * few
    assert large == small > 0


def test_no_graph_unless_one_is_needed():
    A, b, *_ = inputs()
    assert not ts.solve(A.detach(), b.detach()).x.requires_grad
    with torch.no_grad():
        assert not ts.solve(A, b).x.requires_grad


@pytest.mark.parametrize("method", ["auto", "fit"])
@pytest.mark.parametrize("sigma", [None, torch.inf])
def test_duplicate_columns_give_the_gradient_of_the_merged_one(method, sigma):
    A, b, x = make_problem(30, 50, 3, batch=1, noise_std=1e-3, dtype=torch.float64)
    twice = torch.cat([A, A[:, x.abs().argmax(), None]], 1).requires_grad_()
    b.requires_grad_()
    options = {"method": method, "lam": 0.02, "sigma_min": sigma, "tol": 1e-10}
    found = ts.solve(twice, b, **options).x
    assert all(
        g.abs().max() < 1e6
        for g in torch.autograd.grad(found[0, -1], (twice, b), retain_graph=True)
    )
    merged = ts.solve(A, b, **options).x
    grads = (torch.autograd.grad(t.sum(), b) for t in (found, merged))
    torch.testing.assert_close(*grads, atol=1e-4, rtol=0)


def test_the_residual_norm_is_differentiable():
    def run(A, b):
        return ts.solve(A, b, lam=0.2, sigma_min=0.5, tol=1e-13).residual_norm

    assert_matches_finite_differences(run, inputs()[:2])


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(20, 36), (30, 12)])
@pytest.mark.parametrize(
    "build", [lambda A: ts.SCSAFIT(A, stages=2, iters=3), lambda A: ts.SCSANet(A, layers=3)]
)
def test_fixed_depth_layers_in_A_and_b(build, shape, dtype):
    A, b, _ = make_problem(*shape, 3, batch=2, noise_std=0.02, seed=5, dtype=dtype)
    assert_matches_finite_differences(
        lambda A, b: build(A)(b), [A.requires_grad_(), b.requires_grad_()]
    )


@pytest.mark.parametrize("noise", [0.01, 0.05])
def test_gradients_at_the_default_tolerance_are_those_of_a_tight_solve(noise):
    A, b, x = make_problem(100, 200, 20, batch=400, noise_std=noise, seed=11)
    probe = torch.randn(x.shape, generator=torch.Generator().manual_seed(0))

    def solved(A, b, **settings):
        solution = ts.solve(A, b.requires_grad_(), **settings)
        return solution, torch.autograd.grad((solution.x * probe).sum(), b)[0]

    plain = ts.solve(A, b)
    loose, found = solved(A, b)
    assert torch.equal(loose.x, plain.x)
    assert torch.equal(loose.n_iter, plain.n_iter)
    _, tight = solved(A.double(), b.double(), lam=loose.lam, sigma_min=loose.sigma, tol=1e-9)
    assert ((found - tight).norm(dim=1) > 0.1 * tight.norm(dim=1)).float().mean() <= 0.01


def test_torch_func_grad_equals_backward():
    A, b = inputs()[:2]

    def loss(b):
        return ts.solve(A.detach(), b, noise_std=0.02).x.square().sum()

    torch.testing.assert_close(
        torch.func.grad(loss)(b.detach()), torch.autograd.grad(loss(b), b)[0]
    )
