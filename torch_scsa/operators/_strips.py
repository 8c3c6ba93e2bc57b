"""Windowed transforms a strip at a time, so that their coefficients are never held whole."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.tensors import is_traced

# The coefficients of one strip. A CPU is quickest while they stay in its cache, and an accelerator
# when it is given as much as memory comfortably holds.
_ON_CPU, _ON_DEVICE = 2**18, 2**25
# glibc hands freed memory back to the system, and faults it in again for the next strip, unless it
# has once freed a larger block. Freeing this many untouched bytes makes a strip three times faster.
_HEAP = 30 * 2**20


def keep_heap(device: torch.device) -> None:
    """Call this before a loop that makes and frees large tensors."""
    if device.type == "cpu" and not is_traced():
        torch.empty(_HEAP, dtype=torch.uint8, device=device)


def strips(rows: int, per_row: int, least: int, device: torch.device) -> list[range]:
    """Even parts of `rows` rows of windows. `least` rows outweigh what two strips both compute."""
    if isinstance(per_row, torch.SymInt):
        # An exported graph serves any batch, so the number of strips cannot follow its size.
        return [range(rows)]
    keep_heap(device)
    most = max((_ON_CPU if device.type == "cpu" else _ON_DEVICE) // max(per_row, 1), least)
    step = -(-rows // -(-rows // most))
    return [range(first, min(first + step, rows)) for first in range(0, rows, step)]


def overlap_add(
    synthesise: Callable[[range], Tensor], parts: list[range], like: Tensor, axis: int
) -> Tensor:
    """The sum, shaped as `like`, of the strips' results. Each starts at its strip's first row."""
    total = synthesise(parts[0])
    if len(parts) == 1:
        return total
    # Under `vmap` the results may be batched where `like` is not, so the sum grows from the first.
    later_axes = total.ndim - 1 - axis % total.ndim
    total = pad(total, (0, 0) * later_axes + (0, like.shape[axis] - total.shape[axis]))
    for part in parts[1:]:
        piece = synthesise(part)
        total.narrow(axis, part.start, piece.shape[axis]).add_(piece)
    return total
