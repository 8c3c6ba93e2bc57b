"""Some of torch's functions for single numbers, so that a kernel can run a rule as written."""

import math
from collections.abc import Callable
from typing import Any

import torch
from numba.extending import overload

from torch_scsa.solvers.kernels._simd import helper

_FORMS: dict[Callable[..., Any], Callable[..., Any]] = {
    torch.where: lambda condition, x, y: x if condition else y,
    torch.maximum: lambda x, y: y if y > x else x,
    torch.minimum: lambda x, y: y if y < x else x,
    torch.clamp_min: lambda x, y: y if y > x else x,
    torch.clamp_max: lambda x, y: y if y < x else x,
    torch.sqrt: lambda x: math.sqrt(x),
    torch.exp: lambda x: math.exp(x),
    torch.log: lambda x: math.log(x),
    torch.lgamma: lambda x: math.lgamma(x),
}


def _teach(function: Callable[..., Any], form: Callable[..., Any]) -> None:
    overload(function, strict=False, jit_options={"error_model": "numpy"})(lambda *_: form)


for _function, _form in _FORMS.items():
    _teach(_function, _form)


def share_rules(*functions: Callable[..., Any]) -> None:
    """Let kernels call these functions, which use only arithmetic and the forms above."""
    for function in functions:
        helper(function)
