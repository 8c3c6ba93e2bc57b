"""The data of `predict --measurements`."""

import warnings
from typing import Any

import torch

from torch_scsa._base.checks import check_count
from torch_scsa._files import MARKS, Doubts, Samples, open_tables
from torch_scsa.training._data import _announce, _Data, _notes
from torch_scsa.training._files import describe_bad_rows, read_samples, suggesting_flags
from torch_scsa.training._ranks import Batches, deal


class _Measurements(_Data):
    """The b in a file, for `predict`. An empty cell is a missing measurement."""

    def __init__(self, flags: Any, matrix: Any) -> None:
        """`flags` are those of `predict`, and `matrix` is the A of its config."""
        super().__init__()
        self._path, self._flags, self._matrix = flags.measurements, flags, matrix
        self._batch_size, self.as_columns = check_count(flags.batch_size, "batch_size"), False

    def _samples(self) -> Samples:
        flags, path = self._flags, self._path
        # A's file may show which decimal mark is in use, but a checkpoint does not need it.
        beside = [self._matrix] if isinstance(self._matrix, str) else []
        table = open_tables([path], MARKS.get(flags.decimal), beside)[path]
        # NumPy's samples are rows by custom. MATLAB's and a spreadsheet's are as often columns.
        if_both = "rows" if path.lower().endswith(".npy") else None
        doubts, dtype = Doubts(table, flags.labels_in), self._model._signal_dtype()
        return read_samples(doubts, self._shapes, dtype, -2, flags.samples, if_both)

    def setup(self, stage: str) -> None:
        with suggesting_flags():
            samples = self._samples()
        _announce(self._run, self._path, _notes(samples))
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
