"""Norms that neither overflow nor underflow, and the seeded estimate of an operator's norm."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.modes import constant, untransformed
from torch_scsa._base.tensors import full_precision
from torch_scsa.operators._support import Map, Shape

# The estimate of ‖A‖² may fall short by this share, and is enlarged to make up for it.
_SHORTFALL = 0.05
# The chance, over starting vectors, that it falls shorter than that.
_RISK = 1e-4


def unit_of(peak: Tensor) -> Tensor:
    """A divisor that brings entries as large as `peak` to 1, so that their squares are safe."""
    return torch.where(peak > 0, peak.detach(), 1)


def root(energy: Tensor) -> Tensor:
    """The square root, with gradient 0 instead of inf at 0."""
    positive = energy > 0
    return torch.where(positive, energy, 1).sqrt() * positive


def norm(x: Tensor) -> float:
    """The Euclidean norm of all of `x`, in any units."""
    modulus = x.abs()
    unit = unit_of(modulus.amax())
    return float(unit) * math.sqrt(float((modulus / unit).square().sum()))


def probes(shape: Shape, dtype: torch.dtype, device: torch.device, seed: int = 0) -> Tensor:
    """Seeded Gaussian entries, the same on every device."""
    generator = torch.Generator("cpu").manual_seed(seed)
    # `torch.vmap` refuses to draw, though these are the same in every call.
    with untransformed():
        return torch.randn(shape, generator=generator, dtype=dtype, device="cpu").to(device)


def hashed(count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`(1, count)` numbers, uniform between −1 and 1 and never 0, that a traced graph can make."""
    bits = torch.arange(1, count + 1, device=device)
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * 0x45D9F3B & 0xFFFFFFFF
    return ((2 * bits + 1 - 2**32).to(dtype) / 2**32)[None]


@contextmanager
def measuring(device: torch.device) -> Iterator[None]:
    """No graph and no autocast, whatever the caller has switched on."""
    with constant(), full_precision(device):
        yield


def estimate_squared_norm(
    forward: Map, adjoint: Map, in_shape: Shape, dtype: torch.dtype, device: torch.device
) -> float:
    """Bound ‖A‖² by Golub–Kahan bidiagonalisation, which is Lanczos iteration on AᴴA.

    A and Aᴴ only ever see unit vectors, so ‖A‖² itself need not fit in `dtype`.
    """
    size = math.prod(in_shape)
    # After k steps a relative shortfall of ε has probability at most 1.648·√size·exp(−√ε(2k − 1)).
    steps = math.ceil((math.log(1.648 * math.sqrt(size) / _RISK) / math.sqrt(_SHORTFALL) + 1) / 2)
    lengths: list[float] = []
    with measuring(device):
        current = probes((1, *in_shape), dtype, device)
        current = current / norm(current)
        previous = current.new_zeros(())
        length = 0.0
        for step in range(2 * steps):
            image = (adjoint(current) if step % 2 else forward(current)) - length * previous
            length = norm(image)
            if not math.isfinite(length):
                raise ValueError("the operator returns NaN or inf for finite input; check its data")
            if length <= 4 * torch.finfo(dtype).eps * max(lengths, default=0.0):
                break
            lengths.append(length)
            previous, current = current, image / length
    # The largest eigenvalue of this matrix is the largest singular value of the bidiagonal one.
    largest = float(np.linalg.eigvalsh(np.diag(lengths, -1))[-1])
    return largest * largest / (1 - _SHORTFALL)
