"""Reading a folder of images, or the photographs behind the shipped weights, and cropping them."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_scsa._base.tensors import as_tensor
from torch_scsa.training._files import read_array

# docs/layer-reference.md credits these. The last one is held out.
_SCIKIT_IMAGE = (
    *("astronaut", "brick", "chelsea", "coffee", "coins", "grass", "gravel"),
    *("immunohistochemistry", "rocket", "text", "camera"),
)
# The most that a crop is reduced by. Reducing varies the size of the features, and averages out
# a photograph's own noise and compression.
_SMALLEST = 1 / 3
# The share of crops that show an object before a black ground, as a scan does, or before another.
_ON_BLACK, _ON_ANOTHER = 0.12, 0.2


def _planes(pixels: Any, name: str) -> Tensor:
    """`(H, W)` or `(H, W, channels)` as `(channels, H, W)` with a peak of 1, and no alpha."""
    image = as_tensor(pixels, name)
    image = image[..., None] if image.ndim == 2 else image
    if image.ndim != 3 or image.shape[-1] > 4 or image.is_complex() or not image.isfinite().all():
        raise ValueError(
            f"{name} has shape {tuple(image.shape)} and dtype {image.dtype}; save one image of "
            "finite real values, as (height, width) or (height, width, colours)"
        )
    image = image.movedim(-1, 0)[: 3 if image.shape[-1] > 2 else 1].float()
    if image.amax() == image.amin():
        raise ValueError(f"{name} is blank; remove it")
    return image / image.abs().amax()


def photographs() -> dict[str, Tensor]:
    """The freely licensed photographs that come with PyWavelets, scikit-learn and scikit-image."""
    try:
        import pywt
        from skimage import data
        from sklearn.datasets import load_sample_image
    except ImportError as error:
        raise ValueError(
            f"the default photographs need {error.name}; give a folder of images, or run "
            'pip install ".[examples]"'
        ) from error
    found = {"ascent": pywt.data.ascent()}
    found |= {name: load_sample_image(name) for name in ("china.jpg", "flower.jpg")}
    found |= {name: getattr(data, name)() for name in _SCIKIT_IMAGE}
    return {name: _planes(pixels, name) for name, pixels in found.items()}


def read_folder(folder: str) -> dict[str, Tensor]:
    """The images and `.npy` arrays in a folder and below it, in the order of their paths."""
    from PIL import Image

    if not Path(folder).is_dir():
        raise ValueError(f"{folder} is not a folder; give one that holds images")
    readable = {
        suffix for suffix, kind in Image.registered_extensions().items() if kind in Image.OPEN
    }
    found = {}
    for path in sorted(Path(folder).rglob("[!.]*")):
        if path.suffix == ".npy":
            found[str(path)] = _planes(read_array(path), str(path))
        elif path.suffix.lower() in readable and path.is_file():
            try:
                with Image.open(path) as image:
                    # These modes hold one number a pixel, at up to 32 bits.
                    grey = image.mode in ("L", "F") or image.mode.startswith("I")
                    pixels = np.asarray(image if grey else image.convert("RGB"), np.float32)
            except OSError as error:
                raise ValueError(f"{path} is not a whole image ({error}); remove it") from error
            found[str(path)] = _planes(pixels, str(path))
    return found


def _view(image: Tensor, size: int, rng: np.random.Generator) -> Tensor:
    """A random place, scale, direction and mix of the colours."""
    room = min(image.shape[-2:])
    side = min(round(size / _SMALLEST ** rng.random()), room)
    angle = rng.uniform(0, math.pi / 2)
    cos, sin = math.cos(angle), math.sin(angle)
    outer = math.ceil(side * (cos + sin))
    # Turning blurs, unless the crop is reduced afterwards.
    turned = side > 1.5 * size and outer <= room and rng.random() < 0.5
    taken = outer if turned else side
    top, left = (rng.integers(n - taken + 1) for n in image.shape[-2:])
    mix = torch.tensor(rng.dirichlet(np.ones(len(image))), dtype=image.dtype)
    view = torch.tensordot(mix, image[:, top : top + taken, left : left + taken], 1)[None, None]
    if turned:
        matrix = torch.tensor([[[cos, -sin, 0], [sin, cos, 0]]]) * side / outer
        grid = functional.affine_grid(matrix, [1, 1, side, side], align_corners=False)
        view = functional.grid_sample(view, grid, "bicubic", "reflection", align_corners=False)
    view = functional.interpolate(view, size, mode="bicubic", antialias=True)[0, 0]
    return (view.T if rng.random() < 0.5 else view).rot90(int(rng.integers(4)))


def random_crop(images: list[Tensor], size: int, rng: np.random.Generator) -> Tensor:
    """A `(size, size)` view of one of the images, at times cut out along an ellipse."""
    crop, choice = _view(images[rng.integers(len(images))], size, rng), rng.random()
    if choice >= _ON_BLACK + _ON_ANOTHER:
        return crop
    ground = 0 * crop if choice < _ON_BLACK else _view(images[rng.integers(len(images))], size, rng)
    centre, radii = rng.uniform(0.2, 0.8, (2, 1)) * size, rng.uniform(0.3, 0.9, (2, 1)) * size
    rows, columns = torch.tensor((np.arange(size) - centre) / radii, dtype=crop.dtype)
    # The rim is about as soft as an edge in a photograph.
    depth = (1 - torch.hypot(rows[:, None], columns)) * radii.min() / rng.uniform(0.2, 0.8)
    return torch.lerp(ground, crop, depth.clamp(-20, 20).sigmoid())
