"""How these files were written. Every later release must open them, so never write them again."""

from pathlib import Path

import torch
from lightning.pytorch import Trainer

import torch_scsa as ts
from torch_scsa import operators as ops
from torch_scsa.training import Recovery, SyntheticData

FOLDER = Path(__file__).parent

if __name__ == "__main__":
    torch.manual_seed(0)
    blur = ops.Convolution(torch.tensor([1.0, 0.3]), 32)
    A = ops.Mask(torch.rand(32) < 0.7) @ blur @ ops.Wavelet(32, "haar") @ ops.DCT(32)
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    model = Recovery(A, "SCSAFIT", {"stages": 2, "iters": 2, "learn": ["lam"], "noise_std": 0.01})
    trainer.fit(model, SyntheticData(sparsity=2, noise_std=0.01, steps_per_epoch=3, test_size=4))
    trainer.save_checkpoint(FOLDER / "operator.ckpt", weights_only=True)
    b = A(ts.problems.make_signals(3, 32, 2))
    matrix, rows, _ = ts.problems.make_problem(16, 24, 2, batch=3, noise_std=0.01)
    fixed = ts.SCSA(matrix, lam=0.05, sigma_min=0.5, iters=100)
    stored = {
        "checkpoint": {"b": b, "x": model(b).detach()},
        "fixed": {"layer": fixed, "b": rows, "x": fixed(rows)},
    }
    torch.save(stored, FOLDER / "layers.pt")
