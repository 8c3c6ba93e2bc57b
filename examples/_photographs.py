"""scikit-image's photographs in grey, for the examples that train. No test image is trained on."""

import torch
from skimage import color, data
from torch import Tensor

TRAIN = ("astronaut", "brick", "chelsea", "coins", "grass", "gravel", "rocket")
TEST = ("camera", "coffee")


def load(names: tuple[str, ...]) -> list[Tensor]:
    """At half size, which averages out their own noise and compression."""
    images = (getattr(data, name)() for name in names)
    grey = (color.rgb2gray(image) if image.ndim == 3 else image / 255 for image in images)
    return [torch.nn.functional.avg_pool2d(torch.tensor(g).float()[None], 2)[0] for g in grey]


def mosaic(atoms: Tensor, columns: int) -> Tensor:
    """`(count, h, w)` as a grid of tiles, each scaled to fill 0 to 1."""
    tiles = 0.5 + atoms / (2 * atoms.abs().amax((1, 2), keepdim=True))
    tiles = torch.nn.functional.pad(tiles, (0, 1, 0, 1), value=torch.nan)
    return tiles.unflatten(0, (-1, columns)).transpose(1, 2).flatten(2).flatten(0, 1)
