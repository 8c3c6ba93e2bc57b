"""What some operators give besides products: the eigenvectors of A·Aᴴ, or single columns."""

import torch
from torch import Tensor

from torch_scsa.linear._maps import EntriesMap, Map, OperatorMap
from torch_scsa.linear._spectrum import Spectrum
from torch_scsa.operators import Sparse
from torch_scsa.operators._support import like


def supplied_spectrum(A: OperatorMap, dtype: torch.dtype) -> Spectrum | None:
    """None unless the operator supplies one."""
    scale = A.scale.reshape(A.operator.in_shape if A.scale.numel() > 1 else ())
    if (known := A.operator._row_spectrum(scale, dtype)) is None:
        return None
    basis, values = known[0], known[1].reshape(1, -1)
    # What rounding leaves of a null direction would be inverted as if it were a measurement.
    values = values * (values > (16 * torch.finfo(dtype).eps) ** 2 * values.amax())
    rows = OperatorMap(basis.H @ A.operator, A.scale, None)
    return Spectrum(OperatorMap(basis, scale.new_ones(1, 1), None), rows, values)


def has_columns(A: Map) -> bool:
    """Whether `some_columns` takes A."""
    return isinstance(A, OperatorMap) and type(A.operator) is Sparse


def some_columns(A: Map, index: Tensor, live: Tensor) -> EntriesMap:
    """Each sample's columns `index`, `(B, k)`. Those that are not `live` are zero."""
    assert isinstance(A, OperatorMap)
    assert isinstance(A.operator, Sparse)
    rows, places, values = A.operator._entries_of(index, live)
    scale = A.scale[0].expand(A.operator.in_shape)[index].gather(1, places)
    n, k = A.operator.out_shape[0], index.shape[-1]
    return EntriesMap(rows, places, like(values, scale) / scale, n, k)
