"""What the continuous threshold takes from a frame's coefficients, compiled on request."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.engine._loop import Runner
from torch_scsa.objective._penalty import Penalty
from torch_scsa.objective._removal import removed_share
from torch_scsa.operators._support import modulus


class _Coefficients(NamedTuple):
    """`(count, parts, B)` and `(B, 1)`. The compiler leaves the first axis of each open."""

    values: Tensor
    ratio: Tensor
    penalty: Penalty


def _removal(parts: Tensor, ratio: Tensor, penalty: Penalty) -> Tensor:
    return parts * removed_share(modulus(parts), ratio, penalty)


def _flat_removal(_: None, c: _Coefficients) -> Tensor:
    return _removal(c.values.movedim(0, -1), c.ratio, c.penalty)


def removal_from(parts: Tensor, ratio: Tensor, penalty: Penalty, fused: bool) -> Tensor:
    """For coefficients over θ, `(parts, B, ...)`, and θ/σ, `(B, 1)`.

    Real and imaginary parts are apart, so the compiler serves complex data too. It is not used
    where a gradient is wanted, since it could not be differentiated twice.
    """
    if not fused or parts.requires_grad or ratio.requires_grad:
        return _removal(parts, ratio.reshape(-1, *[1] * (parts.ndim - 2)), penalty)
    with torch.no_grad():
        flat = _Coefficients(
            parts.reshape(*parts.shape[:2], -1).movedim(-1, 0), ratio.contiguous(), penalty
        )
        return Runner(1, fused).call(_flat_removal, None, flat).reshape(parts.shape)
