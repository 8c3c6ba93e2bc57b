"""The threshold as a differentiable function of v, lam and sigma."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.tensors import (
    as_tensor,
    is_compiling,
    real_dtype,
    result_dtype,
    working_dtype,
)
from torch_scsa.objective._groups import SINGLES, Groups
from torch_scsa.objective._penalty import EXPONENTIAL, Penalty


def _signed(v: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty, continuous: bool) -> Tensor:
    return penalty.shrink(v.abs(), lam, sigma, continuous).copysign(v)


def _partials(ctx: Any) -> tuple[Tensor, Tensor, Tensor]:
    """∂x/∂v, ∂x/∂lam and ∂x/∂σ from x + lam·f'(x/σ) = v, in ops that autograd can go through."""
    x, lam, sigma = ctx.saved_tensors
    eps = torch.finfo(x.dtype).eps
    # The cap keeps ∞·0 out of ∂x/∂σ, which is negligible long before it.
    a = (x.abs() / sigma).clamp(max=1 / eps)
    moving = (x != 0) | (lam == 0)
    bend = torch.where(moving, lam, 0) * ctx.penalty.concavity(a) / sigma
    by_v = moving / (1 - bend).clamp(min=eps)
    signed = -x.sign() * by_v
    return by_v, signed * ctx.penalty.slope(a), signed * bend * a


class _Threshold(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(
        v: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty, continuous: bool
    ) -> Tensor:
        return _signed(v, lam, sigma, penalty, continuous)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, lam, sigma, ctx.penalty, _ = inputs
        ctx.save_for_backward(output, lam, sigma)
        ctx.save_for_forward(output, lam, sigma)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        by_v, by_lam, by_sigma = _partials(ctx)
        return grad * by_v, grad * by_lam, grad * by_sigma, None, None


class _ThresholdWithJvp(_Threshold):
    """Apart from its parent because `torch.compile` cannot trace a custom `jvp`."""

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        by_v, by_lam, by_sigma = _partials(ctx)
        return by_v * tangents[0] + by_lam * tangents[1] + by_sigma * tangents[2]


def _differentiable(*arguments: Any) -> Tensor:
    function = _Threshold if is_compiling() else _ThresholdWithJvp
    x: Tensor = function.apply(*arguments)  # type: ignore[no-untyped-call]
    return x


def threshold(
    v: Tensor,
    lam: Tensor,
    sigma: Tensor,
    penalty: Penalty = EXPONENTIAL,
    *,
    continuous: bool = False,
    groups: Groups = SINGLES,
) -> Tensor:
    """`scsa_threshold` for any penalty and any groups, on checked tensors with σ > 0.

    They have one precision, and lam and σ are equal within a group. `continuous` promises
    lam·penalty.curvature ≤ σ, and is about twice as fast.
    """
    # A solver's inner loop cannot spare the overhead of an autograd Function.
    real = _signed if continuous and not torch.is_grad_enabled() else _differentiable
    return groups.shrink(v, lam, lambda u: real(u, lam, sigma, penalty, continuous))


def _parameter(value: Any, name: str, v: Tensor) -> Tensor:
    # A tuple, because older compilers cannot trace `int | float`.
    if isinstance(value, (int, float)):
        if value < 0:
            raise ValueError(f"{name} must not be negative, got {value}; pass a value ≥ 0")
        dtype = real_dtype(working_dtype(v.dtype))
        return torch.ones((), dtype=dtype, device=v.device) * value
    tensor = as_tensor(value, name)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, got {tensor.dtype}; pass its modulus")
    return tensor.to(v.device)


def scsa_threshold(v: Any, lam: Any, sigma: Any) -> Tensor:
    """argmin over x of ½|x − v|² + lam·sigma·(1 − exp(−|x|/sigma)), elementwise.

    The result is 0 or has the modulus |v| + sigma·W₀(−(lam/sigma)·exp(−|v|/sigma)) and the sign,
    or phase, of v. It is continuous for lam ≤ sigma, and the soft threshold at `sigma=inf`.
    It supports backward in all three arguments, double backward, forward mode, `torch.vmap`
    and `torch.compile`.

    Args:
        v: Real or complex values of any shape.
        lam: The slope of the penalty at 0: a number, or a tensor that broadcasts with `v`.
        sigma: The width of the penalty, likewise.

    Returns:
        A tensor of the broadcast shape. A negative entry in a tensor `lam` or `sigma` gives NaN,
        since raising an error would take a read from the device.

    Raises:
        ValueError: If `lam` or `sigma` is a negative number, or the shapes do not broadcast.

    Example:
        >>> scsa_threshold(torch.tensor([0.5, 2.0, -9.0]), lam=1.0, sigma=1.0)
        tensor([ 0.0000,  1.8414, -8.9999])
    """
    values = as_tensor(v, "v")
    slope, width = _parameter(lam, "lam", values), _parameter(sigma, "sigma", values)
    try:
        torch.broadcast_shapes(values.shape, slope.shape, width.shape)
    except RuntimeError:
        raise ValueError(
            f"v {tuple(values.shape)}, lam {tuple(slope.shape)} and sigma {tuple(width.shape)} "
            "do not broadcast; for one value per row of v, add an axis with [:, None]"
        ) from None
    dtype = result_dtype(values.dtype, *[t.dtype for t in (slope, width) if t.ndim])
    work = working_dtype(dtype)
    slope, width = slope.to(real_dtype(work)), width.to(real_dtype(work))
    # NaN fails both comparisons, so it is carried on too.
    poison = torch.where((slope >= 0) & (width >= 0), torch.ones_like(slope), math.nan)
    # The penalty vanishes with sigma.
    slope, width = torch.where(width == 0, 0, slope), torch.where(width == 0, 1, width)
    return (threshold(values.to(work), slope, width) * poison).to(dtype)
