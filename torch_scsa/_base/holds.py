"""Asking whether something is true of a tensor, without making the host wait for a GPU."""

import torch
from torch import Tensor

# Where every supported torch has a kernel for assertions.
ASSERTING = ("cpu", "cuda", "meta")


def holds(condition: Tensor, message: str) -> bool:
    """Whether `condition` is true. CUDA is taken at its word, and fails later with `message`."""
    if condition.device.type not in ASSERTING:
        return bool(condition)
    try:
        torch._assert_async(condition, message)
    except RuntimeError:
        return False
    return True
