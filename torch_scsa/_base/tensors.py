"""Turning what users pass into tensors, and choosing the dtype to compute in."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.arrays import NUMERIC_KINDS, from_pandas
from torch_scsa._base.precision import exact_products
from torch_scsa._base.private import (
    constant_when_compiled,
    in_fake_mode,
    in_func_transform,
    is_recorded,
)

_WITHOUT_FLOAT64 = ("mps",)


def as_tensor(value: Any, name: str) -> Tensor:
    """Return `value` as a tensor. Arrays are copied, so any layout or byte order will do."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        return torch.stack(list(value))
    value = from_pandas(value, name)
    if isinstance(value, np.ma.MaskedArray):
        value = np.where(np.ma.getmaskarray(value), np.float32("nan"), value.data)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in NUMERIC_KINDS:
        raise TypeError(
            f"{name} must hold numbers, got {type(value).__name__} of dtype {array.dtype}; "
            "pass a tensor, an array or a list of numbers"
        )
    # torch has no extended precision.
    dtype = {"g": "d", "G": "D"}.get(array.dtype.char, array.dtype.newbyteorder("="))
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def result_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """The widest floating or complex dtype among `dtypes`, or float32 if there is none."""
    inexact = [d for d in dtypes if d.is_floating_point or d.is_complex]
    return reduce(_wider, inexact) if inexact else torch.float32


def _wider(first: torch.dtype, second: torch.dtype) -> torch.dtype:
    return first if first == second else torch.promote_types(first, second)


def working_dtype(*dtypes: torch.dtype) -> torch.dtype:
    """The widest of `dtypes` and float32: integers, booleans and half precision become float32."""
    return result_dtype(torch.float32, *dtypes)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of the modulus. Unlike `dtype.to_real`, `torch.compile` can trace this."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def in_double(values: Tensor) -> Tensor:
    """The values in double precision, on the host if their device has none."""
    values = values.cpu() if values.device.type in _WITHOUT_FLOAT64 else values
    return values.to(torch.promote_types(values.dtype, torch.float64))


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Keep products in the working dtype: half precision and TF32 cannot resolve a small residual.

    A traced graph records the first, but runs under whatever TF32 setting its caller has.
    """
    if is_compiling():
        kind = device.type
        return torch.autocast(kind, enabled=False) if _has_autocast(kind) else nullcontext()
    return _without_either(device) if is_autocast(device) else exact_products()


@constant_when_compiled
def _has_autocast(kind: str) -> bool:
    """Older compilers cannot trace the question."""
    return bool(torch.amp.is_autocast_available(kind))


def is_autocast(device: torch.device) -> bool:
    """Whether autocast is on for this device. torch raises if asked about one that has none."""
    return _has_autocast(device.type) and torch.is_autocast_enabled(device.type)


@contextmanager
def _without_either(device: torch.device) -> Iterator[None]:
    with torch.autocast(device.type, enabled=False), exact_products():
        yield


def is_compiling() -> bool:
    """Whether `torch.compile` or `torch.export` is tracing this thread.

    `torch.compiler.is_compiling` is true in every thread while any of them compiles.
    """
    if torch.compiler.is_dynamo_compiling():
        return True
    # Every other tracer runs the code on fake tensors, under a mode that belongs to its thread.
    return in_fake_mode()


def is_traced() -> bool:
    """Whether `torch.compile`, `torch.export` or a `torch.func` transform is watching."""
    return is_compiling() or in_func_transform()


def is_on_host(tensor: Tensor) -> bool:
    """Whether its values can be read for free, so that shapes may depend on them."""
    return not is_traced() and tensor.is_cpu and type(tensor) is Tensor and not is_recorded()
