"""A smooth signal that fits the data, to start from.

No threshold touches the mean of a window, so the iteration itself is slow to find large features.
"""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, norm
from torch_scsa._base.tensors import real_dtype
from torch_scsa.linear._cg import cg_start, cg_step, fading
from torch_scsa.linear._levelled import Levelled
from torch_scsa.linear._maps import Map

# The widths of the Gaussian blurs, in samples. The first leaves only each channel's mean. The last
# is narrower than any window, from where the thresholds take over.
_WIDTHS = (math.inf, 16, 8, 4, 2, 1)
# Within one octave the problem is well conditioned, so a few steps solve it.
_STEPS = 3
# A direction in which S² is below this share of its mean is not fitted: that would amplify noise.
_DAMPING = 1e-3
# If a blur leaves less than this share of a direction's energy, what it leaves is mostly rounding.
_FAINT = 1e-8


def _blur(x: Tensor, shape: tuple[int, ...], ndim: int, width: float) -> Tensor:
    signal, axes = x.reshape(x.shape[0], *shape), tuple(range(-ndim, 0))
    if width == math.inf:
        return signal.mean(axes, keepdim=True).expand_as(signal).flatten(1)
    spectrum = torch.fft.fftn(signal, dim=axes)
    for axis in axes:
        # This is |fftfreq|, which ONNX lacks.
        index = torch.arange(shape[axis], dtype=real_dtype(x.dtype), device=x.device)
        frequency = index.minimum(shape[axis] - index) * (1 / shape[axis])
        # The bound keeps denormals out of the products that follow.
        response = (-2 * (math.pi * width * frequency).square()).clamp(min=-20).exp()
        spectrum = spectrum * response.reshape(-1, *[1] * (-1 - axis))
    blurred: Tensor = torch.fft.ifftn(spectrum, dim=axes).flatten(1)
    return blurred if x.is_complex() else blurred.real


def smooth_start(A: Map | Levelled, b: Tensor, shape: tuple[int, ...], ndim: int) -> Tensor:
    """x `(B, m)`, by conjugate gradients on ‖Ax − b‖² along ever less blurred directions.

    A must be of order 1. The last `ndim` axes of `shape` are blurred.
    """

    def curvature(floor: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        image = A.apply(direction)
        return image, norm(image).square() + _DAMPING * inner(direction, direction) + floor

    x, residual, divide = b.new_zeros(b.shape[0], math.prod(shape)), b, fading(inner(b, b))
    for width in _WIDTHS:
        now = cg_start(x, residual)
        for _ in range(_STEPS):
            descent = A.adjoint(now.residual)
            floored = partial(curvature, _FAINT * inner(descent, descent))
            now = cg_step(now, descent, floored, divide, _blur(descent, shape, ndim, width))
        x, residual = now.x, now.residual
    return x
