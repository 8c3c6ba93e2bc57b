"""`locate`, against SciPy, the Cramér–Rao bound and finite differences."""

from functools import partial

import pytest
import torch
from scipy.optimize import least_squares

import torch_scsa as ts
from benchmarks.locate import GRID, SCENES, four_lines, line, trial
from examples.direction_of_arrival import bound, errors

T = torch.arange(40, dtype=torch.float64)
DELAYS = torch.tensor([9.3, 14.6, 30.2], dtype=torch.float64)


def pulse(delay, width=2.0):
    return (-((T - delay[..., None]) / width).square() / 2).exp()


def noise(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype, generator=torch.Generator().manual_seed(1))


B = pulse(DELAYS).sum(0) + 0.02 * noise(4, 40)


def test_close_lines_reach_the_bound_and_std_is_calibrated():
    f, x, b = four_lines(200, 0.1, 1)
    found = ts.locate(line, b, GRID, periodic=True)
    right = found.count == 4
    miss = (found.positions[:, :4] - f)[right]
    assert right.double().mean() >= 0.95
    assert miss.square().mean().sqrt() < 1.1 * bound(line, f, x, 0.1)
    assert 0.9 < (miss / found.std[right, :4]).std() < 1.15
    assert 0.85 < ((found.x[:, :4] - x[:, 0]) / found.x_std[:, :4])[right].std() < 1.15


def test_coherent_directions_are_level_with_root_music():
    scores, right = errors(60, 30, coherent=True, seed=1)
    assert right >= 0.95
    assert scores["locate"] < 1.05 * scores["Root-MUSIC"]


def test_overlapping_echoes_are_untangled_even_at_the_largest_count():
    right, covered = trial(
        SCENES["4 overlapping echoes"]._replace(settings={"max_nonzeros": 4}), 24, 1
    )
    assert right == 1
    assert covered >= 0.8


def test_a_source_without_a_slope_does_not_hold_the_others_still():
    def cosine(frequency):
        return torch.cos(2 * torch.pi * frequency[..., None] * torch.arange(100))

    b = cosine(torch.tensor([0.2013, 0.5])).sum(0) + 0.02 * noise(20, 100).float()
    found = ts.locate(cosine, b, torch.linspace(0, 0.5, 201), max_nonzeros=2)
    assert found.converged.all()
    assert ((found.positions[:, 0] - 0.2013).abs() < 4 * found.std[:, 0]).all()


def test_a_line_crosses_the_seam_only_if_positions_are_periodic():
    b, grid = line(torch.tensor(0.999, dtype=torch.float64)), torch.arange(100) / 100
    assert ts.locate(line, b, grid, periodic=True).positions.tolist() == [pytest.approx(0.999)]
    assert ts.locate(line, b, grid, max_nonzeros=1).positions.tolist() == [0]


def test_a_noise_level_stated_too_low_warns_and_adds_no_sources():
    with pytest.warns(UserWarning, match="far above"):
        found = ts.locate(pulse, B, T, noise_std=0.002)
    assert torch.equal(found.count, ts.locate(pulse, B, T).count)


def test_noise_has_no_source():
    found = ts.locate(line, noise(300, 32, dtype=torch.complex64), GRID, periodic=True)
    assert (found.count == 0).double().mean() >= 0.95


def test_it_agrees_with_scipy_and_with_itself_alone():
    def residual(v):
        return (torch.tensor(v[3:]) @ pulse(torch.tensor(v[:3])) - B[0]).numpy()

    expected = torch.tensor(least_squares(residual, [*DELAYS.tolist(), 1, 1, 1]).x)
    with torch.inference_mode():
        found = ts.locate(pulse, B[0], T.numpy())
    assert torch.allclose(torch.cat([found.positions, found.x]), expected, atol=1e-3)
    assert torch.allclose(ts.locate(pulse, B, T).positions[0, :3], found.positions)


def test_merged_sources_have_no_huge_values():
    b = (pulse(DELAYS[1] + 0.01) - pulse(DELAYS[1])) * 200 + 0.01 * noise(20, 40)
    assert ts.locate(pulse, b, T).x.abs().max() < 10 * b.abs().max()


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_exact_float32_data_give_the_exact_count(unit):
    b = pulse(DELAYS).sum(0).float()
    found = ts.locate(lambda p: pulse(p / unit).float(), b, (T * unit).float())
    assert torch.allclose(found.positions.double() / unit, DELAYS, atol=1e-3)


def test_zero_nan_and_empty_samples():
    with pytest.warns(ts.ConvergenceWarning, match="NaN"):
        found = ts.locate(pulse, torch.stack([B[0], 0 * B[0], torch.nan * B[0]]), T)
    assert (found.count.tolist(), found.status.tolist()) == ([3, 0, 0], [0, 0, 2])
    assert ts.locate(pulse, B[:0], T).x.shape == (0, 1)
    assert ts.locate(pulse, B, T, max_nonzeros=2).count.tolist() == [2] * 4


def test_photon_counts():
    mean = (80 * pulse(DELAYS).sum(0) + 3).expand(40, -1)
    b = torch.poisson(mean, torch.Generator().manual_seed(0))
    found = ts.locate(pulse, b, T, nonneg=True, loss=ts.losses.Poisson("identity", 3))
    assert (found.count == 3).double().mean() >= 0.9


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"joint": True, "nonneg": True},
        {"loss": ts.losses.Robust()},
        {"row_weights": 1 + T},
        {"joint": True, "row_weights": 1 + T},
    ],
)
@pytest.mark.parametrize("phase", [1, 1 + 1j])
def test_gradients_match_finite_differences(settings, phase):
    def total(v):
        b = (B + v[0] * T.cos()) * (1 if "nonneg" in settings else phase)
        found = ts.locate(lambda p: pulse(p, 2 + v[1]), b, T, max_nonzeros=3, **settings)
        return found.positions.sin().sum() + found.x.abs().square().sum()

    zero = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    steps = 1e-5 * torch.eye(2, dtype=torch.float64)
    expected = torch.stack([(total(h) - total(-h)) / 2e-5 for h in steps])
    assert torch.allclose(torch.autograd.grad(total(zero), zero)[0], expected, 1e-3, 1e-3)


def test_training_calibrates_a_width():
    width = torch.tensor(2.4, dtype=torch.float64, requires_grad=True)
    for _ in range(6):
        found = ts.locate(partial(pulse, width=width), B[0], T, max_nonzeros=3)
        loss = (found.x - 1).square().mean()
        with torch.no_grad():
            width -= 4 * torch.autograd.grad(loss, width)[0]
    assert abs(width.item() - 2) < 0.1


@pytest.mark.parametrize(
    ("atom", "settings", "message"),
    [
        (lambda p: pulse(p)[..., 1:], {}, "atom maps"),
        (lambda p: pulse(p.detach()), {}, "no derivative"),
        (lambda p: pulse(p) / p[..., None], {}, "NaN or inf"),
        (lambda p: pulse(p) + pulse(p.detach() + 1), {}, "differences contradict"),
        (lambda p: pulse(p - p.mean() + 20), {}, "different responses"),
        (pulse, {"periodic": True}, "does not repeat"),
    ],
)
def test_errors_name_the_atom(atom, settings, message):
    with pytest.raises(ValueError, match=message):
        ts.locate(atom, B, T, **settings)


def test_a_coarse_grid_warns():
    with pytest.warns(UserWarning, match="too coarse"):
        ts.locate(pulse, B, T[::13])
