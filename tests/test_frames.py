"""`transform=` on tones, volumes and colour, and the warning for a frame that does not suit."""

import numpy as np
import pytest
import scipy.signal
import torch

import torch_scsa as ts
from tests.pictures import (
    assert_directional_derivatives,
    draw,
    everything,
    heartbeat,
    measure,
    picture,
    random_mask,
    snr,
)
from torch_scsa import operators as ops

pytestmark = pytest.mark.filterwarnings("error:transform")


def tone(frequency, length=2000):
    return (frequency * torch.arange(length) + 1).sin()


def colours(height=32, width=36):
    """A photograph's detail under a tint that changes slowly."""
    across = torch.linspace(0, 0.2, width)
    return (
        picture(height, width) * torch.stack([1 - across, 0.8 + 0 * across, 0.6 + across])[:, None]
    )


def test_the_spectrogram_is_scipys():
    x, size = draw(100, dtype=torch.float64), 16
    window = scipy.signal.windows.cosine(size) / size**0.5
    padded = np.pad(x.numpy(), size - size // 4)
    expected = scipy.signal.ShortTimeFFT(window, size // 4, 1, phase_shift=None).stft(
        padded, 0, 28, k_offset=size // 2
    )
    expected[[0, -1]] /= 2**0.5
    found = torch.view_as_complex(ops.STFT(100, size).adjoint(x))
    np.testing.assert_allclose(found.T, expected, atol=1e-13)


@pytest.mark.parametrize(("length", "size"), [(2001, 256), (5000, 2048), (1000, 2048)])
def test_a_half_sampled_tone_is_recovered_at_any_frequency(length, size):
    x = torch.stack([tone(frequency, length) for frequency in (0.01, 0.8, 1.6, 3.1)])
    A = ops.Mask(random_mask(length))
    solution = ts.solve(A, A(x), transform=ops.STFT(length, size))
    assert solution.converged.all()
    assert ts.metrics.snr(solution.x, x).min() > 22


def test_the_threshold_of_a_spectrogram_ignores_the_phase():
    x, A, W = (2j * torch.arange(600.0)).exp(), ops.Mask(random_mask(600)), ops.STFT(600, 128)
    found, turned = (ts.solve(A, A(x) * phase, transform=W).x for phase in (1, 0.6 + 0.8j))
    assert snr(found, x) > 25
    assert snr(turned, (0.6 + 0.8j) * found) > 60


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_through_a_spectrogram_with_channels(dtype):
    x, A = tone(1.0, 50) * torch.tensor([[1.0], [0.8]]), ops.Mask(random_mask((2, 50), 0.7))
    b, W = measure(A, x.to(dtype), 0.05), ops.STFT((2, 50), 16)
    assert_directional_derivatives(lambda b: ts.solve(A, b, transform=W).x, b, step=1e-8)


@pytest.mark.parametrize("frequency", [0.7, 1.5, 3.0])
def test_a_frame_that_misses_a_tone_names_one_that_does_not(frequency):
    A = ops.Mask(random_mask(2000))
    with pytest.warns(UserWarning, match="LocalDCT explains little of b in 1 of 1 .*STFT"):
        ts.solve(A, A(3 + tone(frequency)), transform=ops.LocalDCT(2000))
    ts.solve(A, A(tone(frequency)), transform=ops.LocalDCT(2000), lam=1.0)


def test_missed_fringes_and_a_window_too_long_are_named():
    t, A = torch.arange(40.0), ops.Mask(random_mask((40, 40), 0.3))
    with pytest.warns(UserWarning, match=r"operators\.DCT"):
        ts.solve(A, A((1.1 * t[:, None] + 0.8 * t).sin()), transform=ops.LocalDCT((40, 40)))
    t, A = torch.arange(4096.0), ops.Mask(random_mask(4096))
    with pytest.warns(UserWarning, match="stay steady"):
        ts.solve(A, A((0.7 * t + t * t / 4096).sin()), transform=ops.STFT(4096))


@pytest.mark.parametrize("x", [picture(), heartbeat(900), torch.zeros(500), torch.ones(20, 20)])
@pytest.mark.parametrize("share", [0.2, 1])
def test_noise_however_heavy_is_no_mismatch(x, share):
    A = ops.Mask(random_mask(x.shape, share))
    b = torch.stack([measure(A, x, level) for level in (0, 0.1, 1, 10)])
    ts.solve(A, b, transform=ops.LocalDCT(x.shape))


@pytest.mark.parametrize("make", [ops.LocalDCT, ops.DCT, ops.Wavelet])
def test_a_volume_gains_over_its_slices(make):
    grid = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, 16)] * 3, indexing="ij"))
    x = (8 * (0.7 - (grid - 0.1).norm(dim=0))).sigmoid()
    b = x + 0.2 * draw(*x.shape)
    whole = ts.solve(everything(x), b.flatten(), transform=make(x.shape, ndim=3), noise_std=0.2).x
    slices = ts.solve(everything(x[0]), b.flatten(1), transform=make((16, 16)), noise_std=0.2).x
    assert snr(whole, x) > snr(slices, x) + 1


def _together_and_apart(x):
    """Inpainted as one signal, and as a batch of grey images."""
    keep, shape = random_mask(x.shape, 0.4), x.shape[1:]
    together = ts.solve(ops.Mask(keep), x[keep], transform=ops.LocalDCT(x.shape)).x
    apart = ts.solve(
        everything(x[0]), x.flatten(1), row_weights=keep.flatten(1), transform=ops.LocalDCT(shape)
    ).x
    return snr(together.flatten(), x.flatten()), snr(apart.flatten(), x.flatten())


def test_colours_help_each_other():
    together, apart = _together_and_apart(colours())
    assert together > apart + 3


def test_unrelated_channels_are_left_apart():
    grey = picture(36, 36)
    together, apart = _together_and_apart(torch.stack([grey, grey.T.flip(0), grey.flip(0, 1)]))
    assert together > apart - 0.2


def test_each_sample_chooses_its_own_basis_of_channels():
    grey = picture(20, 20)
    x = torch.stack([colours(20, 20), torch.stack([grey, grey.T, grey.flip(0)])]).double()
    A, W = ops.Mask(random_mask(x.shape[1:])), ops.LocalDCT(x.shape[1:])
    alone = torch.stack([ts.solve(A, A(one), transform=W, nonneg=True).x for one in x])
    torch.testing.assert_close(ts.solve(A, A(x), transform=W, nonneg=True).x, alone)
    assert alone.min() >= 0
