"""The threshold of a frame's coefficients, compiled."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.modes import in_forward_mode
from torch_scsa.engine._loop import Runner
from torch_scsa.objective._penalty import Penalty
from torch_scsa.steps._frame_threshold import removal


class _Coefficients(NamedTuple):
    """`(count, parts, B)` and `(B, 1)`. The compiler leaves the first axis of each open."""

    values: Tensor
    ratio: Tensor
    penalty: Penalty


def _flat_removal(_: None, c: _Coefficients) -> Tensor:
    return removal(c.values.movedim(0, -1), c.ratio, c.penalty)


def fused_removal(parts: Tensor, ratio: Tensor, penalty: Penalty) -> Tensor:
    """`removal`, compiled unless a gradient is wanted: it could not be differentiated twice.

    Real and imaginary parts are apart, so the compiler serves complex data too.
    """
    if parts.requires_grad or ratio.requires_grad or in_forward_mode():
        return removal(parts, ratio, penalty)
    with torch.no_grad():
        values = parts.reshape(*parts.shape[:2], -1).movedim(-1, 0)
        flat = _Coefficients(values, ratio.contiguous(), penalty)
        return Runner(1, fused=True).call(_flat_removal, None, flat).reshape(parts.shape)
