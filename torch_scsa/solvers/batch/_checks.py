"""The one place where input is checked and brought to flat, per-sample form."""

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_scsa._tensors import as_tensor, real_dtype, result_dtype, working_dtype
from torch_scsa.operators import Operator, as_operator
from torch_scsa.operators._convert import is_operator, needs_shape

Shape = tuple[int, ...]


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


def check_finite(matrix: Tensor) -> None:
    """Refuse a matrix that holds NaN or inf."""
    # A sum is quicker to check than each entry, though it may overflow.
    if matrix.is_meta or matrix.sum().isfinite():
        return
    if count := int((~matrix.isfinite()).sum()):
        raise ValueError(f"A holds {count} NaN or inf entries; replace them, or drop their rows")


def refuse_forward_mode(*values: Any) -> None:
    """A tangent carried through the iterations would not be the derivative of the answer."""
    if any(isinstance(v, Tensor) and unpack_dual(v).tangent is not None for v in values):
        raise NotImplementedError("a converged solve has no forward-mode derivative; use backward")


def check_count(value: Any, name: str) -> int:
    """A whole number, at least 1."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} is {value!r}; pass a whole number, at least 1")
    return int(value)


def check_tol(tol: Any) -> None:
    """Refuse anything but a tolerance or None."""
    if tol is not None and not (isinstance(tol, Real) and 0 <= float(tol) < math.inf):
        raise ValueError(f"tol is {tol!r}; pass a finite number ≥ 0, or None for the default")


def check_setting(value: Any, name: str) -> float | Tensor | None:
    """A setting that may be a tensor, such as `lam` or `row_weights`, with values in its range."""
    if value is None:
        return None
    checked = float(value) if isinstance(value, Real) else as_tensor(value, name)
    if isinstance(checked, Tensor) and checked.is_meta:
        return checked
    valid: bool | Tensor
    if name == "x0":
        valid, remedy = checked * 0 == 0, "finite values"
    elif isinstance(checked, Tensor) and checked.is_complex():
        raise ValueError(f"{name} is {checked.dtype}; pass real values")
    elif name == "sigma_min":
        valid, remedy = checked > 0, "values above 0 (inf for the Lasso)"
    else:
        valid, remedy = (checked >= 0) & (checked < math.inf), "finite values ≥ 0"
    if not (valid.all() if isinstance(valid, Tensor) else valid):
        bad = checked[~torch.as_tensor(valid)][0].item() if isinstance(checked, Tensor) else checked
        raise ValueError(f"{name} holds {bad:g}; pass {remedy}")
    return checked


class Layout(NamedTuple):
    """The caller's shapes and dtype, and the way between them and flat `(B, ·)` tensors."""

    batch: Shape
    in_shape: Shape
    out_shape: Shape
    dtype: torch.dtype
    result: torch.dtype
    device: torch.device

    @property
    def size(self) -> int:
        """The number of samples."""
        return math.prod(self.batch)

    def joined(self) -> "Layout":
        """The layout in which the signals along the last batch dimension are one sample."""
        if not self.batch or self.batch[-1] == 0:
            raise ValueError(
                f"joint=True needs b of shape (..., L, {', '.join(map(str, self.out_shape))}) with "
                f"L ≥ 1 signals that share a support, but b has shape {self.batch + self.out_shape}"
            )
        batch, signals = self.batch[:-1], self.batch[-1:]
        return self._replace(
            batch=batch, in_shape=signals + self.in_shape, out_shape=signals + self.out_shape
        )

    def rows(self, values: Tensor, shape: Shape) -> Tensor:
        """`(..., *shape)` to `(B, prod(shape))`."""
        return values.expand(self.batch + shape).reshape(self.size, math.prod(shape))

    def per_sample(self, value: float | Tensor | None, name: str) -> Tensor | None:
        """A number, or one for each sample, as `(B, 1)`."""
        if isinstance(value, Tensor) and value.ndim == len(self.batch) + 1 and value.shape[-1] == 1:
            value = value[..., 0]
        return self._spread(value, name, (), real_dtype(self.dtype))

    def per_entry(self, value: float | Tensor | None, name: str) -> Tensor | None:
        """A value for each entry of x, as `(B, m)`."""
        dtype = self.dtype if name == "x0" else real_dtype(self.dtype)
        return self._spread(value, name, self.in_shape, dtype)

    def per_measurement(self, value: float | Tensor | None, name: str) -> Tensor | None:
        """A value for each entry of b, as `(B, n)`."""
        return self._spread(value, name, self.out_shape, real_dtype(self.dtype), "b")

    def matrices(self, A: Tensor | Operator) -> Tensor:
        """Which of A's matrices, counted through its leading dimensions, each sample uses."""
        if not isinstance(A, Tensor) or not (stack := tuple(A.shape[:-2])):
            return torch.zeros(self.size, dtype=torch.long, device=self.device)
        numbers = torch.arange(math.prod(stack), device=self.device)
        return self.rows(numbers.reshape(stack), ())[:, 0]

    def signals(self, x: Tensor) -> Tensor:
        """`(..., B, m)` back to the caller's shape and dtype."""
        return x.reshape(x.shape[:-2] + self.batch + self.in_shape).to(self.result)

    def _spread(
        self,
        value: float | Tensor | None,
        name: str,
        shape: Shape,
        dtype: torch.dtype,
        of: str = "x",
    ) -> Tensor | None:
        if value is None:
            return None
        if not isinstance(value, Tensor):
            return torch.full((self.size, math.prod(shape)), value, dtype=dtype, device=self.device)
        if value.is_complex() and not dtype.is_complex:
            raise ValueError(f"{name} is complex but A and b are real; pass its real part")
        if _broadcast(tuple(value.shape), self.batch + shape) != self.batch + shape:
            wanted = f"entry of {of}, {shape} or" if shape else "sample,"
            raise ValueError(
                f"{name} has shape {tuple(value.shape)}; pass a number or one value per {wanted} "
                f"{self.batch + shape}"
            )
        return self.rows(value.to(dtype).to(self.device), shape)


def _broadcast(first: Shape, second: Shape) -> Shape | None:
    ndim = max(len(first), len(second))
    first, second = ((1,) * (ndim - len(first)) + first, (1,) * (ndim - len(second)) + second)
    if any(i != j and i != 1 and j != 1 for i, j in zip(first, second, strict=True)):
        return None
    return tuple(j if i == 1 else i for i, j in zip(first, second, strict=True))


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
    batch = _broadcast(stack, shape[: -len(out_shape)]) if fits else None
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
