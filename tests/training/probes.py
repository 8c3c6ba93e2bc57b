"""Callbacks that the tests name on the command line of another process."""

import os
import signal

import torch
from lightning.pytorch import Callback


class Record(Callback):
    """Saves what this rank trained on and ended with."""

    def on_fit_start(self, trainer, model):
        self.signals = []

    def on_train_batch_start(self, trainer, model, batch, index):
        self.signals.append(batch["x"])

    def on_train_end(self, trainer, model):
        record = {
            "signals": torch.cat(self.signals),
            "state": model.layer.state_dict(),
        }
        torch.save(record, f"rank_{trainer.global_rank}.pt")


class _Fatal:
    def __reduce__(self):
        os.kill(os.getpid(), signal.SIGKILL)


class DieWhileSaving(Callback):
    """Kills the process while the third epoch's checkpoint is being written."""

    def on_save_checkpoint(self, trainer, model, checkpoint):
        if trainer.current_epoch == 2:
            checkpoint["fatal"] = _Fatal()


class Terminate(Callback):
    """Sends this process SIGTERM at the first batch."""

    def on_train_batch_start(self, *_):
        os.kill(os.getpid(), signal.SIGTERM)

    on_predict_batch_start = on_train_batch_start


class State(Callback):
    """Saves each process's layer at the end."""

    def on_train_end(self, trainer, module):
        torch.save(module.layer.state_dict(), f"state_{trainer.global_rank}.pt")
