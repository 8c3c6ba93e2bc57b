"""What the LightningModules share: Adam, and checkpoints that resume exactly."""

import math
from typing import Any

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

from torch_scsa._base.checks import check_setting
from torch_scsa._base.tensors import working_dtype
from torch_scsa._checkpoint import FORMAT, KEY, recipe
from torch_scsa.engine._solution import Solution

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

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = {"format": FORMAT, **self._recipe}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = recipe(checkpoint)
        A = saved.pop("A")
        remedy = "use the config that it was trained with, or start a new run"
        for name, value in saved.items():
            if _plain(value) != _plain(self._recipe[name]):
                raise ValueError(
                    f"the checkpoint has {name} {value}, not {self._recipe[name]}; {remedy}"
                )
        if A is not None and not _is_same(A, self.layer.A, self._learn_A):
            raise ValueError(f"the checkpoint holds another A, of shape {tuple(A.shape)}; {remedy}")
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


def _is_same(saved: Tensor, given: Tensor, learned: bool = False) -> bool:
    """Whether a checkpoint's A is the given one or, if it was `learned`, may have come from it."""
    # A seeded matrix may differ in its last digits from one machine to the next, and a run in
    # half precision saves a rounded one.
    tolerance = max(1e-4, torch.finfo(saved.dtype).eps)
    saved, given = (A.detach().cpu().to(working_dtype(A.dtype)) for A in (saved, given))
    if saved.shape != given.shape:
        return False
    return learned or bool((saved - given).norm() <= tolerance * saved.norm())


def _plain(value: Any) -> Any:
    """`value` in a form that `==` can compare."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, Tensor):
        return value.tolist()
    return list(value) if isinstance(value, tuple) else value
