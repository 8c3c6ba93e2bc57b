"""Asking whether something is true of a tensor, without making the host wait for a GPU."""

from torch import Tensor

from torch_scsa._base.private import assert_async

# Where every supported torch has a kernel for assertions.
ASSERTING = ("cpu", "cuda", "meta")


def holds(condition: Tensor, message: str) -> bool:
    """Whether `condition` is true. CUDA is taken at its word, and fails later with `message`."""
    if condition.device.type not in ASSERTING:
        return bool(condition)
    try:
        assert_async(condition, message)
    except RuntimeError:
        return False
    return True
