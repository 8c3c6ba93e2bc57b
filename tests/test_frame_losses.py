"""`loss`, `bounds` and `total` under `transform=`."""

import pytest
import scipy.ndimage
import torch

import torch_scsa as ts
from tests.pictures import (
    SHAPE,
    assert_directional_derivatives,
    draw,
    everything,
    heartbeat,
    picture,
    problem,
    random_mask,
    snr,
)
from torch_scsa import operators as ops
from torch_scsa.losses import Clipped, Logistic, Loss, Poisson, Robust

pytestmark = pytest.mark.filterwarnings("error:transform")
IMAGE = picture()
EYE, FRAME = everything(IMAGE), ops.LocalDCT(IMAGE.shape)
DOUBLE = torch.float64


def stuck(share):
    noisy = IMAGE + 0.02 * draw(*IMAGE.shape)
    return noisy.where(~random_mask(IMAGE.shape, share, 1), random_mask(IMAGE.shape, 0.5, 2) * 1.0)


def counts(mean):
    return torch.poisson(mean, torch.Generator().manual_seed(0))


def chord(length=3000):
    t = torch.arange(length)
    x = sum((w * k * t + k * k).sin() / k for w in (0.05, 0.063, 0.075) for k in range(1, 5))
    return x / x.abs().max()


class Huber(Loss):
    has_scale = True

    def value(self, z, b):
        return 2 * torch.nn.functional.huber_loss(z, b, reduction="none")


@pytest.mark.parametrize("share", [0.01, 0.05, 0.2])
def test_robust_beats_a_median_filter_on_stuck_pixels(share):
    b = stuck(share)
    solution = ts.solve(EYE, EYE(b), transform=FRAME, loss=Robust())
    median = torch.tensor(scipy.ndimage.median_filter(b, 3))
    assert snr(solution.x, IMAGE) > snr(median, IMAGE) + 1
    assert 0.01 < solution.noise_std < 0.05


@pytest.mark.parametrize("name", ["denoising", "blur", "coils", "zeros and ones"])
def test_robust_costs_little_on_clean_data_and_survives_outliers(name):
    A, b, x, _ = problem(name)
    gross = 3 * b.std() * draw(*b.shape, seed=4) * random_mask(b.shape, 0.05, 5)
    W, both = ops.LocalDCT(SHAPE), torch.stack([b, b + gross])
    plain, robust = (ts.solve(A, both, transform=W, loss=loss).x for loss in (None, Robust()))
    assert snr(robust[0], x) > snr(plain[0], x) - 1
    assert snr(robust[1], x) > snr(plain[1], x) + 4


@pytest.mark.parametrize("size", [1e3, 1e30])
def test_the_size_of_an_outlier_does_not_matter(size):
    b = stuck(0).masked_fill(random_mask(IMAGE.shape, 0.02), size)
    assert snr(ts.solve(EYE, EYE(b), transform=FRAME, loss=Robust()).x, IMAGE) > 23


def test_a_loss_of_ones_own():
    b = EYE(stuck(0.05))
    own, plain = (ts.solve(EYE, b, transform=FRAME, loss=loss).x for loss in (Huber(), None))
    assert snr(own, IMAGE) > snr(plain, IMAGE) + 1.5


def test_a_clipped_chord_is_restored():
    x, levels = chord(), torch.tensor([[0.3], [0.5]])
    b = x.clamp(-levels, levels)
    solution = ts.solve(
        everything(x), b, transform=ops.STFT(3000, 1024), loss=Clipped(-levels, levels)
    )
    assert all(snr(found, x) > snr(row, x) + 12 for found, row in zip(solution.x, b, strict=True))
    assert solution.n_iter.max() < 200
    assert (solution.x.clamp(-levels, levels) - b).abs().max() < 0.01


@pytest.mark.parametrize("blurred", [False, True])
def test_photon_counts(blurred):
    A = ops.Convolution(torch.ones(3, 3) / 9, IMAGE.shape) if blurred else EYE
    x = 20 * IMAGE
    b, loss = counts(A(x) + 1), Poisson("identity", background=1)
    solution = ts.solve(A, b, transform=FRAME, loss=loss, nonneg=True)
    assert snr(solution.x, x) > snr(ts.solve(A, b - 1, transform=FRAME, nonneg=True).x, x) + 0.3
    assert solution.x.min() >= 0
    assert 0.8 < solution.noise_std < 1.2


def test_counts_under_a_log_link_beat_least_squares():
    x = 4 * IMAGE - 1
    b = counts(EYE(x).exp())
    found = ts.solve(EYE, b, transform=FRAME, loss=Poisson()).x
    assert snr(found, x) > snr(ts.solve(EYE, b, transform=FRAME).x.clamp(min=0.3).log(), x) + 1


@pytest.mark.parametrize("offset", [-2, -5])
def test_labels_give_better_probabilities_than_least_squares(offset):
    chance = (4 * IMAGE + offset).sigmoid()
    b = EYE(random_mask(IMAGE.shape, chance) * 1.0)
    found = ts.solve(EYE, b, transform=FRAME, loss=Logistic()).x.sigmoid()
    assert snr(found, chance) > snr(ts.solve(EYE, b, transform=FRAME).x, chance)


@pytest.mark.parametrize(
    "loss", [Robust(), Clipped(0, 1), Poisson(), Poisson("identity"), Logistic()]
)
def test_constant_data_give_a_finite_answer(loss):
    b = torch.tensor([[0.0], [1.0]]).expand(2, 40)
    assert ts.solve(torch.eye(40), b, transform=ops.LocalDCT(40), loss=loss).x.isfinite().all()


def recordings():
    """For each loss, measurements of a short heartbeat."""
    x = heartbeat(96, DOUBLE)[::2]
    noisy = x + 0.02 * draw(48, dtype=DOUBLE)
    return {
        "robust": (Robust(), noisy + (torch.arange(48) % 13 == 5)),
        "clipped": (Clipped(high=float(x.quantile(0.8))), noisy.clamp(max=x.quantile(0.8))),
        "log": (Poisson(), counts((x + 3).exp()) + 1),
        "identity": (Poisson("identity"), counts(30 * (x + 1)) + 1),
        "labels": (Logistic(), random_mask(48, (5 * x).sigmoid()).double()),
    }


every_loss = pytest.mark.parametrize("name", recordings())
SHORT = ops.LocalDCT(48, size=8)


@every_loss
def test_gradients(name):
    loss, b = recordings()[name]

    def solve(A, moved=b):
        return ts.solve(A, moved, transform=SHORT, loss=loss).x

    A = torch.eye(48, dtype=DOUBLE) + 0.01 * draw(48, 48, dtype=DOUBLE)
    inputs = (A,) if name in ("clipped", "labels") else (A, b)
    assert_directional_derivatives(solve, *inputs, step=1e-8, rtol=1e-3)


@every_loss
def test_rows_without_weight_are_not_read_and_batch_mates_do_not_matter(name):
    (loss, b), A = recordings()[name], ops.Mask(shape=48)
    weights = torch.stack([random_mask(48, 0.8), torch.ones(48) > 0])
    rows = torch.stack([b.where(weights[0], torch.nan), b.flip(0)])
    batch = ts.solve(A, rows, transform=SHORT, loss=loss, row_weights=weights).x
    first = ts.solve(A, b, transform=SHORT, loss=loss, row_weights=5 * weights[0]).x
    torch.testing.assert_close(batch[0], first)
    torch.testing.assert_close(batch[1], ts.SCSA(A, transform=SHORT, loss=loss)(rows[1]))


@every_loss
def test_the_reported_lam_gives_the_answer_again(name):
    (loss, b), A = recordings()[name], 7 * torch.eye(48, dtype=DOUBLE)
    first = ts.solve(A, b, transform=SHORT, loss=loss, tol=1e-5)
    again = ts.solve(A, b, transform=SHORT, loss=loss, tol=1e-5, lam=first.lam)
    assert snr(again.x, first.x) > 30


def test_bounds_hold_exactly_and_help():
    x = (3 * IMAGE - 1).clamp(0.1, 0.7)
    A, high = ops.Mask(random_mask(x.shape)), torch.stack([0.7 + 0 * x, x])
    b = A(x + 0.05 * draw(*x.shape))
    bounded = ts.solve(A, b.expand(2, -1), transform=FRAME, bounds=(0.1, high)).x
    assert (bounded >= 0.1).all()
    assert (bounded <= high).all()
    assert snr(bounded[1], x) > snr(bounded[0], x) > snr(ts.solve(A, b, transform=FRAME).x, x)


def test_a_total_is_met_and_has_gradients():
    A, x = draw(30, 48, dtype=DOUBLE), heartbeat(96, DOUBLE)[::2].abs()

    def solve(b, high, total):
        return ts.solve(A, b, transform=SHORT, bounds=(0, high), total=total).x

    inputs = (A @ x, 0.9 * x.max(), x.sum())
    torch.testing.assert_close(solve(*inputs).sum(), x.sum())
    assert_directional_derivatives(solve, *inputs, step=1e-8, rtol=1e-3)


@pytest.mark.parametrize(
    ("loss", "b", "x"),
    [
        (Robust(), stuck(0.05), IMAGE),
        (Poisson("identity"), counts(10 * IMAGE), 10 * IMAGE),
        (Clipped(high=0.8), stuck(0).clamp(max=0.8), IMAGE),
    ],
)
def test_unrolled_it_comes_near_the_solver_and_reads_no_value(loss, b, x):
    told = {"noise_std": 0.02} if loss.has_scale else {}
    settings = {"transform": FRAME, "loss": loss, "bounds": (0, 2 * float(x.max())), **told}
    net = ts.SCSAFIT(EYE, stages=10, iters=2, learn=("lam", "step"), **settings)
    found = net(EYE(b))
    assert snr(found, x) > snr(ts.solve(EYE, EYE(b), **settings).x, x) - 1.5
    (found - x).square().sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in net.parameters())
    assert net(EYE(b).expand(0, -1)).shape == (0, *x.shape)
    assert ts.SCSAFIT(everything(x), stages=2, iters=1, **settings)(EYE(b).to("meta")).is_meta
