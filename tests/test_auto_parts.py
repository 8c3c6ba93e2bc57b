"""The estimates inside the default method, against plain computations."""

import itertools

import pytest
import torch

from torch_scsa.linear._maps import MatrixMap
from torch_scsa.objective._objective import PLAIN
from torch_scsa.objective._threshold import threshold
from torch_scsa.problems import make_problem, make_signals
from torch_scsa.steps._prior import _VARIANCES, Places, mixture, nearest_threshold
from torch_scsa.steps._projection import project

both_fields = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


@both_fields
def test_every_move_changes_the_residual_as_least_squares_does(dtype):
    A, b, _ = make_problem(10, 7, 3, batch=2, noise_std=0.3, matrix="correlated", dtype=dtype)
    support = torch.tensor([[1, 0, 0, 1, 1, 0, 0], [0, 0, 1, 0, 0, 0, 0]]).bool()
    fit = project(MatrixMap(A), b, support)
    for sample, row in enumerate(b):
        inside = support[sample].nonzero()[:, 0].tolist()
        places = [*enumerate(fit.columns[sample, : len(inside)].tolist()), (3, None)]
        for (i, out), j in itertools.product(places, set(range(8)) - set(inside)):
            columns = A[:, [c for c in [*inside, j] if c not in (out, 7)]]
            rss = (row - columns @ torch.linalg.pinv(columns) @ row).norm() ** 2
            torch.testing.assert_close(fit.rss[sample, 0] + fit.change[sample, i, j], rss)


def noisy_signal(dtype, variance):
    """A tenth of the entries are Gaussian, and the noise is 1."""
    x = make_signals(1, 100_000, 0.1, dtype=dtype) * variance**0.5
    return x, x + torch.randn(x.shape, dtype=dtype, generator=torch.Generator().manual_seed(9))


@both_fields
@pytest.mark.parametrize("variance", [10.0, 100.0, 1e4])
def test_the_learned_denoiser_comes_near_the_true_posterior_mean(variance, dtype):
    x, r = noisy_signal(dtype, variance)
    power = 1 if dtype.is_complex else 0.5
    gain = variance / (1 + variance)
    odds = (r.abs() ** 2 * gain * power).exp() / (9 * (1 + variance) ** power)
    best = (x - r * gain / (1 + 1 / odds)).abs().square().mean()
    tables, places = mixture(dtype, r.device), Places.of(r, torch.ones(1, 1))
    prior = tables.fit(places.histogram(), tables.flat, 32)
    learned, _, slope = tables.posterior(prior)
    error = (x - r * places.read(learned)).abs().square().mean()
    assert error < 1.1 * best
    # The slope of E[x | r], by central differences.
    u = tables.u[:, 1:40] + torch.tensor([[-1e-5], [0], [1e-5]]).double()
    variances = torch.tensor(_VARIANCES).double()
    shrink = (variances / (1 + variances))[:, None, None]
    shrink[-1] = 1
    weights = prior[0, :, None, None] * ((1 - shrink) * (u**2 * shrink).exp()) ** power
    weights[-1] = prior[0, -1] * (u**2).exp() ** power / (1 + 4.0**10) ** power
    gains = (weights * shrink).sum(0) / weights.sum(0)
    along = ((gains * u)[2] - (gains * u)[0]) / 2e-5
    expected = (along + gains[1]) / 2 if dtype.is_complex else along
    torch.testing.assert_close(slope[0, 1:40], expected, atol=1e-3, rtol=1e-3)


@both_fields
@pytest.mark.parametrize("variance", [10.0, 1e4])
def test_the_chosen_threshold_comes_near_the_best(variance, dtype):
    (x, r), one = noisy_signal(dtype, variance), torch.ones(1, 1).double()

    def error(alpha, ratio):
        return (x - threshold(r, alpha * one, alpha / ratio * one)).abs().square().mean()

    grid = itertools.product([1, 1.3, 1.6, 2, 2.4, 2.8, 3.3], [0.1, 0.3, 0.6, 0.95])
    alpha, ratio, _ = nearest_threshold(r, one, one, PLAIN)
    assert error(alpha, ratio) < 1.05 * min(itertools.starmap(error, grid))
