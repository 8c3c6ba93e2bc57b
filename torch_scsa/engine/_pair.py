"""Checking A and b against each other."""

from typing import Any

from torch import Tensor

from torch_scsa._base.layout import Layout, broadcast
from torch_scsa._base.tensors import as_tensor, result_dtype, working_dtype
from torch_scsa.operators import Operator, as_operator
from torch_scsa.operators._convert import is_operator, needs_shape


def check_sensing(A: Any) -> Any:
    """A as a tensor or an `Operator`. A DeepInverse physics waits for b to give it shapes."""
    if is_operator(A):
        return A if needs_shape(A) else as_operator(A)
    if callable(A):
        return as_operator(A)  # Raises the error that names the wrapper for callables.
    matrix = as_tensor(A, "A")
    if matrix.ndim < 2 or 0 in matrix.shape[-2:]:
        raise ValueError(
            f"A has shape {tuple(matrix.shape)}; pass a matrix (n, m) with n, m ≥ 1, "
            "or one per sample, (..., n, m)"
        )
    return matrix


def on_device_of(b: Any, A: Any) -> Any:
    """`check_sensing(A)`, where an array or list, which has no device, takes that of b."""
    checked = check_sensing(A)
    if isinstance(b, Tensor) and isinstance(checked, Tensor) and not isinstance(A, Tensor):
        return checked.to(b.device)
    return checked


def check_pair(A: Any, b: Any) -> tuple[Tensor | Operator, Tensor, Layout]:
    """Match b to an A from `check_sensing`. Returns A, b as `(B, n)`, and the layout.

    It reads no tensor's value, so the fixed-depth layers can use it.
    """
    data = as_tensor(b, "b")
    if isinstance(A, Tensor):
        if not isinstance(b, Tensor):
            data = data.to(A.device)
        if data.device != A.device:
            raise ValueError(f"A is on {A.device} but b is on {data.device}; move one with .to()")
        stack, out_shape, in_shape = tuple(A.shape[:-2]), (A.shape[-2],), (A.shape[-1],)
    else:
        A = A if isinstance(A, Operator) else as_operator(A, like=data)
        stack, out_shape, in_shape = (), tuple(A.out_shape), tuple(A.in_shape)
    shape = tuple(data.shape)
    fits = shape[-len(out_shape) :] == out_shape
    batch = broadcast(stack, shape[: -len(out_shape)]) if fits else None
    if batch is None:
        described = f"A has shape {tuple(A.shape)}" if isinstance(A, Tensor) else "A's output"
        described += "" if isinstance(A, Tensor) else f" has shape {out_shape}"
        if fits:
            remedy = f"its leading dimensions must broadcast with A's, {stack}"
        elif len(out_shape) == 1 and shape[-2:-1] == out_shape:
            remedy = "samples are rows here, so transpose b (b.T)"
        else:
            remedy = f"b must have shape (..., {', '.join(map(str, out_shape))}), samples first"
            if isinstance(A, Tensor) and shape[-1:] == in_shape:
                remedy += ", or you may need to transpose A"
        raise ValueError(f"b has shape {shape} but {described}; {remedy}")
    dtypes = (data.dtype,) if A.dtype is None else (A.dtype, data.dtype)
    layout = Layout(
        batch, in_shape, out_shape, working_dtype(*dtypes), result_dtype(*dtypes), data.device
    )
    return A, layout.rows(data.to(layout.dtype), out_shape), layout
