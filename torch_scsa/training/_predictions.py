"""The files that `predict` writes."""

import sys
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from torch_scsa._base.tensors import working_dtype
from torch_scsa._command import describe_failures, records, summary, unrolled_records, write_table
from torch_scsa._files import (
    DELIMITERS,
    FORMATS,
    Array,
    atomic_write,
    check_fits,
    check_new,
    write_samples,
)
from torch_scsa.training._measurements import _Measurements
from torch_scsa.training._module import LayerModule
from torch_scsa.training._ranks import gather


def _as_columns(trainer: Trainer) -> bool:
    data = getattr(trainer, "datamodule", None)
    return isinstance(data, _Measurements) and data.as_columns


class PredictionFile(Callback):
    """Writes the predictions of all processes to one file, in the order of the samples."""

    def __init__(self, path: Path) -> None:
        check_new(path, "remove it, or give another --output")
        self._path = path
        self._batches: list[tuple[Tensor, Array]] = []
        self.failed = False

    def on_predict_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        *_: Any,
        **__: Any,
    ) -> None:
        if self._path.suffix.lower() in DELIMITERS or _as_columns(trainer):
            # A table holds an image flattened by rows, as `solve` writes it.
            outputs = outputs.flatten(1)
        if not self._batches:
            check_fits(self._path, tuple(outputs.shape), outputs.element_size())
        solution = cast(LayerModule, pl_module)._solution
        if solution is None:
            b = batch.get("b") if isinstance(batch, dict) else batch
            table = unrolled_records(outputs.flatten(1), b if isinstance(b, Tensor) else None)
        else:
            table = records(solution, outputs.flatten(1))
        self._batches.append((outputs.to("cpu", working_dtype(outputs.dtype)), table))

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        parts, tables = zip(*gather(trainer, self._batches), strict=True)
        if not trainer.is_global_zero:
            return
        x, path = torch.cat(parts).numpy(), self._path
        as_columns = _as_columns(trainer)
        with atomic_write(path, replace=False) as file:
            write_samples(file, path.suffix, [x], x.shape, as_columns)
        how = ", with samples as columns like the measurements" * as_columns
        how += ", in the .npy format" * (path.suffix.lower() not in FORMATS)
        print(f"Wrote {path}, of shape {x.T.shape if as_columns else x.shape}{how}")
        table = np.concatenate(tables)
        if cast(LayerModule, pl_module)._solution is not None:
            print(summary(table))
        self._report(table)

    def _report(self, table: Array) -> None:
        if failures := describe_failures(table):
            self.failed = True
            path = self._path.with_name(f"{self._path.name}.status.csv")
            print(f"{failures}. {path} has the status of each", file=sys.stderr)
            with atomic_write(path) as file:
                write_table(file, table, ",")
