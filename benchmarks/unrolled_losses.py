"""What the right loss gains over the squared one in an unrolled `SCSAFIT`.

    python -m benchmarks.unrolled_losses --seeds 3

The first table is of untrained layers. The second trains `configs/photons.yaml` under both losses,
with the same depth, `nonneg`, background, batches and optimiser.
"""

import argparse
import logging
import time
import warnings
from pathlib import Path

import torch
import yaml
from lightning.pytorch import Trainer

import torch_scsa as ts
from torch_scsa.training import Recovery, SyntheticData

CONFIG = yaml.safe_load((Path(__file__).parents[1] / "configs/photons.yaml").read_text("utf-8"))
DATA = CONFIG["data"]["init_args"]


def cases(seed=0):
    """A, x, the loss, its b, and the b for the squared loss, of 64 signals."""
    luck = torch.Generator().manual_seed(seed)
    A, b, x = ts.problems.make_problem(250, 500, 30, batch=64, noise_std=0.01, seed=seed)
    yield "clean", A, x, ts.losses.Robust(), b, b
    hit = torch.rand(b.shape, generator=luck) < 0.15
    spoilt = b + 3 * hit * torch.randn(b.shape, generator=luck)
    yield "outliers", A, x, ts.losses.Robust(), spoilt, spoilt
    top = float(b.abs().median())
    yield "saturated", A, x, ts.losses.Clipped(-top, top), *[b.clamp(-top, top)] * 2
    x = ts.problems.make_signals(64, 500, 5, "rademacher", seed=seed)
    counts = torch.poisson((10 * x @ A.T).exp(), luck)
    yield "counts", 10 * A, x, ts.losses.Poisson(), counts, (counts + 0.5).log()
    labels = 1.0 * (torch.rand(b.shape, generator=luck) < (25 * x @ A.T).sigmoid())
    yield "labels", 25 * A, x, ts.losses.Logistic(), labels, 4 * labels - 2


def untrained():
    print("Median SNR under the loss and under squares, at 4×4, 8×8 and 16×16 steps")
    for name, A, x, loss, b, plain in cases():
        nets = [ts.SCSAFIT(A, stages=depth, iters=depth) for depth in (4, 8, 16)]
        found = [estimate for net in nets for estimate in (net(b, loss=loss), net(plain))]
        print(f"{name:10}", *(f"{ts.metrics.median_snr(v, x):6.1f}" for v in found), flush=True)


class Squared(Recovery):
    """The config's layer under the squared loss, on counts less their background."""

    def __init__(self, settings, **rest):
        super().__init__(settings={**settings, "loss": None}, **rest)

    def forward(self, b):
        return self.layer(b - DATA["background"])


def trained(kind, **data):
    """The test NMSE untrained and trained, and the seconds that training took."""
    model, data = kind(**CONFIG["model"]), SyntheticData(**{**DATA, **data})
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    trainer = Trainer(**CONFIG["trainer"], limit_val_batches=0, **dict.fromkeys(quiet, False))
    before, start = trainer.test(model, data, verbose=False), time.process_time()
    trainer.fit(model, data)
    seconds = time.process_time() - start
    after = trainer.test(model, data, verbose=False)
    return before[0]["test_nmse"], after[0]["test_nmse"], seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--photons", type=float, nargs="+", default=[DATA["photons"]])
    parser.add_argument("--sparsity", type=float, default=DATA["sparsity"])
    flags = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    untrained()
    print("photons  seed  loss     untrained  trained  seconds")
    for photons in flags.photons:
        for seed in range(flags.seeds):
            for name, kind in (("Poisson", Recovery), ("squared", Squared)):
                before, after, seconds = trained(
                    kind, seed=seed, photons=photons, sparsity=flags.sparsity
                )
                row = f"{photons:7g} {seed:5}  {name} {before:10.2f} {after:8.2f} {seconds:8.0f}"
                print(row, flush=True)
