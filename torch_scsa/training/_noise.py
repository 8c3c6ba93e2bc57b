"""The noise of a data module: Gaussian, or that of counting photons."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.checks import check_setting
from torch_scsa.operators import Operator
from torch_scsa.problems import measure

# A mean may be below 0 by this share of the largest, as the rounding of an FFT leaves it.
_ROUNDING = 1e-4


def noise_of(
    noise_std: float, snr_db: float | None, photons: float | None, background: float
) -> dict[str, Any]:
    """The checked keywords of `measured` that every batch carries."""
    check_setting(noise_std, "noise_std")
    check_setting(background, "background")
    if snr_db is not None and (noise_std or not math.isfinite(snr_db)):
        raise ValueError(
            f"noise_std is {noise_std} and snr_db is {snr_db}; give one finite level of noise"
        )
    if photons is None:
        if background:
            raise ValueError(f"background is {background}, but is for counts; give photons too")
        return {"noise_std": noise_std, "snr_db": snr_db}
    if not 0 < photons < math.inf:
        raise ValueError(f"photons is {photons}; pass a finite number above 0")
    if noise_std or snr_db is not None:
        raise ValueError(
            "counts have their own noise; with photons, leave out noise_std and snr_db"
        )
    return {"background": background}


def measured(
    A: Tensor | Operator, x: Tensor, seed: int = 0, background: float | None = None, **noise: Any
) -> Tensor:
    """`problems.measure`; or with a `background`, counts whose mean is Ax plus that."""
    clean_or_noisy = measure(A, x, seed=seed, **noise)
    if background is None:
        return clean_or_noisy
    mean = clean_or_noisy.detach().cpu() + background
    if mean.is_complex() or mean.min() < -_ROUNDING * mean.max():
        raise ValueError(
            "photons needs Ax + background to be real and never negative; give an A with no "
            "negative entry, such as {n: 256, m: 256, kind: blur}"
        )
    # NumPy draws them, so that a seed gives the same counts on every device.
    counts = np.random.default_rng(seed).poisson(mean.relu().double().numpy())
    return torch.from_numpy(counts).to(mean.dtype).to(x.device)
