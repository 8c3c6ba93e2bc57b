"""How these files were written. Every later release must open them, so never write them again."""

from pathlib import Path

import torch
from lightning.pytorch import Trainer

import torch_scsa as ts
from torch_scsa.training import Recovery, SyntheticData

FOLDER = Path(__file__).parent

if __name__ == "__main__":
    A = ts.problems.make_matrix(12, 12, "blur")
    loss = ts.losses.Poisson("identity", torch.nn.Parameter(torch.tensor(1.0)))
    known = {"loss": loss, "bounds": (0, torch.full((12,), 25.0)), "total": 40}
    model = Recovery(A, "SCSAFIT", {"stages": 2, "iters": 2, "learn": ["lam"], **known})
    data = SyntheticData(sparsity=2, photons=20, background=1, steps_per_epoch=3, test_size=4)
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(model, data)
    trainer.save_checkpoint(FOLDER / "photons.ckpt", weights_only=True)
    b = (20 * ts.problems.make_signals(3, 12, 2).abs() @ A.T + 1).round()
    clipped = ts.SCSAFIT(A, stages=2, iters=2, loss=ts.losses.Clipped(high=b.max()))
    layers = {"photons": model.layer, "clipped": clipped}
    stored = {name: {"layer": net, "b": b, "x": net(b).detach()} for name, net in layers.items()}
    torch.save(stored, FOLDER / "layers.pt")
