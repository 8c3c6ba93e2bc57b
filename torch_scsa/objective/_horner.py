"""Polynomials, elementwise."""

import functools

import torch
from torch import Tensor

from torch_scsa._base.tensors import is_traced


def _as_tensors(
    values: tuple[float, ...], dtype: torch.dtype, device: torch.device
) -> list[Tensor]:
    """With tensors for coefficients, each step is one pass over memory and not two."""
    return [torch.full((), value, dtype=dtype, device=device) for value in values]


_cached_tensors = functools.cache(_as_tensors)


def horner(coefficients: tuple[float, ...], x: Tensor) -> Tensor:
    """The polynomial at x, for coefficients from the highest power down. Not for autograd."""
    # A cached tensor must not leak into, or out of, a trace.
    eager = not is_traced() and type(x) is Tensor
    total, *rest = (_cached_tensors if eager else _as_tensors)(coefficients, x.dtype, x.device)
    for coefficient in rest:
        total = torch.addcmul(coefficient, total, x)
    return total
