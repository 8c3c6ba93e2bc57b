"""The shapes of one b and one x, under a matrix or an operator."""

from typing import Any

from torch import Tensor

from torch_scsa._base.layout import Shape
from torch_scsa.linear._transform import signal_shape
from torch_scsa.nn._layer import input_shape
from torch_scsa.operators import Operator


def shapes_of(A: Tensor | Operator) -> tuple[Shape, Shape]:
    """What A gives, and what it takes."""
    return (A.shape[-2],) if isinstance(A, Tensor) else A.out_shape, input_shape(A)


def signal_shape_of(layer: Any) -> Shape:
    """The shape of one x that a layer returns."""
    taken = input_shape(layer.A)
    return taken if layer.transform is None else signal_shape(taken, layer.transform)
