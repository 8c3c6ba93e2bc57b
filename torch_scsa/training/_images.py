"""The data module for `SCSAConvNet`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.checks import check_count
from torch_scsa.training._data import _TRAIN, _Signals
from torch_scsa.training._operators import BLOCK, TASKS, log_uniform
from torch_scsa.training._photographs import photographs, random_crop, read_folder

# The share of batches whose noise level the network is told, so that it learns to do without too.
_TOLD = 0.5


class ImageData(_Signals):
    """Random crops `(batch_size, crop, crop)`, each batch under a new operator and noise level.

    Args:
        images: A folder of images, or of 2-D `.npy` arrays. Each is scaled to a peak of 1. The
            default is the photographs on which the shipped weights were trained.
        tasks: How often to draw each of `"blocks"` (compressed sensing), `"fourier"`, `"coils"`
            (complex MRI), `"inpainting"`, `"blur"` and `"denoising"`. The default is all alike.
        noise_range: The lowest and the highest standard deviation of the noise. A share of each
            task's batches has none.
        crop: The side of a crop, a multiple of 32.
        test_share: The share of the images, last by name, that is held out.
        test_size: The number of crops of those to test on, and of others to validate on.
        batch_size: Crops for each step and process.
        steps_per_epoch: Steps from one validation and checkpoint to the next.
        seed: Fixes the crops, the operators and the noise.

    Example:
        >>> len(ImageData("my_images", tasks={"inpainting": 2, "blur": 1}).train_dataloader())
        100
    """

    def __init__(
        self,
        images: str | None = None,
        *,
        tasks: dict[str, float] | None = None,
        noise_range: tuple[float, float] = (0.003, 0.15),
        crop: int = 64,
        test_share: float = 0.1,
        test_size: int = 128,
        batch_size: int = 4,
        steps_per_epoch: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, steps_per_epoch, seed)
        self._tasks = dict.fromkeys(TASKS, 1.0) if tasks is None else dict(tasks)
        if unknown := [name for name in self._tasks if name not in TASKS]:
            raise ValueError(f"unknown task {unknown[0]!r}; choose from {', '.join(TASKS)}")
        if not 0 < sum(self._tasks.values()) < math.inf or min(self._tasks.values()) < 0:
            raise ValueError(f"tasks is {tasks}; pass finite weights ≥ 0, not all of them 0")
        if not 0 < noise_range[0] <= noise_range[1] < math.inf:
            raise ValueError(f"noise_range is {noise_range}; pass (low, high) with 0 < low ≤ high")
        if check_count(crop, "crop") % BLOCK:
            raise ValueError(f"crop is {crop}; pass a multiple of {BLOCK}")
        if not 0 < test_share < 1:
            raise ValueError(f"test_share is {test_share}; pass a share above 0 and below 1")
        self._folder, self._range, self._crop, self._share = images, noise_range, crop, test_share
        self._held_out = check_count(test_size, "test_size")

    def setup(self, stage: str) -> None:
        if self._model.layer.A is not None:
            raise ValueError("ImageData draws its own operators; use layer SCSAConvNet, with no A")
        found = photographs() if self._folder is None else read_folder(self._folder)
        if len(found) < 2:
            raise ValueError(f"{self._folder} holds {len(found)} images; give at least 2")
        for name, image in found.items():
            if min(image.shape[-2:]) < self._crop:
                raise ValueError(
                    f"{name} is {image.shape[-2]}×{image.shape[-1]}, smaller than the crop of "
                    f"{self._crop}; remove it, or lower crop"
                )
        images, held = list(found.values()), max(1, int(len(found) * self._share))
        self._seen, self._unseen = images[:-held], images[-held:]

    def _signals(self, split: int, rows: range, seed: int) -> Tensor:
        rng, images = np.random.default_rng(seed), self._seen if split == _TRAIN else self._unseen
        crops = [random_crop(images, self._crop, rng) for _ in rows]
        return torch.stack(crops) if crops else torch.empty(0, self._crop, self._crop)

    def _batch(self, split: int, rows: range) -> dict[str, Any]:
        """The arguments of `SCSAConvNet.forward`, and x."""
        batch = super()._batch(split, rows)
        x, rng = batch["x"], np.random.default_rng([batch["seed"], 1])
        weights = np.array(list(self._tasks.values()))
        task = list(self._tasks)[rng.choice(len(weights), p=weights / weights.sum())]
        draw, noisy = TASKS[task]
        A = draw(self._crop, rng)
        if A.dtype is not None and A.dtype.is_complex:
            # An MR image has a smooth phase.
            ramp = torch.linspace(-1, 1, self._crop)
            down, across, twist, offset = rng.standard_normal(4).tolist()
            x = x * (1j * ((down + twist * ramp) * ramp[:, None] + across * ramp + offset)).exp()
        low, high = self._range
        # Plain denoising is of interest at high levels, and the other tasks at low ones.
        levels = [log_uniform(rng, low, high) for _ in range(2)]
        level = (max if task == "denoising" else min)(levels) * (rng.random() < noisy)
        clean, generator = A(x), torch.Generator().manual_seed(batch["seed"])
        b = clean + level * torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
        return {"x": x, "b": b, "A": A, "noise_std": level if rng.random() < _TOLD else None}
