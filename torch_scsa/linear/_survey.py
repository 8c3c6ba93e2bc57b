"""The coherence and structure of an A with about unit columns, estimated from a few products."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import norm, squared, total
from torch_scsa._base.tensors import is_on_host, real_dtype
from torch_scsa.linear._maps import Map, MatrixMap
from torch_scsa.linear._supplied import has_columns, some_columns
from torch_scsa.operators._norms import hashed

# How many evenly spaced columns are compared with all others. An operator pays a product for each,
# and one that differs between samples pays it for every sample.
_MATRIX_COLUMNS, _OPERATOR_COLUMNS, _OWN_COLUMNS = 512, 16, 2
# The most entries that one call of an operator is given.
_BLOCK = 2**18


class Survey(NamedTuple):
    """Properties of K matrices, K = 1 for a shared A.

    Attributes:
        void: Which rows are zero, `(K, n)`.
        coherence: The largest correlation that was seen between two columns, `(K, 1)`.
        interference: A column's summed squared correlations with the others, over the m/n of a
            random matrix, `(K, 1)`. It is 0 for orthogonal columns.
        mixes: Whether each column correlates with most others alike, as in a random matrix, and
            not with a few, as in one of separate blocks or bands, `(K, 1)`.
    """

    void: Tensor
    coherence: Tensor
    interference: Tensor
    mixes: Tensor


def with_void(found: Survey, void: Tensor) -> Survey:
    """The survey of A under weights that are 0 in the rows `void`, `(K, n)`: A's own."""
    return Survey(void | found.void, *[fact.expand(len(void), -1) for fact in found[1:]])


def _columns(A: Map, chosen: Tensor, n: int, m: int, dtype: torch.dtype) -> list[Tensor]:
    """These columns of an operator, as rows, in parts that suit one call of it."""
    if has_columns(A) and is_on_host(chosen):
        ones = chosen.new_ones(len(chosen), 1, dtype=dtype)
        return [some_columns(A, chosen[:, None], ones != 0).apply(ones)]
    width = max(_BLOCK // max(n, m), 1) if A.is_shared() else 1
    places = torch.arange(m, device=chosen.device)
    return [A.apply((places == part[:, None]).to(dtype)) for part in chosen.split(width)]


def survey(A: Map, n: int, m: int, dtype: torch.dtype, device: torch.device) -> Survey:
    """Look at some columns of Aᴴ·A."""
    count = _OPERATOR_COLUMNS if A.is_shared() else _OWN_COLUMNS
    count = min(m, min(_MATRIX_COLUMNS, 4 * n) if isinstance(A, MatrixMap) else count)
    chosen = torch.arange(count, device=device) * m // count
    if isinstance(A, MatrixMap):
        matrix = A.matrix.reshape(-1, n, m)
        void = matrix.abs().amax(-1) == 0
        gram = (matrix if count == m else matrix.index_select(-1, chosen)).mH @ matrix
    else:
        void = A.apply(hashed(m, real_dtype(dtype), device).to(dtype)) == 0
        images = [A.adjoint(part).abs() for part in _columns(A, chosen, n, m, dtype)]
        gram = torch.cat(images)[None] if A.is_shared() else torch.stack(images, 1)
    diagonal = chosen[:, None].expand(gram.shape[0], -1, -1)
    squares = squared(gram.scatter(-1, diagonal, 0)).flatten(1)
    whole = total(squares)
    # Gaussian correlations have a kurtosis of 3, and those of two separate blocks twice that.
    mixes = norm(squares) ** 2 * squares.shape[-1] < 4.5 * whole**2
    return Survey(void, squares.amax(-1, keepdim=True).sqrt(), whole * (n / m / count), mixes)
