"""The threshold at a fixed θ/σ, as the share of a value that it removes.

That share depends on |v|/θ alone, and serves real and complex values alike. Its derivative takes
no second exponential, which matters where every pixel has dozens of coefficients.
"""

from typing import Any

import torch
from torch import Tensor

from torch_scsa.threshold._penalty import EXPONENTIAL, Penalty


def removed_share(size: Tensor, ratio: float, penalty: Penalty = EXPONENTIAL) -> Tensor:
    """1 − threshold(v, θ, θ/ratio)/v, for size = |v|/θ ≥ 0 and a continuous threshold."""
    if not torch.is_grad_enabled():
        return _Share.forward(size, ratio, penalty)
    share: Tensor = _Share.apply(size, ratio, penalty)  # type: ignore[no-untyped-call]
    return share


def share_slope(size: Tensor, share: Tensor, ratio: float, penalty: Penalty) -> Tensor:
    """The derivative of `removed_share` in `size`, given its value."""
    above = size.clamp(min=1)
    pull = share * above
    # For the exponential, −f'' is f', which the pull holds already.
    exponential = isinstance(penalty, type(EXPONENTIAL))
    bend = ratio * (pull if exponential else penalty.bend(ratio * (above - pull)))
    return (bend / (bend - 1) - share) * ((above - 1).sign() / above)


class _Share(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(size: Tensor, ratio: float, penalty: Penalty) -> Tensor:
        above, one = size.clamp(min=1), size.new_ones(())
        return penalty.pull(above, one, one / ratio, precise=False).div_(above)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        size, ctx.ratio, ctx.penalty = inputs
        ctx.save_for_backward(size, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        size, share = ctx.saved_tensors
        return grad * share_slope(size, share, ctx.ratio, ctx.penalty), None, None
