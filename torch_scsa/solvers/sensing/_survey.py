"""How far an A with unit columns is from a random matrix."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.operators._norms import probes
from torch_scsa.solvers.batch import largest, squared
from torch_scsa.solvers.sensing._maps import Map, MatrixMap

_COLUMNS = 16
# The correlation from which two columns are easily taken for each other.
_CLOSE = 0.65


class Survey(NamedTuple):
    """Properties of K matrices, each `(K, 1)`.

    Attributes:
        rows: How many rows are not zero.
        spread: The variance of the eigenvalues of A·Aᴴ, over their squared mean.
        structured: Whether columns are much closer to each other than in a Gaussian matrix.
            Message passing then oscillates unless it is damped.
        coherent: Whether columns have neighbours so close that message passing mistakes them for
            each other, and ends in a poor local minimum.
        uneven: Whether some columns are measured much better than others, or have a close
            neighbour, as with Fourier samples of wavelets.
    """

    rows: Tensor
    spread: Tensor
    structured: Tensor
    coherent: Tensor
    uneven: Tensor


def survey(A: Map, n: int, m: int, dtype: torch.dtype, device: torch.device) -> Survey:
    """Look at a few evenly spaced columns of Aᴴ·A."""
    count = min(m, _COLUMNS)
    chosen = (torch.arange(count, device=device) * 2 + 1) * m // (2 * count)
    # A transform's few coarse columns come first, and hold most of a natural signal.
    chosen[0] = 0
    diagonal = torch.arange(m, device=device) == chosen[:, None]
    if isinstance(A, MatrixMap):
        matrix = A.matrix.reshape(-1, n, m)
        rows = (matrix.abs().amax(-1) > 0).sum(-1, keepdim=True)
        gram = squared(matrix[..., chosen].mH @ matrix)
    else:
        rows = (A.apply(probes((1, m), dtype, device)) != 0).sum(-1, keepdim=True)
        gram = torch.cat([squared(A.adjoint(A.apply(e.to(dtype)))) for e in diagonal.split(4)])[
            None
        ]
    rows = rows.clamp(min=1).to(gram.dtype)
    own = (gram * diagonal).sum(-1)
    nearest = (gram.masked_fill(diagonal, 0).amax(-1) / own.clamp(min=1e-6)).sqrt()
    random = (2 * math.log(2 * m) / rows).sqrt()
    spread = gram.sum(-1).mean(-1, keepdim=True) * rows.clamp(max=m) / m - 1
    typical = nearest.mean(-1, keepdim=True)
    structured = typical > (1.5 * random).clamp(max=0.5)
    uneven = (largest(own) > 2 * own.amin(-1, keepdim=True)) | (largest(nearest) > _CLOSE)
    return Survey(rows, spread.clamp(min=0), structured, typical > _CLOSE, uneven)
