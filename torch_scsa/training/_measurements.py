"""The data of `predict --measurements`."""

import warnings
from typing import Any

import torch

from torch_scsa._base.checks import check_count
from torch_scsa.training._data import _Data
from torch_scsa.training._files import describe_bad_rows
from torch_scsa.training._ranks import Batches, deal


class _Measurements(_Data):
    """The b in a file, for `predict`. An empty cell is a missing measurement."""

    def __init__(self, path: str, batch_size: int, layout: str | None) -> None:
        super().__init__()
        self._path, self._batch_size = path, check_count(batch_size, "batch_size")
        self._layout, self.as_columns = layout, False

    def setup(self, stage: str) -> None:
        # NumPy's samples are rows by custom. MATLAB's and a spreadsheet's are as often columns.
        if_both = "rows" if self._path.lower().endswith(".npy") else None
        samples = self._read(self._path, -2, self._layout, if_both)
        self._b, self.as_columns = samples.rows, samples.as_columns
        self._empty = None
        if samples.empty is not None:
            self._empty = torch.tensor(samples.empty.copy()).reshape(self._b.shape)
            self._b = self._b.masked_fill(self._empty, 0)
        if (problem := describe_bad_rows(self._b, self._path)) and self._run.is_global_zero:
            warnings.warn(f"{problem}; their predictions are NaN", stacklevel=1)

    def _batch(self, rows: range) -> Any:
        b = self._b[rows.start : rows.stop]
        if self._empty is None:
            return b
        return {"b": b, "row_weights": (~self._empty[rows.start : rows.stop]).to(b.real.dtype)}

    def predict_dataloader(self) -> Batches:
        return deal(self._run, len(self._b), self._batch_size, self._batch)
