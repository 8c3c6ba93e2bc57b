"""Data modules. They supply signals and a noise level; `Recovery` measures them with its own A."""

import math
from typing import Any, Literal, cast

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch import Tensor

from torch_scsa._base.checks import check_count
from torch_scsa._base.layout import Shape
from torch_scsa._files import Samples
from torch_scsa.problems import make_signals
from torch_scsa.training._autoencoding import Autoencoding
from torch_scsa.training._files import describe_bad_rows, read_samples
from torch_scsa.training._noise import noise_of
from torch_scsa.training._ranks import Batches, deal
from torch_scsa.training._recovery import Recovery
from torch_scsa.training._shapes import shapes_of, signal_shape_of

_TRAIN, _VALIDATE, _TEST = range(3)


def _announce(trainer: Trainer, path: str, notes: list[str]) -> None:
    if notes and trainer.is_global_zero:
        print(f"{path}: {'; '.join(notes)}")


def _notes(samples: Samples) -> list[str]:
    """How a file was read, unless that was plainly by rows."""
    empty = [] if samples.empty is None else [f"{samples.empty.sum()} cells are empty"]
    return ["the samples are its columns"] * samples.as_columns + samples.notes + empty


class _Data(LightningDataModule):
    """Data whose shapes and precision follow the model's A."""

    @property
    def _run(self) -> Trainer:
        if self.trainer is None:
            raise ValueError("the data follow the model's A; pass both to a Trainer")
        return self.trainer

    @property
    def _model(self) -> Recovery:
        return cast(Recovery, self._run.lightning_module)

    @property
    def _shapes(self) -> tuple[Shape, Shape]:
        """Those of one b and of one x."""
        if isinstance(self._run.lightning_module, Autoencoding):
            raise ValueError("a SparseAutoencoder has no A, so its data must be ArrayData")
        layer = self._model.layer
        if layer.A is None:
            raise ValueError(
                "a SCSAConvNet is trained without an A, so its data must be ImageData; to recover "
                "your own measurements, call load_checkpoint(path)(b, A) in Python"
            )
        return shapes_of(layer.A)[0], signal_shape_of(layer)

    def _read(self, path: str, axis: int, layout: str | None, if_both: str | None) -> Samples:
        samples = read_samples(
            path, self._shapes, self._model._signal_dtype(), axis, layout, if_both
        )
        _announce(self._run, path, _notes(samples))
        return samples


class _Signals(_Data):
    """An endless seeded stream of training batches, and fixed validation and test sets."""

    _held_out: int

    def __init__(
        self,
        batch_size: int,
        steps: int,
        seed: int,
        noise: dict[str, Any] | None = None,
        photons: float | None = None,
    ) -> None:
        super().__init__()
        if seed < 0:
            raise ValueError(f"seed is {seed}; pass a whole number, at least 0")
        self._noise, self._photons = noise or {}, photons
        self._batch_size = check_count(batch_size, "batch_size")
        self._steps = check_count(steps, "steps_per_epoch")
        self._seed, self._drawn = seed, 0

    def _signals(self, split: int, rows: range, seed: int) -> Tensor:
        raise NotImplementedError

    def _batch(self, split: int, rows: range) -> Any:
        """The arguments of `measured`."""
        seed = int(np.random.SeedSequence((self._seed, split, rows.start)).generate_state(1)[0])
        x = self._signals(split, rows, seed)
        x = x if self._photons is None else self._photons * x.abs()
        return {"x": x, "seed": seed, **self._noise}

    def _draw(self, _: int) -> Any:
        start = self._drawn + self._batch_size * self._run.global_rank
        self._drawn += self._batch_size * self._run.world_size
        return self._batch(_TRAIN, range(start, start + self._batch_size))

    def _fixed(self, split: int) -> Batches:
        return deal(self._run, self._held_out, self._batch_size, lambda r: self._batch(split, r))

    def train_dataloader(self) -> Batches:
        return Batches(self._steps, self._draw)

    def val_dataloader(self) -> Batches:
        return self._fixed(_VALIDATE)

    def test_dataloader(self) -> Batches:
        return self._fixed(_TEST)

    def predict_dataloader(self) -> Batches:
        return self._fixed(_TEST)

    def state_dict(self) -> dict[str, Any]:
        """The place in the stream, so that a resumed run goes on to new batches."""
        return {"drawn": self._drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._drawn = state_dict["drawn"]


class SyntheticData(_Signals):
    """Random sparse signals in the shape that A takes, new at every step and in every process.

    Args:
        sparsity: The probability that an entry is not zero or, from 1 up, the count of non-zeros.
        values: Whether the non-zeros are standard normal or of modulus 1.
        test_size: The number of signals to test on, and of others to validate on.
        noise_std: The standard deviation of the noise added to Ax.
        snr_db: In its place, the ratio of each Ax to its noise, in dB.
        photons: In place of both, x is this times the signal's modulus, and b holds Poisson counts
            with the mean Ax + `background`. A must have no negative entry.
        background: The mean count that x does not cause.
        batch_size: Signals for each step and process.
        steps_per_epoch: Steps from one validation and checkpoint to the next.
        seed: Fixes the signals and the noise.

    Example:
        >>> len(SyntheticData(sparsity=0.1, snr_db=40, steps_per_epoch=50).train_dataloader())
        50
    """

    def __init__(
        self,
        *,
        sparsity: float = 0.1,
        values: Literal["gaussian", "rademacher"] = "gaussian",
        test_size: int = 1000,
        noise_std: float = 0.0,
        snr_db: float | None = None,
        photons: float | None = None,
        background: float = 0.0,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        noise = noise_of(noise_std, snr_db, photons, background)
        super().__init__(batch_size, steps_per_epoch, seed, noise, photons)
        if not 0 < sparsity < math.inf:
            raise ValueError(f"sparsity is {sparsity}; pass a share or a count above 0")
        self._sparsity, self._values = sparsity, values
        self._held_out = check_count(test_size, "test_size")

    def _signals(self, split: int, rows: range, seed: int) -> Tensor:
        shape, dtype = self._shapes[1], self._model._signal_dtype()
        m = math.prod(shape)
        x = make_signals(len(rows), m, self._sparsity, self._values, seed=seed, dtype=dtype)
        return x.reshape(len(rows), *shape)


class FileData(_Signals):
    """Your own signals. Each step measures a random batch of them, with new noise.

    Args:
        signals: A file of shape `(count, m)`, in any format of `torch-scsa solve`. Where only its
            columns have m entries, they are the signals. For an operator it may also be
            `(count, *in_shape)`.
        test_share: The share of rows, at the end of the file, to test on. As many rows before
            them are for validation.
        noise_std: The standard deviation of the noise added to Ax.
        snr_db: In its place, the ratio of each Ax to its noise, in dB.
        photons: In place of both, x is this times the signal's modulus, and b holds Poisson counts
            with the mean Ax + `background`. A must have no negative entry.
        background: The mean count that x does not cause.
        batch_size: Signals for each step and process.
        steps_per_epoch: Steps from one validation and checkpoint to the next.
        seed: Fixes the choice of rows and the noise.

    Example:
        >>> len(FileData("signals.npy", noise_std=0.01).train_dataloader())
        100
    """

    def __init__(
        self,
        signals: str,
        *,
        test_share: float = 0.1,
        noise_std: float = 0.0,
        snr_db: float | None = None,
        photons: float | None = None,
        background: float = 0.0,
        batch_size: int = 64,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        noise = noise_of(noise_std, snr_db, photons, background)
        super().__init__(batch_size, steps_per_epoch, seed, noise, photons)
        if not 0 < test_share < 0.5:
            raise ValueError(f"test_share is {test_share}; pass a share above 0 and below 0.5")
        self._path, self._share = signals, test_share

    def setup(self, stage: str) -> None:
        x: Tensor = self._read(self._path, -1, None, if_both="rows").rows
        if problem := describe_bad_rows(x, self._path):
            raise ValueError(f"{problem}; remove or repair those rows")
        if len(x) < 3:
            raise ValueError(f"{self._path} holds {len(x)} signals; give at least 3")
        self._held_out = max(1, int(len(x) * self._share))
        self._splits = x.tensor_split([-2 * self._held_out, -self._held_out])

    def _signals(self, split: int, rows: range, seed: int) -> Tensor:
        x = self._splits[split]
        if split != _TRAIN:
            return x[rows.start : rows.stop]
        chosen = np.random.default_rng(seed).choice(len(x), len(rows), replace=len(x) < len(rows))
        return x[torch.from_numpy(chosen)]
