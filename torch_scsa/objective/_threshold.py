"""The threshold as a differentiable function of v, lam and sigma."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.modes import is_differentiating, primals
from torch_scsa._base.onnx import is_for_onnx
from torch_scsa._base.private import where_positive
from torch_scsa._base.survivors import Survivors
from torch_scsa._base.tensors import (
    as_tensor,
    is_compiling,
    real_dtype,
    result_dtype,
    working_dtype,
)
from torch_scsa.objective._groups import SINGLES, Groups
from torch_scsa.objective._penalty import EXPONENTIAL, Penalty

# Up to this lam·curvature/σ, the formula for a continuous threshold is as precise as the other.
_GENTLE = 0.9


def _of_each(
    v: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty, continuous: bool, nonneg: bool
) -> Tensor:
    x = penalty.shrink(v.relu() if nonneg else v.abs(), lam, sigma, continuous)
    if nonneg:
        return x
    # ONNX has no `copysign`, which takes one pass over memory and not two.
    return x * v.sign() if is_for_onnx() else x.copysign(v)


def _computed(
    v: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty, continuous: bool, nonneg: bool
) -> tuple[Tensor, Survivors | None]:
    """The threshold of real values, and those for which it was computed if that was not all."""
    few = None
    if Survivors.may_pay(v):
        few = Survivors.above(v if nonneg else v.abs(), penalty.dead_zone(lam, sigma, continuous))
    if few is None:
        return _of_each(v, lam, sigma, penalty, continuous, nonneg), None
    v, lam, sigma = few.of(v), few.of(lam), few.of(sigma)
    continuous = continuous or bool((lam * penalty.curvature <= _GENTLE * sigma).all())
    return few.among_zeros(_of_each(v, lam, sigma, penalty, continuous, nonneg)), few


def _real(
    v: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty, continuous: bool, nonneg: bool
) -> Tensor:
    return _computed(v, lam, sigma, penalty, continuous, nonneg)[0]


def _partials(
    ctx: Any, saved: Sequence[Tensor], seed: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`seed` times each of ∂x/∂v, −∂x/∂lam and −∂x/∂σ/ratio; and that ratio, lam/σ.

    They follow from |x| + lam·f'(|x|/σ) = |v|, in operations that autograd can go through. The
    signs and the ratio are left to the caller, which can apply them to smaller tensors.
    """
    (x, lam, sigma), penalty = saved, ctx.penalty
    size, eps = x if ctx.nonneg else x.abs(), torch.finfo(x.dtype).eps
    # An infinite lam leaves x at 0, and the cap on a comes long after ∂x/∂σ is negligible. Both
    # keep ∞·0 out of the products.
    ratio, a = torch.where(lam == math.inf, 0, lam) / sigma, (size / sigma).clamp_max_(1 / eps)
    slope = penalty.slope(a)
    # Without a penalty, x follows v through 0.
    moving = where_positive(seed, size if ctx.nonneg else size + (lam == 0).to(x.dtype))
    by_v = moving * penalty.threshold_slope_at(slope, ratio, 1 / eps)
    signed = by_v if ctx.nonneg else by_v * x.sign()
    by_lam, concavity = signed * slope, penalty.concavity_at(slope)
    return by_v, by_lam, (by_lam if concavity is slope else signed * concavity) * a, ratio


class _Threshold(torch.autograd.Function):
    """The threshold of real values. Its backward pass keeps only the output."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        v: Tensor, lam: Tensor, sigma: Tensor, penalty: Penalty, continuous: bool, nonneg: bool
    ) -> Tensor:
        return _real(v, lam, sigma, penalty, continuous, nonneg)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, lam, sigma, ctx.penalty, _, ctx.nonneg = inputs
        ctx.save_for_backward(output, lam, sigma)
        ctx.save_for_forward(output, lam, sigma)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        by_v, by_lam, by_sigma, ratio = _partials(ctx, ctx.saved_tensors, grad)
        by_lam, by_sigma = by_lam.sum_to_size(ratio.shape), by_sigma.sum_to_size(ratio.shape)
        return by_v, -by_lam, -ratio * by_sigma, None, None, None


class _ThresholdWithJvp(_Threshold):
    """Apart from its parent because `torch.compile` cannot trace a custom `jvp`."""

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with primals(ctx) as saved:
            by_v, by_lam, by_sigma, ratio = _partials(ctx, saved, torch.ones_like(saved[0]))
            return by_v * tangents[0] - by_lam * tangents[1] - by_sigma * (ratio * tangents[2])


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
    nonneg: bool = False,
) -> Tensor:
    """`scsa_threshold` for any penalty and any groups, on checked tensors with σ > 0.

    They have one precision, and lam and σ are equal within a group. `continuous` promises
    lam·penalty.curvature ≤ σ, and is about twice as fast.

    `nonneg` gives the threshold of max(v, 0), for single real entries. A `relu` outside would make
    a compiled graph store a mask of booleans, which on a CPU costs more than the whole threshold.
    """
    # A solver's inner loop cannot spare the overhead of an autograd Function.
    real = _real if continuous and not is_differentiating() else _differentiable
    return groups.shrink(v, lam, lambda u: real(u, lam, sigma, penalty, continuous, nonneg))


def sparse_threshold(
    v: Tensor, lam: Tensor, sigma: Tensor, nonneg: bool
) -> tuple[Tensor, Survivors | None]:
    """The continuous threshold of real values, few of them above lam. Not for autograd.

    Where it has computed only those few, it also says which they are.
    """
    x, few = _computed(v, lam, sigma, EXPONENTIAL, True, nonneg)
    if few is None:
        return x * ((v if nonneg else v.abs()) > lam), None
    return x, few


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


def scsa_threshold(v: Any, lam: Any, sigma: Any, *, nonneg: bool = False) -> Tensor:
    """argmin over x of ½|x − v|² + lam·sigma·(1 − exp(−|x|/sigma)), elementwise.

    The result is 0 or has the modulus |v| + sigma·W₀(−(lam/sigma)·exp(−|v|/sigma)) and the sign,
    or phase, of v. It is continuous for lam ≤ sigma, and the soft threshold at `sigma=inf`.
    It supports backward in all three arguments, double backward, forward mode, `torch.vmap`
    and `torch.compile`. On a CPU, outside a trace, it skips the entries that must end at 0.

    Args:
        v: Real or complex values of any shape.
        lam: The slope of the penalty at 0: a number, or a tensor that broadcasts with `v`.
        sigma: The width of the penalty, likewise.
        nonneg: Minimise over x ≥ 0, which sends every negative v to 0. v must be real.

    Returns:
        A tensor of the broadcast shape. A negative entry in a tensor `lam` or `sigma` gives NaN,
        since raising an error would take a read from the device.

    Raises:
        ValueError: If `lam` or `sigma` is a negative number, the shapes do not broadcast, or
            `nonneg` comes with complex values.

    Example:
        >>> scsa_threshold(torch.tensor([0.5, 2.0, -9.0]), lam=1.0, sigma=1.0)
        tensor([ 0.0000,  1.8414, -8.9999])
        >>> scsa_threshold(torch.tensor([0.5, 2.0, -9.0]), lam=1.0, sigma=1.0, nonneg=True)
        tensor([0.0000, 1.8414, 0.0000])
    """
    values = as_tensor(v, "v")
    if nonneg and values.is_complex():
        raise ValueError(f"nonneg needs real values, but v is {values.dtype}; pass its real part")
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
    return (threshold(values.to(work), slope, width, nonneg=bool(nonneg)) * poison).to(dtype)
