"""Ways of measuring an image that several scripts use."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional

import torch_scsa as ts


def blocks(matrix: Tensor, shape: Sequence[int]) -> ts.operators.Operator:
    """A matrix with orthonormal rows, applied to each square block of an image."""
    side = math.isqrt(matrix.shape[1])
    return ts.operators.FromFunction(
        lambda x: functional.unfold(x[:, None], side, stride=side).mT @ matrix.T,
        shape,
        adjoint=lambda y: functional.fold((y @ matrix).mT, tuple(shape), side, stride=side)[:, 0],
        row_gain=1.0,
    )
