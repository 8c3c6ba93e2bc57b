"""`method="lp"` and the simplex method under it."""

import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torch_scsa as ts
from torch_scsa.baselines import basis_pursuit
from torch_scsa.methods.lp import _programs

F32, F64 = torch.float32, torch.float64


def lp(A, b, **options):
    return ts.solve(A, b, method="lp", **options)


def problem(s=6, n=30, m=60, batch=4, dtype=F64, **options):
    return ts.problems.make_problem(n, m, s, batch=batch, dtype=dtype, **options)


def highs(A, b, weights):
    A, m = A.numpy(), A.shape[1]
    result = linprog(np.tile(weights.numpy(), 2), A_eq=np.hstack([A, -A]), b_eq=b.numpy())
    assert result.status == 0
    return torch.from_numpy(result.x[:m] - result.x[m:])


def misfit(A, x, b):
    fit = (A.double() @ x.double()[..., None])[..., 0]
    return float(((fit - b).norm(dim=-1) / b.double().norm(dim=-1)).max())


def assert_optimal(A, b, weights, x):
    assert misfit(A, x, b) < 1e-10
    for row, w, found in zip(b, weights, x, strict=True):
        best = w @ highs(A, row, w).abs()
        assert float(w @ found.abs()) == pytest.approx(float(best), rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("matrix", ["gaussian", "conditioned", "correlated", "binary", "ricker"])
@pytest.mark.parametrize("s", [4, 12, 25])
@pytest.mark.parametrize("spread", [0, 4])
def test_one_program_agrees_with_highs(matrix, s, spread):
    A, b, x = problem(s, matrix=matrix)
    draw = torch.rand(x.shape, generator=torch.Generator().manual_seed(s), dtype=F64)
    weights = 10 ** (-spread * draw)
    assert_optimal(A, b, weights, basis_pursuit(A, b, weights=weights).x)


@pytest.mark.parametrize("seed", range(6))
def test_ties_in_small_integers_do_not_cycle(seed):
    generator = torch.Generator().manual_seed(seed)
    A = torch.randint(-1, 2, (12, 40), generator=generator).double()
    b = torch.randint(-5, 6, (6, 40), generator=generator).div(5, rounding_mode="trunc") * 1.0
    b = b.double() @ A.T
    weights = torch.randint(0, 8, (6, 40), generator=generator).clamp(max=2).double()
    assert_optimal(A, b, weights, basis_pursuit(A, b, weights=weights).x)


@pytest.mark.parametrize("s", [8, 14, 20])
def test_follows_algorithm_1_run_with_highs(s):
    A, b, _ = problem(s, batch=3, seed=1)
    solution = lp(A, b)
    for row, found, last_sigma in zip(b, solution.x, solution.sigma, strict=True):
        x = highs(A, row, torch.ones(60))
        peak = x.abs().max()
        for stage in range(20):
            sigma, start = 8 * peak * 0.1**stage, x
            for _ in range(50):
                before, x = x, highs(A, row, (-x.abs() / sigma).exp())
                if (x - before).norm() <= 1e-2 * before.norm():
                    break
            if stage > 0 and (x - start).norm() <= 1e-3 * start.norm():
                break
        torch.testing.assert_close(found, x, atol=1e-6, rtol=0)
        torch.testing.assert_close(last_sigma, sigma)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_recovers_beyond_l1_with_exact_zeros(dtype, device):
    if dtype == F64 and device.type == "mps":
        pytest.skip("no float64")
    A, b, x = (t.to(device) for t in problem(24, 50, 100, batch=16, dtype=dtype))
    solution = lp(A, b)
    assert (solution.x.dtype, solution.x.device) == (dtype, b.device)
    assert misfit(A.cpu(), solution.x.cpu(), b.cpu()) <= 1e-6
    recovered = ts.metrics.snr(solution.x, x) > 60
    assert recovered.sum() > (ts.metrics.snr(basis_pursuit(A, b).x, x) > 60).sum()
    assert torch.equal(solution.x[recovered] != 0, x[recovered] != 0)
    error = (solution.x - x).norm(dim=-1) / x.norm(dim=-1)
    assert error[recovered].max() < 20 * torch.finfo(dtype).eps


def test_keeps_entries_of_very_different_size():
    A, _, x = problem()
    x[x != 0] *= torch.logspace(0, -7, 6, dtype=F64).repeat(4)
    torch.testing.assert_close(lp(A, x @ A.T).x, x, atol=1e-14, rtol=0)


def test_samples_do_not_depend_on_their_batch_or_group():
    A, b, _ = problem(15, batch=5)
    together = lp(A, b).x
    torch.testing.assert_close(torch.stack([lp(A, row).x for row in b]), together)
    torch.testing.assert_close(lp(A, b, options=ts.Options(memory_limit=300_000)).x, together)


def test_each_sample_may_have_its_own_matrix_of_its_own_rank():
    A = torch.stack([ts.problems.make_matrix(30, 60, seed=k, dtype=F64) for k in range(4)])
    A[1, :5], A[3, :2] = A[1, 5:10], 0
    x = problem(4).x
    torch.testing.assert_close(lp(A, ts.problems.measure(A, x)).x, x)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("kind", ["duplicate rows", "summed rows", "zero column", "tall", "square"])
def test_awkward_matrices(kind, dtype):
    A, _, x = problem(4, {"tall": 90, "square": 60}.get(kind, 30), dtype=dtype)
    if kind == "duplicate rows":
        A = torch.cat([A, A[:7]])
    elif kind == "summed rows":
        A = torch.cat([A, 0.3 * A[:7] + A[7:14]])
    elif kind == "zero column":
        A[:, 3], x[:, 3] = 0, 0
    found = lp(A, x @ A.T, weights=torch.ones(60).index_fill(0, torch.tensor(3), 0)).x
    torch.testing.assert_close(found, x)
    assert torch.equal(found != 0, x != 0)


@pytest.mark.parametrize("gap", [0, 1e-7])
def test_of_two_like_columns_one_is_chosen(gap):
    A, b, x = problem()
    twins = torch.cat([A, torch.nn.functional.normalize(A + gap * A.flip(0), dim=0)], 1)
    found = lp(twins, b).x
    torch.testing.assert_close(found[:, :60] + found[:, 60:], x, atol=1e-12 + 100 * gap, rtol=0)
    assert ((found.abs() > 1e-12 + 100 * gap).sum(-1) == 6).all()


def test_one_row_and_one_column():
    assert lp([[1.0, -4.0, 2.0]], [2.0]).x.tolist() == pytest.approx([0, -0.5, 0])
    assert lp([[2.0], [4.0]], [1.0, 2.0]).x.tolist() == pytest.approx([0.5])


@pytest.mark.parametrize(("a_unit", "b_unit"), [(1e-25, 1e-25), (1e25, 1), (1, 1e25), (1, 1e-25)])
def test_any_units(a_unit, b_unit):
    A, b, x = problem(dtype=F32)
    torch.testing.assert_close(lp(A * a_unit, b * b_unit).x * (a_unit / b_unit), x)


def test_columns_whose_norms_differ_by_a_million():
    A, b, x = problem()
    norms = torch.logspace(-3, 3, 60, dtype=F64)
    assert_optimal(A * norms, b, torch.ones_like(x), basis_pursuit(A * norms, b).x)
    torch.testing.assert_close(basis_pursuit(A * norms, b, weights=norms).x * norms, x)


def test_an_infeasible_b_has_a_status_and_leaves_the_others_alone():
    A, _, x = problem()
    A = torch.cat([A, A[:1]])
    b = x @ A.T
    b[1, 0] += 0.01
    with pytest.warns(ts.ConvergenceWarning, match="1 of 4 samples have no x"):
        solution = lp(A, b)
    assert solution.status.tolist() == [0, ts.Status.INFEASIBLE, 0, 0]
    assert float(solution.residual_norm[1]) == pytest.approx(0.01 / math.sqrt(2))
    torch.testing.assert_close(solution.x[[0, 2, 3]], x[[0, 2, 3]])


@pytest.mark.parametrize("A", [[[0.0, 0, 0], [0, 0, 0]], [[1.0, 2, 3], [0, 0, 0]]])
def test_b_orthogonal_to_every_column(A):
    with pytest.warns(ts.ConvergenceWarning, match="no x"):
        solution = lp(A, [0.0, 1.0])
    assert solution.x.tolist() == [0, 0, 0]


@pytest.mark.parametrize("dtype", [F32, F64])
def test_weights_that_underflow(dtype):
    A, b, x = problem(dtype=dtype)
    solution = lp(A, b, sigma_min=1e-30)
    torch.testing.assert_close(solution.x, x)
    assert solution.sigma.tolist() == pytest.approx([1e-30] * 4, rel=1e-6, abs=0)
    torch.testing.assert_close(lp(A, b, weights=1e-37).x, x)
    assert misfit(A, lp(A, b, weights=0.0).x, b) < 1e-6


def test_weights_free_the_support_or_forbid_entries():
    A, b, x = problem(25)
    torch.testing.assert_close(lp(A, b, weights=x == 0).x, x)
    found = lp(A, b, weights=torch.where(torch.arange(60) < 10, 1e30, 1.0)).x
    assert not found[:, :10].any()
    torch.testing.assert_close(found[:, 10:], lp(A[:, 10:], b).x)


def test_infinite_sigma_is_basis_pursuit_from_any_start():
    A, b, x = problem(20)
    torch.testing.assert_close(lp(A, b, sigma_min=math.inf, x0=1e6 * x).x, basis_pursuit(A, b).x)


def test_tol_sends_the_last_stage_on_to_a_fixed_point():
    A, b, _ = problem(25)
    loose = ts.Options(eps2=10.0)
    gaps = []
    for tol in (None, 0.0):
        x = lp(A, b, sigma_min=0.3, tol=tol, options=loose).x
        gaps.append((basis_pursuit(A, b, weights=(-x.abs() / 0.3).exp()).x - x).abs().max())
    assert gaps[1] < 1e-10 < gaps[0]


@pytest.mark.parametrize("max_iter", [1, 2, 30])
def test_max_iter_leaves_a_feasible_point(max_iter):
    A, b, _ = problem(25)
    with pytest.warns(ts.ConvergenceWarning, match=f"max_iter={max_iter} .*eps2=0.01"):
        solution = lp(A, b, max_iter=max_iter)
    assert (solution.status == ts.Status.MAX_ITER).all()
    assert solution.n_iter.max() <= max(max_iter, 2)
    assert misfit(A, solution.x, b) < 1e-10


@pytest.mark.parametrize("always", [False, True])
def test_a_spoilt_tableau_is_rebuilt_or_reported(monkeypatch, always):
    A, b, x = problem(25)

    def spoiling(function):
        def spoilt(*arguments):
            vertex = function(*arguments)
            return vertex._replace(tableau=vertex.tableau * 0.9)

        return spoilt

    for name in ["first_vertex"] + ["vertex_at"] * always:
        monkeypatch.setattr(_programs, name, spoiling(getattr(_programs, name)))
    if always:
        with pytest.warns(ts.ConvergenceWarning, match="4 of 4 samples lost all precision"):
            basis_pursuit(A, b)
    else:
        assert_optimal(A, b, torch.ones_like(x), basis_pursuit(A, b).x)


def test_refusals_name_the_cause():
    A, b, _ = problem()
    with pytest.raises(ValueError, match="complex"):
        lp(A, b * 1j)
    with pytest.raises(ValueError, match="A is an operator"):
        lp(ts.operators.Dense(A), b)
    with pytest.raises(ValueError, match=r"needs about [\d,]+ bytes for a 30×60"):
        lp(A, b, options=ts.Options(memory_limit=10_000))


def test_the_gradient_is_that_of_least_squares_on_the_support():
    A, b, x = problem(batch=1)
    A, b, support = A.requires_grad_(), b[0].requires_grad_(), x[0] != 0
    direction = torch.linspace(-1, 1, 60, dtype=F64)
    found = torch.autograd.grad(lp(A, b).x @ direction, (A, b))
    fit = torch.linalg.pinv(A[:, support]) @ b
    torch.testing.assert_close(found, torch.autograd.grad(fit @ direction[support], (A, b)))
