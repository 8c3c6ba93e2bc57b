"""How `stored.pt` was written. Every later release must open it, so never write it again."""

from pathlib import Path

import torch

from tests.autoencoder.features import features, fresh, train

PATH = Path(__file__).with_suffix(".pt")
SIZES = (8, 20, 2)

if __name__ == "__main__":
    x = features()[2][:, :8].double()
    layer = train(fresh(*SIZES).double(), x, 60).eval().calibrate(x, iters=12)
    layer.zero_grad()
    codes = layer.encode(x[:16]).detach()
    torch.save(
        {"layer": layer, "state": layer.state_dict(), "x": x[:16].clone(), "codes": codes}, PATH
    )
