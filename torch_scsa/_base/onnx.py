"""Knowing when a formula must keep to the operations that ONNX has."""

import math
import sys

import torch
from torch import Tensor

from torch_scsa._base.private import in_fake_mode

# So many reach the rounding of `erf` in float32, up to y = 1 − 1e-6.
_NEWTON_STEPS = 6


def is_for_onnx() -> bool:
    """Whether `torch.onnx.export` is tracing this thread.

    torch's own flag is true in every thread meanwhile, and importing its module is slow.
    """
    if torch.compiler.is_dynamo_compiling() or not in_fake_mode():
        return False
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def erfinv(y: Tensor) -> Tensor:
    """`torch.erfinv` for 0 ≤ y < 1. ONNX has only `erf`, which Newton's method inverts."""
    if not is_for_onnx():
        return torch.erfinv(y)
    # erf(x)² ≤ 1 − exp(−4x²/π), so this start is below the root, from where the steps only rise.
    x = (-math.pi / 4 * ((1 - y) * (1 + y)).log()).sqrt()
    for _ in range(_NEWTON_STEPS):
        # ONNX Runtime has it in float32 only.
        x = x + (y - x.float().erf()) * x.square().exp() * (math.sqrt(math.pi) / 2)
    return x


def plus(x: Tensor, tiny: float) -> Tensor:
    """x + tiny. ONNX's optimiser takes an added number below 1e-8 for 0, but not one in front."""
    return tiny - x.neg() if is_for_onnx() else x + tiny
