"""`max_nonzeros` and `max_residual`."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
import torch
from sklearn.linear_model import orthogonal_mp

import torch_scsa as ts
from torch_scsa import operators as ops
from torch_scsa.problems import make_matrix, make_problem, measure


@pytest.fixture(params=[None, ts.Options(memory_limit=1)], ids=["searched", "pursued"])
def options(request, monkeypatch):
    """The second treats A as an operator too large to form, which cannot be searched."""
    if request.param:
        monkeypatch.setattr("torch_scsa.linear._sensing.Sensing.dense", None)
    return request.param


def count(solution):
    return (solution.x != 0).sum(-1)


def test_small_problems_get_the_best_subset():
    A, b, _ = make_problem(10, 12, 6, batch=20, noise_std=0.05, seed=41, dtype=torch.float64)
    fits = (A[:, S] @ A[:, S].pinverse() for S in itertools.combinations(range(12), 3))
    best = torch.stack([(b - b @ fit.T).norm(dim=1) for fit in fits]).amin(0)
    with pytest.warns(ts.ConvergenceWarning, match="max_residual.*or max_nonzeros"):
        solution = ts.solve(A, b, max_nonzeros=3, max_residual=0)
    assert (count(solution) == 3).all()
    assert (solution.status == ts.Status.INFEASIBLE).all()
    assert torch.isclose(solution.residual_norm, best).sum() >= 19
    assert (count(ts.solve(A, b, max_residual=1.001 * best)) <= 3).sum() >= 19


def test_a_count_for_each_sample_fits_about_as_well_as_omp(options):
    A, b, _ = make_problem(80, 160, 20, batch=4, noise_std=0.01, seed=42, dtype=torch.float64)
    most = [0, 5, 12, 18]
    solution = ts.solve(A, b, max_nonzeros=most, options=options)
    assert count(solution).tolist() == most
    assert solution.converged.all()
    for row, k, residual in zip(b[1:], most[1:], solution.residual_norm[1:], strict=True):
        omp = (
            row - A @ torch.tensor(orthogonal_mp(A.numpy(), row.numpy(), n_nonzero_coefs=k))
        ).norm()
        assert residual < (1.1 if options else 1.001) * omp


def test_a_count_that_is_not_reached_changes_nothing():
    A, b, _ = make_problem(60, 120, 5, batch=4, noise_std=0.01)
    torch.testing.assert_close(vars(ts.solve(A, b, max_nonzeros=50)), vars(ts.solve(A, b)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("share", [2, 0.3, 0.03, 1e-4])
def test_a_residual_is_met_with_few_entries(options, share, dtype):
    A, b, _ = make_problem(40, 80, 6, batch=4, noise_std=0.005, seed=43, dtype=dtype)
    bound = share * b.norm(dim=1)
    solution = ts.solve(A, b, max_residual=bound, options=options)
    assert solution.converged.all()
    assert ((b - solution.x @ A.T).norm(dim=1) <= bound).all()
    assert count(solution).max() <= {2: 0, 0.3: 5, 0.03: 6, 1e-4: 40}[share]


def test_more_entries_than_the_search_takes():
    A, b, x = make_problem(330, 500, 140, batch=2, seed=44, dtype=torch.float64)
    assert torch.equal(ts.solve(A, b, max_residual=1e-8).x != 0, x != 0)
    assert (count(ts.solve(A, b, max_nonzeros=135)) == 135).all()


def test_a_residual_out_of_reach_is_infeasible_and_gives_least_squares(options):
    A, b, _ = make_problem(30, 8, 3, batch=2, noise_std=0.1, dtype=torch.float64)
    with pytest.warns(ts.ConvergenceWarning, match="1 of 2 samples did not get within"):
        solution = ts.solve(A, b, max_residual=[1e-3, 1], options=options)
    assert solution.status.tolist() == [ts.Status.INFEASIBLE, ts.Status.CONVERGED]
    torch.testing.assert_close(solution.x[0], A.pinverse() @ b[0])


def test_the_terms_of_an_oscillator_are_found_in_a_library_of_monomials():
    def rossler(_, u):
        return [-u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 5.7)]

    t = np.arange(0, 40, 0.01)
    u = scipy.integrate.solve_ivp(rossler, t[[0, -1]], [5, 0, 0], t_eval=t, rtol=1e-10).y.T
    powers = [p for p in np.ndindex(4, 4, 4) if sum(p) <= 3]
    A, b = np.prod(u[1:-1, None] ** np.array(powers), axis=2), ((u[2:] - u[:-2]) / 0.02).T
    terms = [{(0, 1, 0), (0, 0, 1)}, {(1, 0, 0), (0, 1, 0)}, {(0, 0, 0), (1, 0, 1), (0, 0, 1)}]
    for limit in ({"max_nonzeros": [2, 2, 3]}, {"max_residual": 0.005 * np.linalg.norm(b, axis=1)}):
        x = ts.solve(A, b, **limit).x
        assert [{powers[j] for j in row.nonzero()[:, 0]} for row in x] == terms


@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_positive_weights_meet_totals_that_nnls_meets(fused):
    rng = np.random.default_rng(45)
    A = rng.gamma(9, size=(40, 400))
    b = A @ rng.gamma(2, size=400)
    assert scipy.optimize.nnls(A, b)[1] < 1e-9 * np.linalg.norm(b)
    solution = ts.solve(A, b, nonneg=True, max_residual=0, fused=fused)
    assert solution.converged
    assert count(solution) <= 40
    assert (solution.x >= 0).all()
    np.testing.assert_allclose(A @ solution.x.numpy(), b, rtol=1e-10)


@pytest.mark.parametrize("widths", [[3] * 20, [2, 4] * 10], ids=["equal", "unequal"])
@pytest.mark.parametrize("joint", [False, True])
def test_groups_count_as_one(widths, joint, options):
    groups = torch.arange(20).repeat_interleave(torch.tensor(widths))
    sizes = torch.zeros(20).index_put((torch.tensor([3, 8, 15]),), torch.tensor([4, 4, 0.3]))
    A, x = make_matrix(40, 60, seed=46), torch.tensor([[1.0], [-2.0]]) * sizes[groups]
    settings = {"groups": groups, "joint": joint, "options": options}
    found = ts.solve(A, measure(A, x, noise_std=0.01), max_nonzeros=2, **settings).x
    assert torch.equal(found != 0, x.abs() > 1)


def test_an_operator_with_missing_rows():
    A, x = ops.DCT(64), torch.zeros(64).index_put((torch.tensor([3, 9]),), torch.tensor([5.0, 1]))
    seen = torch.arange(64) % 3 > 0
    b = A(x).masked_fill(~seen, torch.nan)
    assert ts.solve(A, b, row_weights=seen, max_nonzeros=1).x.nonzero().tolist() == [[3]]


def test_the_count_holds_when_the_budget_runs_out():
    A, b, _ = make_problem(60, 120, 15, batch=4, noise_std=0.01)
    with pytest.warns(ts.ConvergenceWarning, match="max_iter"):
        assert count(ts.solve(A, b, max_nonzeros=3, max_iter=12)).max() <= 3


def test_gradients_are_those_of_least_squares_on_the_support():
    A, b, _ = make_problem(12, 20, 4, batch=2, noise_std=0.01, dtype=torch.float64)
    inputs = A.requires_grad_(), b.requires_grad_()
    assert torch.autograd.gradcheck(
        lambda A, b: ts.solve(A, b, max_nonzeros=2).x, inputs, fast_mode=True
    )


def test_a_layer_holds_them_and_a_call_replaces_them():
    A, b, _ = make_problem(40, 80, 8, batch=2, noise_std=0.01)
    layer = pickle.loads(pickle.dumps(ts.SCSA(A, max_nonzeros=4)))
    assert "max_nonzeros=4" in repr(layer)
    assert count(layer.solve(b)).tolist() == [4, 4]
    assert count(layer.solve(b, max_nonzeros=torch.tensor([1, 2]))).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"max_nonzeros": 2.5}, "max_nonzeros holds 2.5; pass whole numbers"),
        ({"max_nonzeros": -1}, "max_nonzeros holds -1"),
        ({"max_nonzeros": [1, 2, 3]}, "max_nonzeros has shape"),
        ({"max_residual": torch.nan}, "max_residual holds nan"),
        ({"max_residual": 1, "lam": 1}, "max_residual .* no lam"),
        ({"max_nonzeros": 1, "method": "fit"}, "'fit' does not support max_nonzeros.*'auto'$"),
        ({"max_residual": 1, "method": "lp"}, "'lp' does not support max_residual"),
        ({"max_nonzeros": 1, "transform": ops.DCT(8)}, "max_nonzeros is not supported"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(settings, cause):
    with pytest.raises(ValueError, match=cause):
        ts.solve(torch.eye(8), torch.ones(2, 8), **settings)


def test_positive_groups_meet_a_bound_that_the_signal_meets():
    A, x = make_matrix(40, 80, seed=47), torch.zeros(20, 80)
    x[:, ::10] = torch.rand(20, 8, generator=torch.Generator().manual_seed(47)) + 0.1
    b = measure(A, x, noise_std=0.01)
    bound, groups = 1.05 * (b - x @ A.T).norm(dim=1), torch.arange(80) // 4
    assert ts.solve(A, b, groups=groups, nonneg=True, max_residual=bound).converged.all()


def test_groups_may_have_more_columns_than_there_are_rows():
    A, b, _ = make_problem(50, 100, 100, batch=4, seed=48)
    solution = ts.solve(A, b, groups=torch.arange(100) // 20, max_residual=0.01)
    assert count(solution).tolist() == [60] * 4
