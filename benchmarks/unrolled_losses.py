"""What the Poisson loss gains over the squared one in `configs/photons.yaml`, before and after
training. Both layers have the same depth, `nonneg`, the background, the batches and the optimiser.

    python -m benchmarks.unrolled_losses --seeds 3
"""

import argparse
import logging
import time
import warnings
from pathlib import Path

import yaml
from lightning.pytorch import Trainer

from torch_scsa.training import Recovery, SyntheticData

CONFIG = yaml.safe_load((Path(__file__).parents[1] / "configs/photons.yaml").read_text("utf-8"))
DATA = CONFIG["data"]["init_args"]


class Squared(Recovery):
    """The config's layer under the squared loss, on counts less their background."""

    def __init__(self, settings, **rest):
        super().__init__(settings={**settings, "loss": None}, **rest)

    def forward(self, b):
        return self.layer(b - DATA["background"])


def measure(kind, seed, photons):
    """The test NMSE untrained and trained, and the seconds that training took."""
    model, data = kind(**CONFIG["model"]), SyntheticData(**{**DATA, "photons": photons}, seed=seed)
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
    flags = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    print("photons  seed  loss     untrained  trained  seconds")
    for photons in flags.photons:
        for seed in range(flags.seeds):
            for name, kind in (("Poisson", Recovery), ("squared", Squared)):
                before, after, seconds = measure(kind, seed, photons)
                row = f"{photons:7g} {seed:5}  {name} {before:10.2f} {after:8.2f} {seconds:8.0f}"
                print(row, flush=True)
