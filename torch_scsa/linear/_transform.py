"""Checking that a `transform` is a tight frame, and that it suits A."""

import math
from typing import Any

import torch

from torch_scsa._base.layout import Shape
from torch_scsa._base.tensors import working_dtype
from torch_scsa.operators import Operator, as_operator, check_adjoint
from torch_scsa.operators._algebra import same_layout
from torch_scsa.operators._norms import measuring, norm, probes

# How far W·Wᴴ may be from a multiple of I: well above the rounding of a frame kept in float32.
_SLACK = 1e-4


def check_transform(transform: Any) -> Operator:
    """`transform` as an operator W from coefficients to a signal, with W·Wᴴ a multiple of I."""
    if isinstance(transform, str | type):
        raise TypeError(
            f"transform is {transform!r}; pass an operator, such as operators.LocalDCT(shape of x)"
        )
    W = as_operator(transform)
    if not W.trusted:
        check_adjoint(W)
    if W.row_gain() is not None:
        return W
    with measuring(W._device):
        x = probes((1, *W.out_shape), working_dtype(W.dtype or torch.float32), W._device)
        image = W(W.adjoint(x))
        error = norm(image / norm(image) - x / norm(x)) if norm(image) > 0 else 1.0
    if not error < _SLACK:
        tall = math.prod(W.in_shape) < math.prod(W.out_shape)
        remedy = "it must map coefficients to a signal, so try transform.H" if tall else None
        raise ValueError(
            f"transform is not a tight frame: W(W.adjoint(x)) is off a multiple of x by "
            f"{error:.2g}; {remedy or 'for any other dictionary D, solve(A @ D, b) for its codes'}"
        )
    return W


def signal_shape(taken: Shape, W: Operator) -> Shape:
    """The shape of x, where A takes `taken`. One of the two may see it flattened by rows."""
    if not same_layout(taken, W.out_shape):
        hint = "; it must map coefficients to a signal, so try transform.H"
        raise ValueError(
            f"transform makes signals of shape {W.out_shape}, but A takes {taken}"
            + (hint if same_layout(taken, W.in_shape) else "; build it for the shape of x")
        )
    return max(taken, W.out_shape, key=len)
