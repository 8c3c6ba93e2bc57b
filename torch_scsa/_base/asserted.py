"""Checks of values that do not make the host wait for a GPU."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.checks import check_setting, validity
from torch_scsa._base.holds import ASSERTING, holds
from torch_scsa._base.modes import innermost, is_mapped
from torch_scsa._base.private import assert_async, in_func_transform
from torch_scsa._base.tensors import as_tensor, is_traced


def in_range(value: Any, name: str) -> float | Tensor | None:
    """`check_setting` for a layer of fixed depth.

    A traced graph raises a `RuntimeError`. Where nothing can be asserted, as under `torch.vmap`,
    a value out of range becomes NaN, and so does the answer.
    """
    if value is None or isinstance(value, (int, float)):
        return check_setting(value, name)
    values = as_tensor(value, name)
    if values.dtype == torch.bool:
        return values
    valid, remedy = validity(values, name)
    if values.device.type not in ASSERTING or in_func_transform():
        return torch.where(valid, values, math.nan)
    message = f"{name} is negative or not finite; pass {remedy.replace('≥', 'of at least')}"
    if is_traced():
        assert_async(valid.all(), message)
    elif not holds(valid.all(), message):
        check_setting(values, name)
    return values


def demand(values: Tensor, valid: Tensor, message: str, waits: bool) -> Tensor:
    """`values`, if all are `valid`. Otherwise an error, whose `message` has {} for the first.

    Unless the host `waits`, this fails as `in_range` does.
    """
    if not waits and (values.device.type not in ASSERTING or in_func_transform()):
        return torch.where(valid, values, math.nan)
    vague = message.replace("{}", "a value")
    if not waits and is_traced():
        assert_async(valid.all(), vague)
    elif values.is_meta or is_mapped(valid):
        return values
    elif not (valid.all() if waits else holds(valid.all(), vague)):
        first = innermost(values).detach()[~innermost(valid)][0].item()
        raise ValueError(message.replace("{}", f"{first:.8g}"))
    return values
