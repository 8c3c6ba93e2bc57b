"""`fused=True`: step functions through `torch.compile`."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Result = TypeVar("Result")

# Set at the first failure, so that the slow attempt and its warning happen once.
_unavailable = False


@functools.cache
def _compiled(step: Callable[..., Any]) -> Callable[..., Any]:
    from torch._inductor.config import cpp

    # Horner's rule is one long chain of operations, which fused multiply-adds cut in half.
    # Older versions of torch take a bool for this.
    fast = True if isinstance(cpp.enable_floating_point_contract_flag, bool) else "fast"
    return torch.compile(step, options={"cpp.enable_floating_point_contract_flag": fast})


def _leaves(record: Any) -> list[Any]:
    if isinstance(record, tuple):
        return [leaf for field in record for leaf in _leaves(field)]
    return [record]


def _is_opaque(leaf: Any) -> bool:
    """The compiler makes no code for complex numbers, and cannot trace every operator."""
    return isinstance(leaf, nn.Module) or (isinstance(leaf, Tensor) and leaf.is_complex())


def fused_call(step: Callable[..., Result], A: Any, *records: tuple[Any, ...]) -> Result:
    """`step(A, *records)`, compiled once for every batch size from 2 up."""
    global _unavailable
    if _unavailable or any(map(_is_opaque, _leaves(A))):
        return step(A, *records)
    for leaf in _leaves(records if A.is_shared() else (A, records)):
        if isinstance(leaf, Tensor):
            torch._dynamo.maybe_mark_dynamic(leaf, 0)
    try:
        result: Result = _compiled(step)(A, *records)
    except Exception as error:
        # An error of the step's own is raised from here, and leaves the compiler in use.
        result = step(A, *records)
        _unavailable = True
        cause = str(error).strip().partition("\n")[0]
        warnings.warn(
            f"fused=True runs eagerly because torch.compile failed ({cause}); "
            "install a C++ compiler, or Triton for a GPU",
            RuntimeWarning,
            stacklevel=2,
        )
    return result
