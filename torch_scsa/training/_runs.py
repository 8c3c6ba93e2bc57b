"""A command's folder and checkpoints, and how it is stopped."""

import itertools
import re
import signal
import sys
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from torch_scsa._checkpoint import DamagedCheckpoint, read_checkpoint
from torch_scsa._command import stop_on_sigterm
from torch_scsa._files import atomic_write


def claim_version(root: Path, first: int) -> int:
    """Make a folder `version_N` with N ≥ `first`, which no other command can then take."""
    root.mkdir(parents=True, exist_ok=True)
    for version in itertools.count(first):
        try:
            (root / f"version_{version}").mkdir()
        except FileExistsError:
            continue
        break
    return version


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning stages a checkpoint in the temporary folder, and a move across disks is a copy."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: str | Path, storage_options: Any = None
    ) -> None:
        with atomic_write(Path(path)) as file:
            torch.save(checkpoint, file)


class RecentCheckpoints(ModelCheckpoint):
    """Saves after each epoch and keeps two, so that one is left if the newest is damaged."""

    def __init__(self, folder: Path) -> None:
        super().__init__(
            folder / "checkpoints",
            "step_{step}",
            monitor="step",
            mode="max",
            save_top_k=2,
            auto_insert_metric_name=False,
            save_on_train_epoch_end=True,
        )

    def state_dict(self) -> dict[str, Any]:
        """Nothing: a resumed run has its own folder, and a shared file should name no paths."""
        return {}


def last_checkpoint(root: Path) -> Path | None:
    """The latest whole checkpoint under `root`, or None if none was ever written."""
    found = {}
    for path in root.glob("version_*/checkpoints/step_*.ckpt"):
        if numbers := re.fullmatch(r"version_(\d+) step_(\d+)", f"{path.parts[-3]} {path.stem}"):
            found[int(numbers[1]), int(numbers[2])] = path
    paths = [found[key] for key in sorted(found, reverse=True)]
    for skipped, path in enumerate(paths):
        try:
            read_checkpoint(path)
        except DamagedCheckpoint:
            if path is paths[-1]:
                raise
        else:
            for damaged in paths[:skipped]:
                print(f"Skipping {damaged}, which is truncated or damaged", file=sys.stderr)
            return path
    return None


class StopOnSigterm(Callback):
    """Replaces Lightning's handler, under which `predict` runs on and `fit` exits with status 0."""

    def _install(self, trainer: Trainer, pl_module: LightningModule) -> None:
        def stop_the_others() -> None:
            if trainer.strategy.launcher is not None:
                trainer.strategy.launcher.kill(signal.SIGTERM)

        stop_on_sigterm(stop_the_others)

    on_sanity_check_start = on_train_start = on_test_start = on_predict_start = _install
