"""Some of torch's functions for single numbers, so that a kernel can run a rule as written."""

import math
from collections.abc import Callable
from inspect import getmembers, isfunction
from types import ModuleType
from typing import Any

import torch
from numba.extending import overload

from torch_scsa.kernels._simd import helper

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
_shared: set[Callable[..., Any]] = set()


def _teach(function: Callable[..., Any], form: Callable[..., Any]) -> None:
    overload(function, strict=False, jit_options={"error_model": "numpy"})(lambda *_: form)


for _function, _form in _FORMS.items():
    _teach(_function, _form)


def share_rules(*rules: Callable[..., Any] | ModuleType) -> None:
    """Let kernels call these functions, or those of these modules.

    They may use only arithmetic, the forms above, and each other.
    """
    for rule in rules:
        if isinstance(rule, ModuleType):
            functions = (f for _, f in getmembers(rule, isfunction))
            share_rules(*(f for f in functions if f.__module__ == rule.__name__))
        elif rule not in _shared:
            _shared.add(helper(rule))
