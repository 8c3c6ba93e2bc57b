"""How well `posterior` is calibrated, what its mean gains, and what it costs beside `solve`.

python -m benchmarks.posterior [--seed 7] [--batch 96] [--only Blur] [--spectra usgs_spectra.npy]
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

import torch_scsa as ts
from benchmarks.losses import blur, chained, signals
from benchmarks.structure import mixtures
from benchmarks.tables import Rows, print_table
from torch_scsa import losses

EDGES = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1.0)
# A bin of inclusion probabilities counts if it holds so many entries. Chance is then below 0.05.
FILLED = 100


def noisy(rng, A, x, snr, **settings):
    z = x @ A.T
    noise = rng.standard_normal(z.shape)
    if np.iscomplexobj(z):
        noise = (noise + 1j * rng.standard_normal(z.shape)) / 2**0.5
    axes = tuple(range(1, z.ndim))
    level = np.sqrt((abs(z) ** 2).mean(axes, keepdims=True)) * 10 ** (-snr / 20)
    return A, z + level * noise, x, settings


def kinds(rng, batch, spectra=None):
    """Each kind's name, and a function that gives A, b, x and the settings."""

    def plain(n, m, k, snr, correlation=0.0, values=None, **settings):
        A = chained(rng, n, m, correlation)
        return noisy(rng, A, signals(rng, batch, m, k, values), snr, **settings)

    def sizes(k):
        return abs(rng.standard_normal(k))

    def decades(k):
        return rng.choice([-1, 1], k) * 10 ** rng.uniform(-3, 0, k)

    def signs(k):
        return rng.choice([-1.0, 1.0], k)

    def peaks():
        return noisy(rng, blur(100, 3), signals(rng, batch, 100, 5, sizes), 20, nonneg=True)

    def lines():
        A = np.exp(2j * np.pi * np.outer(np.arange(32), np.arange(128)) / 128)
        x = signals(rng, batch, 128, 4, lambda k: rng.rayleigh(size=k))
        return noisy(rng, A, x * np.exp(2j * np.pi * rng.random(x.shape)), 10)

    def grouped(correlation):
        labels = np.arange(200) // 4
        x = signals(rng, batch, 50, 4, signs)[:, labels] * rng.standard_normal((batch, 200))
        return noisy(rng, chained(rng, 100, 200, correlation), x, 3, groups=torch.tensor(labels))

    def joint(correlation):
        x = signals(rng, batch, 200, 6, signs)[:, None] * rng.standard_normal((batch, 4, 200))
        return noisy(rng, chained(rng, 60, 200, correlation), x, 5, joint=True)

    def uneven(correlation):
        A, x = chained(rng, 100, 200, correlation), signals(rng, batch, 200, 6)
        weights = 10 ** rng.uniform(-0.5, 0.5, (batch, 100))
        b = x @ A.T + 0.05 * rng.standard_normal(weights.shape) / weights
        return A, b, x, {"row_weights": torch.tensor(weights * (rng.random(b.shape) > 0.2))}

    def outliers(correlation):
        A, b, x, _ = plain(100, 200, 6, 20, correlation)
        gross = 5 * b.std() * rng.standard_normal(b.shape) * (rng.random(b.shape) < 0.1)
        return A, b + gross, x, {"loss": losses.Robust()}

    def clipped(correlation):
        A, b, x, _ = plain(100, 200, 6, 20, correlation)
        top = np.quantile(abs(b), 0.7)
        return A, b.clip(-top, top), x, {"loss": losses.Clipped(-top, top)}

    def counts(correlation):
        A, x = 10 * chained(rng, 100, 200, correlation), 0.4 * signals(rng, batch, 200, 5)
        return A, rng.poisson(np.exp(x @ A.T)) * 1.0, x, {"loss": losses.Poisson()}

    def photons():
        A, x = blur(100), 200 * signals(rng, batch, 100, 5, sizes)
        settings = {"loss": losses.Poisson("identity", 2), "nonneg": True}
        return A, rng.poisson(x @ A.T + 2) * 1.0, x, settings

    def labels(correlation):
        A, x = 300**0.5 * chained(rng, 300, 100, correlation), signals(rng, batch, 100, 5)
        b = rng.random((batch, 300)) < 1 / (1 + np.exp(-x @ A.T))
        return A, b * 1.0, x, {"loss": losses.Logistic()}

    def minerals():
        A, x, b, _ = mixtures(rng, spectra, batch, 30)
        return A, b, x, {"nonneg": True}

    return {
        "Gaussian, 30 of 500": lambda: plain(250, 500, 30, 20),
        "Gaussian, 80 of 500": lambda: plain(250, 500, 80, 20),
        "Gaussian, 5 dB": lambda: plain(100, 200, 10, 5),
        "Gaussian, 30 rows": lambda: plain(30, 60, 4, 15),
        "Gaussian, 60 rows": lambda: plain(60, 200, 8, 15),
        "Gaussian, x ≥ 0": lambda: plain(100, 200, 15, 15, 0, sizes, nonneg=True),
        "Tall": lambda: plain(200, 60, 12, 10),
        "Tall, half in use": lambda: plain(100, 30, 15, 10, 0.5),
        "Identity": lambda: noisy(rng, np.eye(256), signals(rng, batch, 256, 20), 10),
        "Laplace's values": lambda: plain(100, 200, 12, 15, 0, lambda k: rng.laplace(size=k)),
        "Three decades": lambda: plain(100, 200, 15, 30, 0, decades),
        "Three decades, neighbours 0.9": lambda: plain(100, 200, 10, 30, 0.9, decades),
        "±1": lambda: plain(100, 200, 10, 10, 0, signs),
        "±1, neighbours 0.9": lambda: plain(100, 200, 6, 10, 0.9, signs),
        "Neighbours 0.6": lambda: plain(200, 400, 20, 15, 0.6),
        "Neighbours 0.9": lambda: plain(100, 200, 12, 20, 0.9),
        "Neighbours 0.9, 5 dB": lambda: plain(100, 200, 5, 5, 0.9),
        "Neighbours 0.99": lambda: plain(100, 200, 4, 20, 0.99),
        "Blur": lambda: noisy(rng, blur(100), signals(rng, batch, 100, 6), 20),
        "Wider blur, x ≥ 0": peaks,
        "Complex lines": lines,
        **{
            name + suffix: lambda make=make, correlation=correlation: make(correlation)
            for name, make in (
                ("Groups", grouped), ("Joint", joint), ("Row weights", uneven),
                ("Robust", outliers), ("Clipped", clipped), ("Counts", counts), ("Labels", labels),
            )
            for suffix, correlation in (("", 0.0), (", neighbours 0.9", 0.9))
        },
        "Photons": photons,
        **({} if spectra is None else {"Mineral spectra": minerals}),
    }  # fmt: skip


def gaps(inclusion, truth):
    """The observed share less the mean probability, in each bin that is filled."""
    bins = torch.bucketize(inclusion, torch.tensor(EDGES))
    miss = truth.to(inclusion) - inclusion
    return [float(miss[bins == i].mean()) for i in range(len(EDGES)) if (bins == i).sum() >= FILLED]


def covered(found, x, level=0.95):
    """The share of the likely entries, or of their real parts, that lie in their intervals."""
    low, high = (end.real for end in found.interval(level))
    return float(((low <= x.real) & (x.real <= high))[found.inclusion > 0.5].float().mean())


def calibration(seed, batch, only, spectra) -> Rows:
    yield "Problem", "Largest gap", "Covered", "dB over `solve`", "Converged", "Times as long"
    for i, name in enumerate(kinds(None, batch, spectra)):
        if only not in name:
            continue
        *arrays, settings = kinds(np.random.default_rng([seed, i]), batch, spectra)[name]()
        A, b, x = (
            torch.tensor(v).to(torch.cfloat if v.dtype == complex else torch.float) for v in arrays
        )
        start = time.process_time()
        solved = ts.solve(A, b, **settings).x
        middle = time.process_time()
        found = ts.posterior(A, b, **settings)
        ratio = (time.process_time() - middle) / (middle - start)
        errors = [(value - x)[found.converged].norm() for value in (solved, found.mean)]
        gain = 20 * (errors[0] / errors[1]).log10()
        # The entries of a group, or of joint signals, are one observation.
        each = 0 if "joint" in settings else slice(None)
        each = (slice(None), slice(None, None, 4) if "groups" in settings else each)
        gap = max(gaps(found.inclusion[each], x[each] != 0), key=abs)
        shares = (f"{share:.0%}" for share in (covered(found, x), found.converged.float().mean()))
        yield name, f"{gap:+.2f}", next(shares), f"{gain:.1f}", next(shares), f"{ratio:.1f}"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--batch", type=int, default=96)
    parser.add_argument("--only", default="", help="a part of the problems' names")
    parser.add_argument("--spectra", type=Path, help="a .npy file with a spectrum in each column")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore")
    spectra = options.spectra and np.load(options.spectra)
    print_table("Calibration", calibration(options.seed, options.batch, options.only, spectra))


if __name__ == "__main__":
    main()
