"""Refusing the third derivative of an expansion that is exact only to the second."""

from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.modes import primals


def remainder(x: Tensor, refusal: str, order: int = 2) -> Tensor:
    """Zero, with so many derivatives in x of zero. The next raises the `refusal`."""
    if order < 0:
        raise NotImplementedError(refusal)
    zero: Tensor = _Remainder.apply(x, refusal, order)  # type: ignore[no-untyped-call]
    return zero


class _Remainder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, refusal: str, order: int) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.refusal, ctx.order = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return grad * remainder(ctx.saved_tensors[0], ctx.refusal, ctx.order - 1), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        with primals(ctx) as (x,):
            return tangent * remainder(x, ctx.refusal, ctx.order - 1)
