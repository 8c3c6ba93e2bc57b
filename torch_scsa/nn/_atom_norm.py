"""‖D‖² of a dictionary that is being learned: cheap, differentiable, and with no read on the host.

It is estimated afresh in every call, so there is no state to go stale.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_scsa._base.rows import norm
from torch_scsa.operators._norms import hashed

# One start may be almost orthogonal to the top singular vector, but hardly all of these.
_PROBES = 4
# Frequencies for each tap of a filter, along each axis. The peak response between two of them is
# then within a few percent of theirs.
_OVERSAMPLING = 4


def _power_iteration(
    gram: Callable[[Tensor], Tensor], rows: int, size: int, like: Tensor
) -> Tensor:
    """The largest eigenvalue, from below, of `gram` on `(rows, size)`."""
    v = hashed(rows * size, like.dtype, like.device).reshape(rows, size)
    # The top eigenvector starts with a share of 1/size, and gains by a factor in each step.
    for _ in range(math.ceil(math.log(size)) + 1):
        v = gram(v / norm(v).clamp(min=torch.finfo(v.dtype).eps))
    return norm(v).amax((0, 1))


def matrix_squared_norm(atoms: Tensor) -> Tensor:
    """For atoms `(m, n)`."""
    return _power_iteration(lambda v: v @ atoms.mT @ atoms, _PROBES, atoms.shape[1], atoms)


def _waves(taps: tuple[int, int], stride: tuple[int, int], like: Tensor) -> Tensor:
    """What a filter's taps see of a wave on each of the stride's interleaved grids.

    The result is `(frequencies, 2·taps, 2·grids)`, with complex numbers as 2×2 real blocks, which
    every compiler and device can multiply.
    """
    turns, grids = [], []
    for axis in range(2):
        tap = torch.arange(taps[axis], device=like.device)
        count = max(_OVERSAMPLING * ((taps[axis] - 1) // stride[axis]), 1)
        # Real filters respond alike to a frequency and to its negative.
        frequency = torch.arange(count // 2 + 1 if axis else count, device=like.device)
        turns.append((frequency[:, None] * (tap // stride[axis])).to(like.dtype) / count)
        grids.append((tap[:, None] % stride[axis] == tap[: stride[axis]]).to(like.dtype))
    angle = 2 * math.pi * (turns[0][:, None, :, None] + turns[1][None, :, None, :])
    angle = angle.reshape(-1, taps[0] * taps[1], 1)
    grid = (grids[0][:, None, :, None] * grids[1][None, :, None, :]).flatten(0, 1).flatten(1)
    cos, sin = angle.cos() * grid, angle.sin() * grid
    return torch.cat([torch.cat([cos, -sin], 2), torch.cat([sin, cos], 2)], 1)


def convolution_squared_norm(filters: Tensor, stride: tuple[int, int]) -> Tensor:
    """For filters `(m, channels, h, w)` on an endless image, of which any image is a part.

    That operator acts on each frequency alone, so all are iterated at once, as rows.
    """
    _, channels, height, width = filters.shape
    waves = _waves((height, width), stride, filters)
    atoms = filters.movedim(1, -1).flatten(1)
    count = waves.shape[0]

    def gram(v: Tensor) -> Tensor:
        patches = (waves @ v.reshape(count, -1, channels)).reshape(2 * count, -1)
        return (waves.mT @ (patches @ atoms.mT @ atoms).reshape(count, -1, channels)).flatten(1)

    if height <= stride[0] and width <= stride[1]:
        # Patches do not overlap.
        return matrix_squared_norm(atoms)
    return _power_iteration(gram, count, waves.shape[2] * channels, filters)
