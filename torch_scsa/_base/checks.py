"""Checks of single arguments, with errors that name the cause and the remedy."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.layout import Shape
from torch_scsa._base.modes import is_mapped
from torch_scsa._base.private import in_func_transform
from torch_scsa._base.tensors import as_tensor, is_compiling


def check_finite(matrix: Tensor) -> None:
    """Refuse a matrix that holds NaN or inf."""
    refuse_vmap(matrix, "A")
    # A sum is quicker to check than each entry, though it may overflow.
    if matrix.is_meta or matrix.sum().isfinite():
        return
    if count := int((~matrix.isfinite()).sum()):
        raise ValueError(f"A holds {count} NaN or inf entries; replace them, or drop their rows")


def refuse_vmap(value: Any, name: str) -> None:
    """A loop that stops on the data has to read it."""
    if in_func_transform() and isinstance(value, Tensor) and is_mapped(value):
        raise NotImplementedError(
            f"torch.vmap cannot map a converged solve over {name}, because its loops stop on the "
            "data; pass the whole batch in one call, or fix the length with iters="
        )


def check_count(value: Any, name: str) -> int:
    """A whole number, at least 1."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} is {value!r}; pass a whole number, at least 1")
    return int(value)


def check_tol(tol: Any) -> None:
    """Refuse anything but a tolerance or None."""
    if tol is not None and not (isinstance(tol, Real) and 0 <= float(tol) < math.inf):
        raise ValueError(f"tol is {tol!r}; pass a finite number ≥ 0, or None for the default")


def validity(values: Any, name: str) -> tuple[Any, str]:
    """Which values, of a tensor or a number, are in the range of a setting; and that range."""
    if name == "x0":
        return values * 0 == 0, "finite values"
    if isinstance(values, Tensor) and values.is_complex():
        raise ValueError(f"{name} is {values.dtype}; pass real values")
    if name == "total":
        return values * 0 == 0, "finite values"
    if name == "sigma_min":
        return values > 0, "values above 0 (inf for the Lasso)"
    if name == "max_nonzeros":
        return (values >= 0) & (values % 1 == 0), "whole numbers ≥ 0"
    return (values >= 0) & (values < math.inf), "finite values ≥ 0"


def check_setting(value: Any, name: str) -> float | Tensor | None:
    """A setting that may be a tensor, such as `lam` or `row_weights`, with values in its range."""
    if value is None:
        return None
    checked = float(value) if isinstance(value, Real) else as_tensor(value, name)
    if isinstance(checked, Tensor) and checked.is_meta:
        return checked
    refuse_vmap(checked, name)
    valid, remedy = validity(checked, name)
    if not (valid.all() if isinstance(valid, Tensor) else valid):
        bad = checked[~torch.as_tensor(valid)][0].item() if isinstance(checked, Tensor) else checked
        raise ValueError(f"{name} holds {bad:g}; pass {remedy}")
    return checked


def _end(value: Any, default: float, name: str) -> float | Tensor:
    value = default if value is None else value
    checked = float(value) if isinstance(value, Real) else as_tensor(value, name)
    if isinstance(checked, Tensor) and checked.is_complex():
        raise ValueError(f"{name} holds {checked.dtype}; pass real values")
    return checked


def as_interval(low: Any, high: Any, name: str) -> tuple[float | Tensor, float | Tensor]:
    """Two real ends as numbers or tensors, which are infinite in place of None."""
    return _end(low, -math.inf, name), _end(high, math.inf, name)


def check_flag(value: Any, name: str) -> bool:
    """True or False, and nothing that merely counts as true."""
    # A tuple, because older compilers cannot trace a union.
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"{name} is {value!r}; pass True or False")
    return bool(value)


def check_groups(labels: Any, shape: Shape) -> tuple[Tensor, int]:
    """Number the groups from 0 in the order of their labels. Returns `(m,)`, and their count."""
    values = as_tensor(labels, "groups")
    if tuple(values.shape) != shape:
        raise ValueError(
            f"groups has shape {tuple(values.shape)}; pass one whole-number label for each entry "
            f"of x, {shape}"
        )
    if is_compiling():
        # A graph cannot count the groups. It numbers them by rank, and has room for one an entry.
        flat = values.flatten()
        ordered, order = flat.sort()
        ranks = (ordered.diff(prepend=ordered[:1]) > 0).cumsum(0)
        return ranks.scatter(0, order, ranks), flat.shape[0]
    if values.is_complex() or (values.is_floating_point() and values.frac().ne(0).any()):
        raise ValueError("groups holds values that are not whole numbers; pass integer labels")
    # A whole float may be too large for any integer type.
    values = values.detach() if values.is_floating_point() else values.long()
    names, numbers = values.flatten().unique(return_inverse=True)
    return numbers, len(names)


def refuse_complex(nonneg: bool, dtype: torch.dtype, name: str = "nonneg") -> None:
    """Complex numbers have no sign."""
    if nonneg and dtype.is_complex:
        raise ValueError(
            f"{name} needs a real x, but A or b is complex; for a real x, stack the real and "
            "imaginary parts of A and of b as rows"
        )
