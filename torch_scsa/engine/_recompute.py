"""Trading a second forward pass for the memory of the first."""

from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils.checkpoint import checkpoint

from torch_scsa._base.precision import exact_products
from torch_scsa._base.private import in_func_transform
from torch_scsa._base.tensors import full_precision, is_traced

Result = TypeVar("Result")
Outputs = tuple[Tensor, ...]


def recomputed(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, of which the backward pass keeps only the arguments."""
    # `torch.func` allows no hooks on saved tensors.
    if not torch.is_grad_enabled() or in_func_transform():
        return function(*arguments)
    # A checkpoint remembers autocast for its second pass, but not TF32.
    function = function if is_traced() else exact_products()(function)
    result: Result = checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
    return result


class _Graphless(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., Outputs], *inputs: Tensor) -> Outputs:
        ctx.function = function
        ctx.save_for_backward(*inputs)
        return function(*inputs)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        needed, twice = ctx.needs_input_grad[1:], torch.is_grad_enabled()
        with torch.enable_grad(), full_precision(grads[0].device):
            # Through views, an input that was computed from another counts only once.
            inputs = [value.view_as(value) for value in ctx.saved_tensors]
            pairs = zip(ctx.function(*inputs), grads, strict=True)
            outputs, weights = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
            wanted = list(compress(inputs, needed))
            found = iter(
                torch.autograd.grad(outputs, wanted, weights, create_graph=twice, allow_unused=True)
            )
        return None, *(next(found) if need else None for need in needed)


def graphless(function: Callable[..., Outputs], *inputs: Tensor) -> Outputs:
    """`recomputed`, for a function that reads no tensor but its inputs, with no graph at first.

    The many small nodes of a graph would lie between the large tensors that are freed, and keep the
    allocator from using their memory again.
    """
    if is_traced() or any(unpack_dual(value).tangent is not None for value in inputs):
        return function(*inputs)
    outputs: Outputs = _Graphless.apply(function, *inputs)  # type: ignore[no-untyped-call]
    return outputs
