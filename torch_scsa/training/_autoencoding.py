"""The LightningModule for a sparse autoencoder."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.tensors import working_dtype
from torch_scsa._checkpoint import AUTOENCODER, entry_of
from torch_scsa.nn import SparseAutoencoder
from torch_scsa.nn._upkeep import is_dead
from torch_scsa.training._module import LayerModule
from torch_scsa.training._ranks import gather


class _Sums(NamedTuple):
    """Over samples: 1, the squared error, x and ‖x‖² about the bias, and each atom's uses."""

    samples: Tensor
    error: Tensor
    first: Tensor
    second: Tensor
    uses: Tensor

    def figures(self) -> dict[str, Tensor]:
        variance = self.second - self.first.square().sum() / self.samples
        return {"unexplained": self.error / variance, "count": self.uses.sum() / self.samples}


def _total(parts: list[_Sums]) -> _Sums:
    return _Sums(*(torch.stack(field).sum(0) for field in zip(*parts, strict=True)))


class Autoencoding(LayerModule):
    """Trains a `SparseAutoencoder` by Adam on the mean squared error.

    A batch is x `(..., d_in)`, or a tuple that starts with it, as from `ArrayData` or a
    `TensorDataset`. It logs the share of variance `unexplained`, the mean `count` of active atoms
    and the share of atoms that are `dead`, each after `train_`, `val_` or `test_`. In the last two
    an atom is dead if no sample of the set uses it. `predict` gives the codes.

    Args:
        d_in: As for `SparseAutoencoder`.
        n_atoms: As for `SparseAutoencoder`.
        k: As for `SparseAutoencoder`.
        iters: As for `SparseAutoencoder`.
        nonneg: As for `SparseAutoencoder`.
        lr: The learning rate.
        anneal: Raise the rate to `lr` at first, and lower it along a cosine to 0 at the last step.

    Example:
        >>> Autoencoding(16, 64, k=4)(torch.randn(3, 16)).shape
        torch.Size([3, 16])
    """

    layer: SparseAutoencoder

    def __init__(
        self,
        d_in: int,
        n_atoms: int,
        k: float,
        *,
        iters: int = 8,
        nonneg: bool = True,
        lr: float = 0.003,
        anneal: bool = False,
    ) -> None:
        layer = SparseAutoencoder(d_in, n_atoms, k, iters=iters, nonneg=nonneg)
        names = ("d_in", "n_atoms", "k", "iters", "nonneg")
        super().__init__(layer, {name: getattr(layer, name) for name in names}, False, lr, anneal)
        self._sums: list[_Sums] = []

    @classmethod
    def _arguments(cls, checkpoint: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
        entry = entry_of(checkpoint)
        if entry["layer"] != AUTOENCODER:
            raise ValueError(f"the checkpoint holds a {entry['layer']}; open it with Recovery")
        return dict(entry["settings"])

    def forward(self, x: Tensor) -> Tensor:
        """The reconstruction, `(..., d_in)`."""
        return self.layer.decode(self.layer.encode(x))

    def _reconstruct(self, batch: Any) -> tuple[Tensor, _Sums]:
        """The mean squared error, and the sums for the log."""
        x = batch if isinstance(batch, Tensor) else batch[0]
        x = x.to(working_dtype(x.dtype))
        codes = self.layer.encode(x)
        errors = (self.layer.decode(codes) - x).square()
        with torch.no_grad():
            centred = (x - self.layer.bias).reshape(-1, x.shape[-1])
            samples, uses = x.new_full((), len(centred)), (codes != 0).view(-1, codes.shape[-1])
            sums = _Sums(samples, errors.sum(), centred.sum(0), centred.square().sum(), uses.sum(0))
        return errors.mean(), sums

    def training_step(self, batch: Any) -> Tensor:
        loss, sums = self._reconstruct(batch)
        dead = is_dead(self.layer.usage, self.layer.k / self.layer.n_atoms).float().mean()
        figures = {**sums.figures(), "dead": dead}
        self.log_dict({f"train_{k}": v for k, v in figures.items()}, prog_bar=True, batch_size=1)
        return loss

    def validation_step(self, batch: Any) -> None:
        sums = _Sums(*(field.cpu().double() for field in self._reconstruct(batch)[1]))
        self._sums = [_total([*self._sums, sums])]

    def test_step(self, batch: Any) -> None:
        self.validation_step(batch)

    def predict_step(self, batch: Any) -> Tensor:
        return self.layer.encode(batch if isinstance(batch, Tensor) else batch[0])

    def _report(self, stage: str) -> None:
        sums, self._sums = _total(gather(self.trainer, self._sums)), []
        figures = {**sums.figures(), "dead": (sums.uses == 0).double().mean()}
        self.log_dict({f"{stage}_{k}": float(v) for k, v in figures.items()}, sync_dist=True)

    def on_validation_epoch_end(self) -> None:
        self._report("val")

    def on_test_epoch_end(self) -> None:
        self._report("test")
