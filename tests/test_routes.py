"""Every route of the default method, against the true signal.

A least-squares answer is stationary by construction, so only the truth can show it wrong.
"""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import torch

import torch_scsa as ts
from tests.checks import median_snr, violation
from torch_scsa import operators as ops
from torch_scsa.methods.auto._proposals import PROPOSALS
from torch_scsa.problems import make_matrix, make_problem, make_signals, measure

told_or_not = pytest.mark.parametrize("told", [False, True], ids=["blind", "told"])
TINY = ts.Options(memory_limit=1)


def snr(solution, x):
    return ts.metrics.snr(solution.x, torch.as_tensor(x))


def routes(solution):
    return {ts.Route(value) for value in solution.route.flatten().tolist()}


def assert_near_the_oracle(A, x, told, gap=4, **settings):
    """For ±1 signals, whose support is plain to see at this noise."""
    b = measure(A, x, noise_std=0.01, seed=3)
    solution = ts.solve(settings.pop("form", A), b, noise_std=0.01 if told else None, **settings)
    oracle = ts.baselines.oracle(A, b, x != 0).x
    assert solution.converged.all()
    assert median_snr(solution.x, x) > median_snr(oracle, x) - gap
    assert snr(solution, x).min() > 25
    return solution


@told_or_not
@pytest.mark.parametrize("n", [47, 48])
@pytest.mark.parametrize("options", [None, TINY], ids=["factored", "unfactored"])
def test_on_both_sides_of_the_rows_that_message_passing_needs(n, options, told):
    A, x = make_matrix(n, 96, seed=21), make_signals(12, 96, 7, "rademacher", seed=21)
    solution = assert_near_the_oracle(A, x, told, options=options)
    enough_rows = ts.Route.PATH if options is TINY else ts.Route.MESSAGE_PASSING
    assert solution.route.mode().values == (ts.Route.SEARCH if n < 48 else enough_rows)


@told_or_not
@pytest.mark.parametrize(
    ("coherence", "route"), [(0.74, ts.Route.MESSAGE_PASSING), (0.76, ts.Route.SEARCH)]
)
def test_on_both_sides_of_its_coherence(coherence, route, told):
    A = make_matrix(80, 160, seed=22)
    other = A[:, 1] - A[:, 0] * (A[:, 0] @ A[:, 1])
    A[:, 1] = coherence * A[:, 0] + (1 - coherence**2) ** 0.5 * other / other.norm()
    solution = assert_near_the_oracle(A, make_signals(12, 160, 12, "rademacher", seed=22), told)
    assert solution.route.mode().values == route


@told_or_not
@pytest.mark.parametrize("s", [31, 33, 127, 129])
def test_on_both_sides_of_the_sizes_that_are_searched(s, told):
    A = make_matrix(4 * s, 5 * s, seed=23) + 1
    x = make_signals(2, 5 * s, s, "rademacher", seed=23)
    assert_near_the_oracle(A.double(), x.double(), told)


@told_or_not
@pytest.mark.parametrize("n", [59, 60, 61])
@pytest.mark.parametrize("options", [None, TINY], ids=["factored", "unfactored"])
def test_on_both_sides_of_a_square(n, options, told):
    x = make_signals(8, 60, 10, "rademacher", seed=24)
    assert_near_the_oracle(make_matrix(n, 60, seed=24), x, told, options=options)


@told_or_not
@pytest.mark.parametrize("share", [0.1, 0.35, 0.6])
@pytest.mark.parametrize("form", ["matrix", "sparse", "operator"])
@pytest.mark.parametrize("options", [None, TINY], ids=["factored", "unfactored"])
def test_a_busy_spike_train_in_any_form(form, options, share, told):
    operator = ops.Convolution([0.25, 1, -0.15], 400)
    A = operator(torch.eye(400)).T
    forms = {"matrix": A, "sparse": scipy.sparse.csr_array(A.numpy()), "operator": operator}
    x = make_signals(3, 400, int(400 * share), "rademacher", seed=25)
    assert_near_the_oracle(A, x, told, gap=5, form=forms[form], options=options)


@told_or_not
@pytest.mark.parametrize("form", ["matrix", "sparse", "operator"])
@pytest.mark.parametrize("shape", [(120, 30), (60, 150)], ids=["tall", "wide"])
def test_close_columns_under_any_memory_limit(shape, form, told):
    A = make_matrix(*shape, seed=42) + 2
    forms = {
        "matrix": A,
        "sparse": scipy.sparse.csr_array(A.numpy()),
        "operator": scipy.sparse.linalg.aslinearoperator(A.numpy()),
    }
    x = make_signals(8, shape[1], 5, "rademacher", seed=42)
    assert_near_the_oracle(A, x, told, form=forms[form], options=TINY)


def test_an_unfactored_search_does_not_take_missed_signal_for_noise():
    generator = torch.Generator().manual_seed(44)
    U, _, V = torch.linalg.svd(torch.randn(120, 60, generator=generator).double(), False)
    A, x = (
        U * torch.logspace(0, -3, 60) @ V,
        make_signals(12, 60, 17, "rademacher", seed=44).double(),
    )
    assert (snr(ts.solve(A, x @ A.T, options=TINY), x) > 60).sum() >= 10


def test_least_squares_from_products_under_a_condition_number_of_200():
    A = ops.Convolution([0.495, 1, 0.495], 3000)
    x = torch.randn(2, 3000, generator=torch.Generator().manual_seed(43))
    assert snr(ts.solve(A, A(x), noise_std=0, options=TINY), x).min() > 25


@pytest.mark.slow
@pytest.mark.parametrize("m", [2048, 2049])
def test_on_both_sides_of_the_size_that_is_formed(m):
    A, x = ops.Convolution([0.3, 1, 0.1], m), make_signals(2, m, 0.4, "rademacher", seed=26)
    b = A(x) + 0.01 * torch.randn(x.shape, generator=torch.Generator().manual_seed(26))
    layer = ts.SCSA(A)
    for noise_std in (None, 0.01):
        assert snr(layer.solve(b, noise_std=noise_std), x).min() > 35


@pytest.mark.parametrize("m", [100, 2049])
def test_the_identity_returns_b_when_there_is_no_noise(m):
    solution = ts.solve(scipy.sparse.eye(m), np.ones(m), noise_std=0)
    np.testing.assert_allclose(solution.x, 1, rtol=1e-9)


@pytest.mark.parametrize("options", [None, TINY], ids=["factored", "unfactored"])
def test_a_square_operator_tells_a_dense_signal_from_noise(options):
    A = ops.Convolution([0.3, 1, 0.3], 600)
    x = torch.randn(2, 600, generator=torch.Generator().manual_seed(27))
    assert snr(ts.solve(A, A(x), options=options), x).min() > 15
    assert ts.solve(A, x, options=options).x.norm() < 0.3 * x.norm()


@told_or_not
@pytest.mark.parametrize(("n", "s", "batch"), [(14, 8, 64), (50, 52, 12)])
def test_no_block_is_lost_that_the_papers_method_finds(n, s, batch, told):
    blocks = [make_matrix(n, 2 * n, seed=k, dtype=torch.float64) for k in range(4)]
    A, x = torch.block_diag(*blocks), make_signals(batch, 8 * n, s, "rademacher", seed=28).double()
    b = measure(A, x, noise_std=0.004)
    found = snr(ts.solve(A, b, method="fit", noise_std=0.004), x) > 35
    assert found.sum() > batch / 2
    assert snr(ts.solve(A, b, noise_std=0.004 if told else None), x)[found].min() > 35


@told_or_not
@pytest.mark.filterwarnings("ignore:.*far above the stated")
def test_signs_near_the_limit_are_found_as_often_as_by_the_papers_method(told):
    A, x = make_matrix(100, 200, seed=29), make_signals(64, 200, 38, "rademacher", seed=29)
    b = measure(A, x, noise_std=0.01)
    paper = snr(ts.solve(A, b, method="fit", noise_std=0.01), x) > 25
    solution = ts.solve(A, b, noise_std=0.01 if told else None)
    ours = snr(solution, x) > 25
    assert 0 < paper.sum() <= ours.sum()
    # Its λ differs from the paper's if the noise is not told, and that can tip a close case.
    assert (paper & ~ours).sum() <= 1
    assert ts.Route.FIT in routes(solution)


def scenes(sensors, snr_db, count, seed):
    generator = torch.Generator().manual_seed(seed)
    angles = torch.arange(-60.0, 61, dtype=torch.float64).deg2rad()
    A = torch.exp(1j * torch.pi * torch.arange(sensors)[:, None] * angles.sin())
    x = torch.zeros(count, 20, 121, dtype=A.dtype)
    x[..., [28, 58, 74]] = torch.randn(count, 20, 3, dtype=A.dtype, generator=generator)
    noise = torch.randn(count, 20, sensors, dtype=A.dtype, generator=generator)
    return A, x @ A.T + 10 ** (-snr_db / 20) * noise


@pytest.mark.slow
@pytest.mark.parametrize("snr_db", [10, 30])
@pytest.mark.parametrize("sensors", [8, 12])
def test_joint_signals_on_few_rows_get_the_right_count(sensors, snr_db):
    solution = ts.solve(*scenes(sensors, snr_db, 20, seed=30), joint=True)
    assert ((solution.x != 0).any(1).sum(1) == 3).sum() >= 18
    assert solution.noise_std.median() == pytest.approx(10 ** (-snr_db / 20), rel=0.1)


@pytest.mark.parametrize("widths", [[2] * 30, [1, 2, 3] * 10], ids=["equal", "unequal"])
def test_joint_groups_on_few_rows_get_the_right_groups(widths):
    groups = torch.arange(30).repeat_interleave(torch.tensor(widths))
    used, generator = (groups == 4) | (groups == 17), torch.Generator().manual_seed(31)
    A, x = make_matrix(14, 60, seed=31), torch.randn(20, 12, 60, generator=generator) * used
    found = ts.solve(A, measure(A, x, noise_std=0.1), joint=True, groups=groups).x
    assert ((found != 0).any(1) == used).all(1).sum() >= 18


@told_or_not
@pytest.mark.parametrize("matrix", ["gaussian", "correlated"])
@pytest.mark.parametrize("uneven", [0, 1])
def test_the_scale_of_the_weights_does_not_matter(matrix, uneven, told):
    A, b, _ = make_problem(60, 120, 8, batch=6, noise_std=0.01, matrix=matrix, dtype=torch.float64)
    weights, noise_std = 1 + uneven * torch.linspace(0, 1, 120).double(), 0.01 if told else None
    first = ts.solve(A, b, weights=weights, noise_std=noise_std)
    for scale in (0.005, 100):
        other = ts.solve(A, b, weights=scale * weights, noise_std=noise_std)
        torch.testing.assert_close((other.x, other.lam * scale), (first.x, first.lam))


@pytest.mark.parametrize("lam", [0.1, 0.3])
def test_a_given_lam_fits_a_coherent_dictionary_about_as_well_as_the_papers_method(lam):
    generator = torch.Generator().manual_seed(32)
    D = torch.randn(64, 128, generator=generator).repeat(1, 4)
    D = torch.nn.functional.normalize(D + torch.randn(64, 512, generator=generator) / 2, dim=0)
    b = (torch.rand(24, 512, generator=generator).argsort(1) + 1.0) ** -1 @ D.T
    ours, paper = (ts.solve(D, b, lam=lam, nonneg=True, method=name) for name in ("auto", "fit"))
    # The squared error of these signals falls as one over the count, so the product compares them.
    products = ((s.x > 0).sum() * s.residual_norm.square().sum() for s in (ours, paper))
    assert next(products) < 1.15 * next(products)


def test_a_constant_beside_features_with_an_offset_does_not_take_up_the_noise():
    generator = torch.Generator().manual_seed(33)
    A = torch.cat([torch.ones(120, 1), 100 + torch.randn(120, 24, generator=generator)], 1)
    x = torch.randn(16, 25, generator=generator)
    solution = ts.solve(A, measure(A, x, noise_std=1.0))
    assert median_snr(solution.x, x) > 12


@pytest.mark.parametrize(
    ("settings", "route"),
    [
        ({}, ts.Route.MESSAGE_PASSING),
        ({"fused": True}, ts.Route.MESSAGE_PASSING),
        ({"options": TINY}, ts.Route.PATH),
        ({"max_residual": 0.1}, ts.Route.SEARCH),
        ({"method": "fit", "noise_std": 0.01}, ts.Route.FIT),
        ({"method": "it", "noise_std": 0.01}, ts.Route.IT),
    ],
)
def test_a_solution_names_its_route_and_the_noise(settings, route):
    A, b, _ = make_problem(100, 200, 10, batch=8, noise_std=0.01, seed=34)
    b[0] = 0
    solution = ts.solve(A, b.view(2, 4, 100), **settings)
    assert solution.route.tolist() == [[ts.Route.NONE, *[route] * 3], [route] * 4]
    assert solution.noise_std[0, 0] == 0
    assert solution.noise_std.flatten()[1:].tolist() == pytest.approx([0.01] * 7, rel=0.3)


def test_the_routes_of_least_squares_are_least_squares():
    for A, s, route in (
        (make_matrix(30, 60, "correlated"), 4, ts.Route.SEARCH),
        (make_matrix(200, 140), 140, ts.Route.LEAST_SQUARES),
    ):
        A, x = A.double(), make_signals(8, A.shape[1], s, "rademacher").double()
        b = measure(A, x, noise_std=0.001)
        solution = ts.solve(A, b)
        assert route in routes(solution)
        assert snr(solution, x).min() > 40
        taken = solution.route == route
        for row, found in zip(b[taken], solution.x[taken], strict=True):
            expected = scipy.linalg.lstsq(A[:, found != 0], row)[0]
            np.testing.assert_allclose(found[found != 0], expected, rtol=1e-8)


@pytest.mark.parametrize("matrix", ["gaussian", "correlated"])
def test_it_warns_when_the_residual_is_far_above_the_stated_noise(matrix):
    A, b, x = make_problem(100, 200, 10, batch=4, noise_std=0.01, matrix=matrix, seed=35)
    with pytest.warns(UserWarning, match="2 of 4 samples .* far above the stated noise_std"):
        solution = ts.solve(A, b, noise_std=[0.01, 1e-4, 0, 0.02])
    assert median_snr(solution.x, x) > 25
    assert violation(A, b, solution).max() < 0.05
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ts.solve(A, b, noise_std=0.01)
        ts.solve(A, x @ A.T, noise_std=0)
        ts.solve(A, b, noise_std=1e-4, lam=0.5)


def test_the_shortcut_for_random_matrices_gives_the_tables_answer(monkeypatch):
    A, x = make_matrix(60, 120, seed=36), make_signals(16, 120, 20, "rademacher", seed=36)
    A, b = A.double(), measure(A, x, noise_std=0.01).double()
    quick = ts.solve(A, b)
    monkeypatch.setattr("torch_scsa.methods.auto._auto.is_usual", lambda *_: False)
    torch.testing.assert_close(vars(ts.solve(A, b)), vars(quick))
    assert len(routes(quick)) > 1
    assert PROPOSALS[0].route == ts.Route.MESSAGE_PASSING


@told_or_not
@pytest.mark.parametrize(("n", "m", "s"), [(24, 64, 16), (47, 120, 28), (48, 120, 28)])
def test_groups_may_use_more_than_half_of_a_few_rows(n, m, s, told):
    A, x = make_matrix(n, m, seed=37), torch.zeros(12, m)
    x[:, :s] = make_signals(12, s, s, "rademacher", seed=37)
    b, groups = measure(A, x, noise_std=0.02), torch.arange(m) // 4
    solution = ts.solve(A, b, groups=groups, noise_std=0.02 if told else None)
    assert median_snr(solution.x, x) > median_snr(ts.baselines.oracle(A, b, x != 0).x, x) - 3


@pytest.mark.parametrize(
    ("chosen", "weight", "least"),
    [(slice(0, 80), 10, 20), (slice(1, None, 5), 1e6, 35), (slice(0, None, 5), 1e-6, 35)],
)
def test_uneven_weights_favour_some_columns_or_bar_them(chosen, weight, least):
    A, x, weights = make_matrix(100, 200, seed=38), torch.zeros(8, 200), torch.ones(200)
    x[:, ::10], weights[chosen] = make_signals(8, 20, 20, seed=38), weight
    assert median_snr(ts.solve(A, measure(A, x, noise_std=0.01), weights=weights).x, x) > least


def test_many_entries_under_a_large_offset_in_single_precision():
    A = 100 + torch.randn(200, 400, generator=torch.Generator().manual_seed(39))
    x = make_signals(8, 400, 33, "rademacher", seed=39)
    assert median_snr(ts.solve(A, measure(A, x, noise_std=0.005)).x, x) > 50


@pytest.mark.filterwarnings("ignore:.*far above the stated")
def test_a_stated_noise_on_a_few_smooth_columns_does_not_blow_x_up():
    A = (-((torch.linspace(0, 30, 30)[:, None] - torch.linspace(0, 30, 100)) ** 2) / 2).exp()
    x = torch.randn(16, 100, generator=torch.Generator().manual_seed(40))
    found = ts.solve(A, measure(A, x, noise_std=0.002), noise_std=0.002).x
    assert ts.metrics.snr(found, x).min() > -10


@pytest.mark.filterwarnings("ignore:.*far above the stated")
@pytest.mark.filterwarnings("ignore:.*a few entries")
def test_exact_data_on_a_few_smooth_columns_are_fitted():
    A = (-((torch.linspace(0, 30, 30)[:, None] - torch.linspace(0, 30, 100)) ** 2) / 2).exp()
    x = make_signals(32, 100, 7, seed=42).abs()
    solution = ts.solve(A, b := x @ A.T, noise_std=0)
    assert ((solution.x @ A.T - b).norm(dim=1) < 0.01 * b.norm(dim=1)).all()
    # Seven spikes are too many to place every time.
    assert (snr(solution, x) > 60).sum() >= 4


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_groups_of_close_columns_whose_values_cancel(dtype):
    generator = torch.Generator().manual_seed(41)
    A = torch.randn(36, 96, dtype=dtype, generator=generator)
    for j in range(1, 96):
        A[:, j] = 0.98 * A[:, j - 1] + 0.2 * A[:, j]
    chosen = torch.rand(16, 24, generator=generator).argsort(1) < 3
    x = (chosen[..., None] * torch.tensor([1, -1, -1, 1], dtype=dtype)).flatten(1)
    # The search is not exhaustive. Ranking a group by its single columns finds under half.
    assert (snr(ts.solve(A, x @ A.T, groups=torch.arange(96) // 4), x) > 60).sum() >= 14
