"""`transform=` on tones, volumes, colour and few-view CT, and under other losses.

python -m benchmarks.frames [--only tomography ...]

The data are made here, or are scikit-image's photographs. Every draw is seeded.
"""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.ndimage
import scipy.sparse
import torch
from skimage import data as photographs
from skimage import restoration
from torch import Tensor

import torch_scsa as ts
from benchmarks.tables import Rows, print_table
from torch_scsa import operators as ops


def psnr(x: Tensor, truth: Tensor) -> float:
    """For a peak of 1."""
    return float(-10 * (x.reshape(truth.shape) - truth).square().mean().log10())


def snr(x: Tensor, truth: Tensor) -> float:
    return float(ts.metrics.snr(x, truth))


def timed(solve: Callable[[], ts.Solution]) -> tuple[float, ts.Solution]:
    """The fewest CPU seconds of three calls."""
    seconds = []
    for _ in range(3):
        start, solution = time.process_time(), solve()
        seconds.append(time.process_time() - start)
    return min(seconds), solution


def photograph(name: str, side: int = 128) -> Tensor:
    """The centre at half size, `(3, side, side)`."""
    image = torch.tensor(getattr(photographs, name)()).movedim(-1, 0) / 255
    image = torch.nn.functional.avg_pool2d(image, 2)
    top, left = ((n - side) // 2 for n in image.shape[1:])
    return image[:, top : top + side, left : left + side]


def balls(side: int, ndim: int, count: int = 8) -> Tensor:
    """Flat discs or balls that overlap, between 0 and 1."""
    grid = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, side)] * ndim, indexing="ij"), -1)
    x = torch.zeros(grid.shape[:-1])
    for size in torch.linspace(0.5, 0.1, count):
        inside = (grid - (torch.rand(ndim) - 0.5)).norm(dim=-1) < size
        x[inside] = 0.2 + 0.8 * torch.rand(())
    return x


def chord(length: int) -> Tensor:
    """Three decaying notes of ten partials at 44.1 kHz, with a peak of 1."""
    t, k = torch.arange(length, dtype=torch.float64) / 44100, torch.arange(1, 11)[:, None]
    cycles = (200 + 400 * torch.rand(3, 1, 1)) * k * t + torch.rand(3, 10, 1)
    x = ((2 * torch.pi * cycles).sin() * (-k * t).exp() / k).sum((0, 1)).float()
    return x / x.abs().max()


def projections(side: int, views: int) -> ops.Operator:
    """Parallel beams, with each pixel shared between its two nearest detectors."""
    y, x = np.mgrid[:side, :side].reshape(2, -1) - (side - 1) / 2
    angles, width = np.arange(views)[:, None] * np.pi / views, 3 * side // 2
    low, part = np.divmod(x * np.cos(angles) + y * np.sin(angles) + (width - 1) / 2, 1)
    rows = (low + width * np.arange(views)[:, None]).astype(int).ravel()
    places = np.r_[rows, rows + 1], np.tile(np.arange(side**2), 2 * views)
    values = np.r_[1 - part.ravel(), part.ravel()].astype(np.float32)
    matrix = scipy.sparse.csr_array((values, places), (views * width, side**2))
    return ops.as_operator(matrix, in_shape=(side, side))


def total_variation(A: ops.Operator, b: Tensor, weights: Tensor, steps: int = 2000) -> Tensor:
    """For each weight, the x ≥ 0 of least ½‖Ax − b‖² + weight·TV(x), by Chambolle and Pock."""

    def slopes(x: Tensor) -> Tensor:
        return torch.stack([x.diff(dim=d, append=x.narrow(d, -1, 1)) for d in (-2, -1)], -3)

    # With A scaled to the norm of the differences, √8, the two together have a norm of at most 4.
    gain, D = (8 / A.squared_norm()) ** 0.5, ops.FromFunction(slopes, A.in_shape)
    x = ahead = torch.zeros(len(weights), *A.in_shape)
    u, v, radius = A(x), D(x), (gain**2 * weights)[:, None, None, None]
    for _ in range(steps):
        u, v = (u + gain * (A(ahead) - b) / 4) / 1.25, v + D(ahead) / 4
        v = v / (v.square().sum(1, keepdim=True).sqrt() / radius).clamp(min=1)
        x, last = (x - (gain * A.adjoint(u) + D.adjoint(v)) / 4).relu(), x
        ahead = 2 * x - last
    return x


def tomography() -> Rows:
    yield "Views, noise", "Total variation", "`size=2`", "`size=6`"
    for views, noise in ((20, 0.01), (10, 0.01), (20, 0.03)):
        A, x = projections(64, views), balls(64, 2)
        b = A(x) + noise * A(x).square().mean().sqrt() * torch.randn(A.out_shape)
        weights = (100 * noise) ** 2 * 1.6 ** torch.arange(-6, -1)
        scores = [psnr(found, x) for found in total_variation(A, b, weights)]
        frames = (ops.LocalDCT(x.shape, size=size) for size in (2, 6))
        ours = (psnr(ts.solve(A, b, transform=W, nonneg=True).x, x) for W in frames)
        yield f"{views}, {noise:.0%}", *(f"{score:.1f}" for score in (max(scores), *ours))


def tones() -> Rows:
    yield "Half of the samples of", "`LocalDCT`", "`STFT`", "Seconds"
    t = torch.arange(20000, dtype=torch.float64)
    signals = {f"A tone at {w} rad": (w * t + 1).sin().float() for w in (0.3, 0.7, 1.5, 3.0)}
    for name, x in (signals | {"Three seconds of a chord": chord(3 * 44100)}).items():
        A = ops.Mask(torch.rand(len(x)) < 0.5)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            short = ts.solve(A, A(x), transform=ops.LocalDCT(len(x))).x
        seconds, long = timed(partial(ts.solve, A, A(x), transform=ops.STFT(len(x))))
        yield name, f"{snr(short, x):.1f}", f"{snr(long.x, x):.1f}", f"{seconds:.1f}"


def axes() -> Rows:
    yield "Problem", "One slice or colour at a time", "Together"
    volume = torch.tensor(scipy.ndimage.gaussian_filter(balls(40, 3), 1))
    names = ("rocket", "immunohistochemistry", "coffee")
    colour, unrelated = [photograph(name) for name in names], [photograph(n)[0] for n in names]
    for name, signals, ndim, share, noise in (
        ("A 40³ volume, noise 0.2", [volume], 3, 1, 0.2),
        ("Colour, noise 0.1", colour, 2, 1, 0.1),
        ("Colour, 30% of each channel", colour, 2, 0.3, 0),
        ("Unrelated channels, 30% of each", [torch.stack(unrelated)], 2, 0.3, 0),
    ):
        scores = []
        for x in signals:
            b, keep = x + noise * torch.randn(x.shape), torch.rand(x.shape) < share
            flat, whole = ops.LocalDCT(x.shape[1:]), ops.LocalDCT(x.shape, ndim=ndim)
            parts = zip(b, keep, strict=True)
            apart = [ts.solve(ops.Mask(k), row[k], transform=flat).x for row, k in parts]
            together = ts.solve(ops.Mask(keep), b[keep], transform=whole).x
            scores.append([psnr(torch.stack(apart), x), psnr(together, x)])
        yield name, *(f"{score:.1f}" for score in np.mean(scores, 0))
    noisy = (volume + 0.2 * torch.randn(volume.shape)).numpy()
    fits = (restoration.denoise_tv_chambolle(noisy, w) for w in np.geomspace(0.08, 0.5, 9))
    yield (
        "The volume, by total variation",
        "",
        f"{max(psnr(torch.tensor(f), volume) for f in fits):.1f}",
    )


def losses() -> Rows:
    yield "Problem", "Squared loss", "The loss", "Times as long"
    x, sound = photograph("immunohistochemistry").mean(0), chord(16384)
    eye, taps = ops.Mask(shape=x.shape), (-(torch.arange(-4, 5) ** 2) / 3).softmax(0)
    blur, W = ops.Convolution(torch.outer(taps, taps), x.shape), ops.LocalDCT(x.shape)
    robust, photons = ts.losses.Robust(), ts.losses.Poisson("identity")

    def stuck(share: float, A: ops.Operator = eye) -> Tensor:
        b = A(x) + 0.02 * torch.randn(A.out_shape)
        return b.where(torch.rand(b.shape) >= share, torch.rand(b.shape).round())

    def row(name: str, A: ops.Operator, b: Tensor, score, loss, **settings) -> Sequence[object]:
        solve = partial(ts.solve, A, b, **{"transform": W, **settings})
        (plain, first), (seconds, second) = (timed(partial(solve, loss=k)) for k in (None, loss))
        scores = score(first.x, False), score(second.x, True)
        return name, *(f"{value:.1f}" for value in (*scores, seconds / plain))

    for share in (0, 0.05, 0.2):
        yield row(f"{share:.0%} stuck pixels", eye, stuck(share), lambda v, _: psnr(v, x), robust)
    yield row("5% stuck, and blur", blur, stuck(0.05, blur), lambda v, _: psnr(v, x), robust)
    for level in (0.5, 0.3):
        A, b = ops.Mask(shape=len(sound)), sound.clamp(-level, level)
        loss, frame = ts.losses.Clipped(-level, level), ops.STFT(len(sound))
        yield row(f"Clipped at {level}", A, b, lambda v, _: snr(v, sound), loss, transform=frame)
    # Squaring the photograph spreads its rates.
    dim = x**2
    for name, A, peak in (("", eye, 5), ("", eye, 100), (", and blur", blur, 100)):
        b, score = torch.poisson(A(peak * dim)), lambda v, _, peak=peak: psnr(v / peak, dim)
        yield row(f"Up to {peak} photons{name}", A, b, score, photons, nonneg=True)
    b, score = torch.poisson(eye(20 * dim)), lambda v, own: psnr((v.exp() if own else v) / 20, dim)
    yield row("Up to 20 counts, log link", eye, b, score, ts.losses.Poisson())
    b, score = torch.bernoulli(eye(dim)), lambda v, own: psnr(v.sigmoid() if own else v, dim)
    yield row("One bit a pixel", eye, b, score, ts.losses.Logistic())


TABLES = {table.__name__: table for table in (tomography, tones, axes, losses)}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    for name in parser.parse_args(argv).only:
        torch.manual_seed(0)
        print_table(name, TABLES[name]())


if __name__ == "__main__":
    main()
