"""How c693781 wrote `double.pt`: in float64, the outputs of two layers that magnify rounding."""

from pathlib import Path

import torch

FOLDER = Path(__file__).parent


def in_double(layer, b):
    return layer.double()(b.to(torch.promote_types(b.dtype, torch.float64))).detach()


if __name__ == "__main__":
    layers, stored = (
        torch.load(FOLDER / f, weights_only=False) for f in ("layers.pt", "tensors.pt")
    )
    names = ("SCSANet_coils", "SCSA_frame")
    torch.save({k: in_double(layers[k], stored[k]["b"]) for k in names}, FOLDER / "double.pt")
