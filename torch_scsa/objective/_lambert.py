"""The principal branch of the Lambert W function."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.modes import primals
from torch_scsa._base.tensors import as_tensor, is_compiling, result_dtype, working_dtype
from torch_scsa.objective._horner import horner

# On [−1/e, 0], exp(W₀(z)) = z/W₀(z) is analytic in y = 1 − √(1 + e·z). These are Chebyshev
# interpolants of (exp(W₀) − 1)/y on [0, 1], from `mpmath.chebyfit`, multiplied back out.
# Their relative errors in exp(W₀) are 2e-7 and 4e-16.
_SINGLE = (
    2.295676332026531e-4,
    1.2677553033419363e-5,
    1.0769041376282437e-3,
    5.107450479785054e-3,
    9.721169978076616e-2,
    -0.7357589217827661,
    1.0,
)
_DOUBLE = (
    3.7087105509816657e-7,
    -2.1304301023512083e-6,
    5.9631766663371706e-6,
    -9.956111435278137e-6,
    1.1550437671479507e-5,
    -8.677222193655785e-6,
    6.318532915230186e-6,
    6.808927401093452e-7,
    8.510599565536545e-6,
    2.250221188125183e-5,
    6.98324632143322e-5,
    2.3754278092061586e-4,
    9.474054385561947e-4,
    5.139535174615651e-3,
    9.720887469825636e-2,
    -0.7357588823428847,
    1.0,
)
EXP_LAMBERTW = {32: _SINGLE, 64: _DOUBLE}


def exp_lambertw(gap: Tensor) -> Tensor:
    """exp(W₀(z)) for z ≤ 0, from gap = 1 + e·z. A negative gap counts as 0. Not for autograd."""
    # On a CPU the root of 0 takes twenty times as long as that of a number too small to matter.
    y = 1 - gap.clamp(min=1e-36).sqrt_()
    return horner(_DOUBLE if y.dtype == torch.float64 else _SINGLE, y)


def _lambertw(z: Tensor) -> Tensor:
    # Winitzki's approximation is within 2%, and each Newton step on w + ln(w/z) squares the error.
    log = torch.log1p(z)
    w = log * (1 - torch.log1p(log) / (2 + log))
    for _ in range(4):
        w = w / (1 + w) * (1 + torch.log(z / w))
    left = z / exp_lambertw(1 + math.e * z)
    w = torch.where(z > torch.finfo(z.dtype).eps, w, left.clamp(min=-1))
    return torch.where(z < -1 / math.e, math.nan, torch.where(z == math.inf, z, w))


def _derivative(w: Tensor) -> Tensor:
    return torch.exp(-w) / (1 + w).clamp(min=torch.finfo(w.dtype).eps)


class _LambertW(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(z: Tensor) -> Tensor:
        return _lambertw(z)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)
        ctx.save_for_forward(output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        return grad * _derivative(ctx.saved_tensors[0])


class _LambertWWithJvp(_LambertW):
    """Apart from its parent because `torch.compile` cannot trace a custom `jvp`."""

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor) -> Tensor:
        with primals(ctx) as (w,):
            return tangent * _derivative(w)


def lambertw(z: Any) -> Tensor:
    """The real principal branch W₀: the w ≥ −1 with w·exp(w) = z, elementwise.

    The derivative is exp(−w)/(1 + w), capped at the branch point z = −1/e so that it is finite.

    Args:
        z: Real values of any shape.

    Returns:
        A tensor of the same shape, NaN where z < −1/e.

    Example:
        >>> lambertw(torch.tensor([-1.0, 0.0, 1.0]))
        tensor([   nan, 0.0000, 0.5671])
    """
    values = as_tensor(z, "z")
    if values.is_complex():
        raise ValueError(
            f"lambertw is the real branch, but z is {values.dtype}; pass real values, "
            "or use scipy.special.lambertw for complex ones"
        )
    function = _LambertW if is_compiling() else _LambertWWithJvp
    w: Tensor = function.apply(values.to(working_dtype(values.dtype)))  # type: ignore[no-untyped-call]
    return w.to(result_dtype(values.dtype))
