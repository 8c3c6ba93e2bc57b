"""Trading a second forward pass for the memory of the first."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch.utils.checkpoint import checkpoint

from torch_scsa._tensors import is_traced

Result = TypeVar("Result")


def recomputed(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, of which the backward pass keeps only the arguments."""
    # `torch.func` allows no hooks on saved tensors.
    if not torch.is_grad_enabled() or is_traced():
        return function(*arguments)
    result: Result = checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
    return result
