"""The continuous threshold of real values, in as few passes over them as training allows.

The backward pass keeps only the output. A `relu` outside it would make a compiled graph store a
mask of booleans, which on a CPU costs more than the whole threshold.
"""

from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.tensors import is_compiling, is_traced
from torch_scsa.objective._penalty import EXPONENTIAL, _exponent_bound
from torch_scsa.objective._threshold import threshold


def lean_threshold(v: Tensor, lam: Tensor, sigma: Tensor, nonneg: bool) -> Tensor:
    """`scsa_threshold`, over x ≥ 0 if asked, for lam < σ that both broadcast to v."""
    if is_traced() and not is_compiling():
        # `torch.func` may want a forward-mode derivative.
        return threshold(v.relu() if nonneg else v, lam, sigma, continuous=True)
    x: Tensor = _Lean.apply(v, lam, sigma, nonneg)  # type: ignore[no-untyped-call]
    return x


class _Lean(torch.autograd.Function):
    @staticmethod
    def forward(v: Tensor, lam: Tensor, sigma: Tensor, nonneg: bool) -> Tensor:
        x = EXPONENTIAL.shrink(v.relu() if nonneg else v.abs(), lam, sigma, continuous=True)
        return x if nonneg else x.copysign(v)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, lam, sigma, ctx.nonneg = inputs
        ctx.save_for_backward(output, lam, sigma)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        # From x + lam·sign(x)·slope = v, where x is not 0.
        x, lam, sigma = ctx.saved_tensors
        size, rate = x if ctx.nonneg else x.abs(), 1 / sigma
        slope = (size * -rate).clamp(min=-_exponent_bound(x.dtype)).exp()
        by_v = torch.ops.aten.threshold_backward(grad, size, 0) / (1 - lam * rate * slope)
        by_pull = by_v * slope
        by_lam = (by_pull if ctx.nonneg else by_pull * x.sign()).sum_to_size(lam.shape)
        shape = torch.broadcast_shapes(lam.shape, sigma.shape)
        by_sigma = (by_pull * x).sum_to_size(shape) * rate * (lam * rate)
        return by_v, -by_lam, -by_sigma.sum_to_size(sigma.shape), None
