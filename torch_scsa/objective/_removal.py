"""The continuous threshold, as the share of a value that it removes.

That share depends on |v|/θ and θ/σ alone, and serves real and complex values alike. Its derivative
takes no second exponential, which matters where every pixel has dozens of coefficients.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.modes import is_differentiating, primals
from torch_scsa._base.private import where_positive
from torch_scsa._base.tensors import is_compiling
from torch_scsa.objective._penalty import EXPONENTIAL, Penalty


def removed_share(size: Tensor, ratio: Tensor, penalty: Penalty = EXPONENTIAL) -> Tensor:
    """1 − threshold(v, θ, θ/ratio)/v, for size = |v|/θ and 0 < ratio·penalty.curvature < 1."""
    if not is_differentiating():
        return _Share.forward(size, ratio, penalty)
    function = _Share if is_compiling() else _ShareWithJvp
    share: Tensor = function.apply(size, ratio, penalty)  # type: ignore[no-untyped-call]
    return share


def _partials(
    ctx: Any, saved: Sequence[Tensor], seed: Tensor, of_ratio: bool
) -> tuple[Tensor, Tensor | None]:
    """`seed` times the share's derivatives in `size` and, if asked for, in `ratio`."""
    size, ratio, share = saved
    above = size.clamp(min=1)
    # In units of θ, what is removed is f' at the result. `slope` is its derivative in `size`.
    slope = 1 - ctx.penalty.threshold_slope_at(share * above, ratio)
    seed = where_positive(seed, above - 1)
    by_ratio = seed * slope * (1 - share) / ratio if of_ratio else None
    return seed * (slope - share) / above, by_ratio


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
        ctx.save_for_forward(size, ratio, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor | None, None]:
        return *_partials(ctx, ctx.saved_tensors, grad, ctx.needs_input_grad[1]), None


class _ShareWithJvp(_Share):
    """Apart from its parent because `torch.compile` cannot trace a custom `jvp`."""

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with primals(ctx) as saved:
            by_size, by_ratio = _partials(ctx, saved, torch.ones_like(saved[2]), True)
            assert by_ratio is not None
            return by_size * tangents[0] + by_ratio * tangents[1]
