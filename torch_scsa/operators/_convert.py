"""Whatever a user passes as A, as an `Operator`."""

import sys
from typing import Any

import torch

from torch_scsa._base.modes import untransformed
from torch_scsa.operators._algebra import Composition, Reshape, same_layout
from torch_scsa.operators._base import Operator
from torch_scsa.operators._dense import Dense
from torch_scsa.operators._numpy import NumpyOperator
from torch_scsa.operators._physics import from_physics, is_physics
from torch_scsa.operators._sparse import Sparse, is_sparse
from torch_scsa.operators._support import ShapeLike, as_shape


def _is_numpy_operator(A: Any) -> bool:
    # A library that has not been imported cannot have made A.
    modules = (sys.modules.get(name) for name in ("scipy.sparse.linalg", "pylops"))
    return any(module is not None and isinstance(A, module.LinearOperator) for module in modules)


def is_operator(A: Any) -> bool:
    """Whether `A` is an operator of any supported library, as opposed to a dense matrix."""
    return isinstance(A, Operator) or is_sparse(A) or _is_numpy_operator(A) or is_physics(A)


def needs_shape(A: Any) -> bool:
    """Whether `as_operator` needs `in_shape` or `like` to convert `A`."""
    return is_physics(A)


def as_operator(A: Any, *, in_shape: ShapeLike | None = None, like: Any = None) -> Operator:
    """Return `A` as an `Operator`, without making it dense.

    Args:
        A: An `Operator`, a dense or sparse `(n, m)` matrix, a SciPy `LinearOperator`, a PyLops
            operator or a DeepInverse `LinearPhysics`.
        in_shape: The shape of one input. A matrix then acts on that input flattened by rows.
        like: A batch of measurements `(B, *out_shape)`. A DeepInverse physics carries no shapes,
            so it needs this or `in_shape`. Ignored for anything else.

    Example:
        >>> A = as_operator(torch.ones(5, 12), in_shape=(3, 4))
        >>> A(torch.ones(2, 3, 4)).shape
        torch.Size([2, 5])
    """
    shape = None if in_shape is None else as_shape(in_shape, "in_shape")
    if is_physics(A):
        return from_physics(A, shape, like)
    converted = _convert(A)
    if shape is None or shape == converted.in_shape:
        return converted
    if not same_layout(shape, converted.in_shape):
        raise ValueError(f"in_shape is {shape}, but A takes inputs of shape {converted.in_shape}")
    return Composition(converted, Reshape(shape, converted.in_shape))


def compose(left: Any, right: Any) -> Operator:
    """`left @ right`, where one side is an `Operator` and lends the other any missing shape."""
    if needs_shape(left):
        left = as_operator(left, in_shape=right.out_shape)
    if needs_shape(right):
        right = as_operator(right, like=torch.empty(0, *left.in_shape, device=left._device))
    return Composition(as_operator(left), as_operator(right))


def _convert(A: Any) -> Operator:
    if isinstance(A, Operator):
        return A
    if is_sparse(A):
        return Sparse(A)
    if _is_numpy_operator(A):
        with untransformed():
            return NumpyOperator(A)
    if callable(A):
        raise TypeError(
            f"A is a callable ({type(A).__name__}), whose shapes are unknown; wrap it as "
            "torch_scsa.operators.FromFunction(A, in_shape)"
        )
    return Dense(A)
