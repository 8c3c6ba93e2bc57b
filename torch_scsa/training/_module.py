"""What the LightningModules share: Adam, and checkpoints that resume exactly."""

import inspect
import math
import os
from contextlib import ExitStack
from typing import Any, TypeVar

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from torch_scsa._base.checks import check_setting
from torch_scsa._checkpoint import KEY, entry_for, entry_of, read_checkpoint, restore
from torch_scsa.engine._solution import Solution
from torch_scsa.training._sameness import is_same, plain

_Self = TypeVar("_Self", bound="LayerModule")
# The share of an annealed run over which the learning rate rises, while Adam learns its scales.
_WARM_UP = 0.02


class LayerModule(LightningModule):
    """Trains `layer`, which a checkpoint can build again from its name and `settings`."""

    layer: Any

    def __init__(
        self, layer: nn.Module, settings: dict[str, Any], learn_A: bool, lr: float, anneal: bool
    ) -> None:
        super().__init__()
        check_setting(lr, "lr")
        self.layer, name = layer, type(layer).__name__
        self._recipe: dict[str, Any] = {"layer": name, "settings": settings, "learn_A": learn_A}
        self._lr, self._learn_A, self._anneal = lr, learn_A, anneal
        # That of the latest batch of `predict`, if the layer has a stopping test.
        self._solution: Solution | None = None
        # DDP would broadcast A before each step, and the layer would then factor it again.
        self._ddp_params_and_buffers_to_ignore = [name for name, _ in self.named_buffers()]

    @classmethod
    def _arguments(cls, checkpoint: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        """The constructor's arguments that describe the checkpoint's layer."""
        raise NotImplementedError

    @classmethod
    def load_from_checkpoint(
        cls: type[_Self],
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **kwargs: Any,
    ) -> _Self:
        """The module that wrote a checkpoint. Keywords such as `lr` go to its constructor.

        One that describes another layer than the checkpoint's is refused. The named arguments are
        Lightning's. The file is read as by `torch_scsa.load_checkpoint`, unless `weights_only` is
        False.
        """
        # Lightning would drop a keyword that the constructor does not take.
        inspect.signature(cls).bind_partial(**kwargs)
        source, weights_only = checkpoint_path, weights_only is not False
        with ExitStack() as stack:
            if isinstance(source, str | os.PathLike):
                source = stack.enter_context(get_filesystem(str(source)).open(str(source), "rb"))
            checkpoint = read_checkpoint(source, weights_only)
        if hparams_file is None:
            # A subclass may have saved arguments of its own under the same names.
            given = {**checkpoint.get(cls.CHECKPOINT_HYPER_PARAMS_KEY, {}), **kwargs}
            kwargs = {**cls._arguments(checkpoint, given), **_rate(checkpoint), **given}
        model = super().load_from_checkpoint(
            checkpoint_path, map_location, hparams_file, strict, weights_only, **kwargs
        )
        restore(model.layer, checkpoint, strict=False)
        return model.to(model.device)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), lr=self._lr)
        if not self._anneal:
            return optimizer
        steps = self.trainer.estimated_stepping_batches
        if not 0 < steps < math.inf:
            raise ValueError("anneal needs a last step; set trainer.max_epochs or max_steps")

        def factor(step: int) -> float:
            rise = (step + 1) / (_WARM_UP * steps + 1)
            return min(rise, (1 + math.cos(math.pi * min(step / steps, 1))) / 2)

        scheduler = LambdaLR(optimizer, factor)
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        # A batch of zeros, or one recovered exactly, has no finite NMSE and must not spoil the run.
        for parameter in self.parameters():
            if parameter.grad is not None:
                parameter.grad.nan_to_num_(0, 0, 0)

    def _entry(self) -> dict[str, Any]:
        return entry_for(getattr(self.layer, "A", None), **self._recipe)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = self._entry()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved, own = entry_of(checkpoint), self._entry()
        remedy = "use the config that it was trained with, or start a new run"
        for name in self._recipe:
            if plain(saved[name]) != plain(own[name]):
                raise ValueError(
                    f"the checkpoint has {name} {saved[name]}, not {own[name]}; {remedy}"
                )
        if not is_same(saved.get("transform"), own.get("transform"), learned=True):
            raise ValueError(f"the checkpoint holds another transform; {remedy}")
        matrix = checkpoint["state_dict"].get("layer.A")
        if "A" in saved or "A" in own:
            if not is_same(saved.get("A"), own.get("A"), self._learn_A):
                raise ValueError(f"the checkpoint holds another A; {remedy}")
        elif matrix is not None and not is_same(matrix, self.layer.A, self._learn_A):
            shape = tuple(matrix.shape)
            raise ValueError(f"the checkpoint holds another A, of shape {shape}; {remedy}")
        for state in checkpoint.get("optimizer_states", ()):
            for group in state["param_groups"]:
                # An annealed rate keeps its place on the cosine.
                full = group.get("initial_lr") if self._anneal else None
                group["lr"] = group["lr"] * (self._lr / full) if full else self._lr
                group["initial_lr"] = self._lr
        for state in checkpoint.get("lr_schedulers", ()):
            state["base_lrs"] = [self._lr]
        _reopen_epoch(checkpoint)


def _reopen_epoch(checkpoint: dict[str, Any]) -> None:
    """Lightning counts an epoch that `max_steps` or `max_time` cut short, and skips its rest."""
    loop = checkpoint.get("loops", {}).get("fit_loop")
    if loop is None or loop["epoch_loop.batch_progress"]["is_last_batch"]:
        return
    for epochs in (loop["epoch_progress"][span] for span in ("total", "current")):
        if epochs["processed"] == epochs["started"] > 0:
            epochs["processed"] = epochs["completed"] = epochs["started"] - 1


def _rate(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """`lr` and `anneal`, from the optimiser's state if that was saved."""
    if not (states := checkpoint.get("optimizer_states")):
        return {}
    group, anneal = states[0]["param_groups"][0], bool(checkpoint.get("lr_schedulers"))
    return {"lr": group.get("initial_lr", group["lr"]), "anneal": anneal}
