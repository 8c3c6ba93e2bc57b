"""The continuous threshold, as the share of a value that it removes.

That share depends on |v|/θ and θ/σ alone, and serves real and complex values alike. Its derivative
takes no second exponential, which matters where every pixel has dozens of coefficients.
"""

from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.private import where_positive
from torch_scsa.objective._penalty import EXPONENTIAL, Penalty


def removed_share(size: Tensor, ratio: Tensor, penalty: Penalty = EXPONENTIAL) -> Tensor:
    """1 − threshold(v, θ, θ/ratio)/v, for size = |v|/θ and 0 < ratio·penalty.curvature < 1."""
    if not torch.is_grad_enabled():
        return _Share.forward(size, ratio, penalty)
    share: Tensor = _Share.apply(size, ratio, penalty)  # type: ignore[no-untyped-call]
    return share


class _Share(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(size: Tensor, ratio: Tensor, penalty: Penalty) -> Tensor:
        above = size.clamp(min=1)
        return penalty.shrinkage(above, size.new_ones(()), 1 / ratio, precise=False).div_(above)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        size, ratio, ctx.penalty = inputs
        ctx.save_for_backward(size, ratio, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None]:
        size, ratio, share = ctx.saved_tensors
        above = size.clamp(min=1)
        # In units of θ, what is removed is f' at the result. `slope` is its derivative in `size`.
        slope = 1 - ctx.penalty.threshold_slope_at(share * above, ratio)
        grad = where_positive(grad, above - 1)
        by_ratio = grad * slope * (1 - share) / ratio if ctx.needs_input_grad[1] else None
        return grad * (slope - share) / above, by_ratio, None
