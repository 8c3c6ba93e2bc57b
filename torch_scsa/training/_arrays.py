"""Samples for an autoencoder, read from a file a batch at a time."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from torch_scsa._base.checks import check_count
from torch_scsa._files import MARKS, Array, NpyFile, dense, open_table, unlabelled
from torch_scsa.training._autoencoding import Autoencoding
from torch_scsa.training._data import _TEST, _TRAIN, _announce, _Signals
from torch_scsa.training._files import suggesting_flags, working


class _Vectors:
    """The vectors along the last axis of a file's array. Those of a `.npy` stay on the disk."""

    def __init__(self, path: str, decimal: str | None = None, labels: str | None = None) -> None:
        table = open_table(path, decimal)
        if not isinstance(table.values, NpyFile):
            table = unlabelled(table, labels)
        self.path, self.notes = path, table.notes
        self._values = table.values if isinstance(table.values, NpyFile) else dense(table)
        shape, dtype = self._values.shape, self._values.dtype
        if len(shape) < 2 or 0 in shape or dtype.kind == "c":
            raise ValueError(f"{path} is {dtype} of shape {shape}; save real samples as rows")
        self.count: int = math.prod(shape[:-1])
        self.width: int = shape[-1]

    def read(self, numbers: Array) -> Tensor:
        if isinstance(self._values, NpyFile):
            rows = self._values.vectors(numbers)
        else:
            rows = self._values[np.unravel_index(numbers, self._values.shape[:-1])]
        if len(bad := numbers[~np.isfinite(rows).all(1)]):
            raise ValueError(f"{self.path} holds NaN or inf in row {bad[0]}; remove or repair it")
        return working(rows)


class ArrayData(_Signals):
    """Samples from a file of any size, for `Autoencoding`. Each step reads random rows of it.

    Args:
        path: A `.npy` file of shape `(..., d_in)`, of which only a batch is in memory at a time.
            The other formats of `torch-scsa solve` are read whole.
        test_size: The number of rows at the end of the file to test on, but at most a tenth of it.
            As many rows before them are for validation.
        batch_size: Samples for each step and process.
        steps_per_epoch: Steps from one validation and checkpoint to the next.
        seed: Fixes the choice of rows.

    Example:
        >>> len(ArrayData("activations.npy", steps_per_epoch=50).train_dataloader())
        50
    """

    def __init__(
        self,
        path: str,
        *,
        test_size: int = 4096,
        batch_size: int = 256,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        if batch_size < 2:
            raise ValueError("batch_size is 1; pass at least 2, so that a batch has a spread")
        self._path, self._test_size = path, check_count(test_size, "test_size")
        self._vectors: _Vectors | None = None

    def _open(self) -> _Vectors:
        self._vectors = self._vectors or _Vectors(self._path)
        return self._vectors

    def setup(self, stage: str) -> None:
        model, vectors = self._run.lightning_module, self._open()
        if not isinstance(model, Autoencoding):
            raise ValueError("ArrayData is for a SparseAutoencoder; for this layer use FileData")
        if vectors.width != model.layer.d_in:
            raise ValueError(
                f"the rows of {self._path} have {vectors.width} entries, and the layer takes "
                f"{model.layer.d_in}; save the samples as rows"
            )
        _announce(self._run, self._path, vectors.notes)
        self._held_out = self._rows_to_test(vectors.count)

    def _rows_to_test(self, count: int) -> int:
        if count < 20:
            raise ValueError(f"{self._path} holds {count} samples; give at least 20")
        return min(self._test_size, count // 10)

    def _signals(self, split: int, rows: range, seed: int) -> Tensor:
        vectors = self._open()
        first = vectors.count - self._held_out * (1 if split == _TEST else 2)
        if split == _TRAIN:
            numbers = np.random.default_rng(seed).integers(first, size=len(rows))
        else:
            numbers = first + np.arange(rows.start, rows.stop)
        return vectors.read(numbers).to(self._run.lightning_module.dtype)

    def _batch(self, split: int, rows: range) -> Tensor:
        x: Tensor = super()._batch(split, rows)["x"]
        return x


class _Rows(ArrayData):
    """All rows of a file, for `predict`."""

    def __init__(self, flags: Any) -> None:
        super().__init__(flags.measurements)
        self._batch_size = check_count(flags.batch_size, "batch_size")
        with suggesting_flags():
            self._vectors = _Vectors(self._path, MARKS.get(flags.decimal), flags.labels_in)

    def _rows_to_test(self, count: int) -> int:
        return count
