"""Shapes, dtypes and stored data: the rules that every operator shares."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_scsa._base.onnx import is_for_onnx
from torch_scsa._base.tensors import as_tensor, real_dtype, working_dtype

Shape = tuple[int, ...]
ShapeLike = int | Sequence[int]
Map = Callable[[Tensor], Tensor]


def as_shape(value: Any, name: str) -> Shape:
    """Return one size, or a sequence of sizes, as a tuple of positive ints."""
    try:
        shape = tuple(operator.index(n) for n in (value if np.ndim(value) else [value]))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an int or a tuple of ints, got {value!r}") from None
    if not shape or min(shape) < 1:
        raise ValueError(f"{name} must hold one or more positive sizes, got {shape}")
    return shape


def transform_ndim(shape: Shape, ndim: int | None) -> int:
    """How many trailing axes of `shape` a separable transform acts on."""
    if ndim is None:
        return min(len(shape), 2)
    if ndim not in (1, 2, 3) or ndim > len(shape):
        raise ValueError(f"ndim must be 1, 2 or 3 and at most the length of {shape}, got {ndim!r}")
    return ndim


def leading_shape(x: Tensor, shape: Shape) -> Shape:
    """The batch dimensions of `x`, whose remaining dimensions must be `shape`."""
    if not isinstance(x, Tensor):
        raise TypeError(f"operators act on tensors, got {type(x).__name__}; use torch.as_tensor")
    if tuple(x.shape[-len(shape) :]) != shape:
        raise ValueError(
            f"the operator needs a tensor whose last dimensions are {shape}, got "
            f"{tuple(x.shape)}; batch dimensions come first"
        )
    return tuple(x.shape[: -len(shape)])


def reshape(x: Tensor, old: Shape, new: Shape) -> Tensor:
    """Turn (..., *old) into (..., *new)."""
    return x.reshape(*leading_shape(x, old), *new)


def following(dtype: torch.dtype, own: torch.dtype | None) -> torch.dtype:
    """The dtype of a result: the precision of the input's `dtype`, complex if either one is."""
    is_complex = own is not None and own.is_complex
    return working_dtype(dtype, torch.complex64 if is_complex else torch.float32)


def common_dtype(*dtypes: torch.dtype | None) -> torch.dtype | None:
    """The widest of the floating and complex `dtypes`, or None if there is none."""
    inexact = [d for d in dtypes if d is not None and (d.is_floating_point or d.is_complex)]
    return working_dtype(*inexact) if inexact else None


def over_batch(apply: Map, x: Tensor, old: Shape, new: Shape, own: torch.dtype | None) -> Tensor:
    """Extend `apply`, which maps a non-empty (B, *old) to (B, *new), to any leading dimensions."""
    lead = leading_shape(x, old)
    batch = x.to(following(x.dtype, own)).reshape(math.prod(lead), *old)
    if batch.shape[0] == 0:
        # FFT libraries refuse an empty batch. One sample of zeros keeps the graph connected.
        return apply(batch.sum(0, keepdim=True))[:0].reshape(*lead, *new)
    return apply(batch).reshape(*lead, *new)


def by_parts(apply: Map, batch: Tensor) -> Tensor:
    """Apply a real map to a batch, whose imaginary parts go through as further samples."""
    if not batch.is_complex():
        return apply(batch)
    real, imag = apply(torch.cat([batch.real, batch.imag])).chunk(2)
    return torch.complex(real, imag)


def split_parts(x: Tensor) -> Tensor:
    """The real part of x and any imaginary part, stacked on a new first axis."""
    return torch.stack([x.real, x.imag]) if x.is_complex() else x[None]


def join_parts(parts: Tensor) -> Tensor:
    """The inverse of `split_parts`."""
    return parts.squeeze(0) if len(parts) == 1 else torch.complex(*parts.unbind())


def modulus(parts: Tensor) -> Tensor:
    """|x| from `split_parts(x)`, if |x|² is in range. It is quicker than the complex `abs`."""
    if len(parts) == 1:
        return parts.squeeze(0).abs()
    real, imag = parts.unbind()
    # The offset keeps the gradient finite at 0.
    tiny = parts.new_full((), torch.finfo(parts.dtype).tiny)
    return tiny.addcmul(real, real).addcmul(imag, imag).sqrt_()


def like(data: Tensor, x: Tensor) -> Tensor:
    """`data` on the device and in the precision of `x`; real data stay real."""
    return data.to(x.device, following(real_dtype(x.dtype), data.dtype))


def require_finite(data: Tensor, name: str) -> None:
    """Raise ValueError if `data` holds NaN or inf."""
    if not data.is_meta and not bool(data.isfinite().all()):
        raise ValueError(f"{name} holds NaN or inf; remove or replace those entries")


def store(module: nn.Module, name: str, value: Any, *, persistent: bool = True) -> None:
    """Register a parameter as it is, and anything else as a buffer that holds a copy."""
    if isinstance(value, nn.Parameter):
        module.register_parameter(name, value)
        return
    # A tensor made in inference mode could never take part in training afterwards.
    tracked = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(tracked):
        copy = value.resolve_conj().clone(memory_format=torch.contiguous_format)
    module.register_buffer(name, copy, persistent=persistent)


def as_data(value: Any, name: str) -> Tensor:
    """Return `value` as a finite floating or complex tensor. Parameters keep their identity."""
    data = as_tensor(value, name)
    if data.layout != torch.strided:
        raise TypeError(f"{name} must be dense; a sparse matrix goes to Sparse or as_operator")
    require_finite(data, name)
    return data if isinstance(data, nn.Parameter) else data.to(working_dtype(data.dtype))


class Constant(nn.Module):
    """A real table that is exact to the precision of whichever tensor it meets.

    Both roundings are stored as integer bit patterns. They move with the module, casting the
    module cannot degrade them, and a device without float64 can hold them.
    """

    single: Tensor
    double_: Tensor

    def __init__(self, table: Any) -> None:
        super().__init__()
        for name, real, bits in (("single", "f4", "i4"), ("double_", "f8", "i8")):
            pattern = np.ascontiguousarray(table, dtype=real).view(bits)
            store(self, name, torch.from_numpy(pattern), persistent=False)

    def like(self, x: Tensor) -> Tensor:
        """The table on the device and in the precision of `x`."""
        dtype = real_dtype(x.dtype)
        bits = (self.double_ if dtype == torch.float64 else self.single).to(x.device)
        return _decoded(bits, dtype) if is_for_onnx() else bits.view(dtype)


def _decoded(bits: Tensor, dtype: torch.dtype) -> Tensor:
    """`bits.view(dtype)` by arithmetic, for ONNX. It is exact, but takes denormals for 0."""
    info = torch.finfo(dtype)
    unsigned, one = bits & (2 ** (info.bits - 1) - 1), round(1 / info.eps)
    exponent, fraction = (unsigned // one).to(dtype), (unsigned & (one - 1)).to(dtype)
    size = (1 + fraction / one) * (exponent + (math.log2(info.tiny) - 1)).exp2()
    table: Tensor = size * exponent.sign() * bits.sign().to(dtype)
    return table
