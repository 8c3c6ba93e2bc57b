"""Checks of what a caller knows beforehand: signs, groups, and the worth of each measurement."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa._tensors import as_tensor
from torch_scsa.solvers.batch._checks import Layout, Shape
from torch_scsa.threshold._structure import Structure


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
    if values.is_complex() or (values.is_floating_point() and values.frac().ne(0).any()):
        raise ValueError("groups holds values that are not whole numbers; pass integer labels")
    # A whole float may be too large for any integer type.
    values = values.detach() if values.is_floating_point() else values.long()
    names, numbers = values.flatten().unique(return_inverse=True)
    return numbers, len(names)


def refuse_complex(nonneg: bool, dtype: torch.dtype) -> None:
    """Complex numbers have no sign."""
    if nonneg and dtype.is_complex:
        raise ValueError(
            "nonneg needs a real x, but A or b is complex; for a real x, stack the real and "
            "imaginary parts of A and of b as rows"
        )


def check_structure(nonneg: Any, groups: Any, layout: Layout) -> Structure:
    """The signs and groups of one signal."""
    nonneg = check_flag(nonneg, "nonneg")
    refuse_complex(nonneg, layout.dtype)
    if groups is None:
        return Structure(nonneg)
    numbers, count = check_groups(groups, layout.in_shape)
    return Structure(nonneg, numbers.to(layout.device), count)


def weights_by_entry(weights: float | Tensor | None, structure: Structure, shape: Shape) -> Any:
    """Weights `(..., groups)` as `(..., *shape)`, the shape of one signal. Others pass through."""
    if structure.groups is None or not isinstance(weights, Tensor):
        return weights
    if weights.shape[-1:] != (structure.count,) or weights.shape[-len(shape) :] == shape:
        return weights
    groups = structure.groups[: math.prod(shape)].to(weights.device)
    return weights[..., groups].unflatten(-1, shape)


def weigh(b: Tensor, row_weights: Tensor | None) -> Tensor:
    """w∘b, which is 0 where w is, whatever b holds there."""
    return b if row_weights is None else torch.where(row_weights == 0, 0, b) * row_weights
