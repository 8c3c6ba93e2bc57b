"""A sparse matrix."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import copy
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_scsa._base.modes import is_differentiating, is_mapped
from torch_scsa._base.tensors import as_tensor, is_compiling, working_dtype
from torch_scsa.operators._base import Operator
from torch_scsa.operators._compressed import Pattern, differentiable, product
from torch_scsa.operators._norms import root, unit_of
from torch_scsa.operators._support import as_data, by_parts, like, over_batch, store


def is_sparse(A: Any) -> bool:
    """Whether `A` is a sparse matrix of torch or SciPy."""
    if isinstance(A, Tensor):
        return A.layout != torch.strided
    scipy_sparse = sys.modules.get("scipy.sparse")
    return scipy_sparse is not None and bool(scipy_sparse.issparse(A))


def _coalesced(matrix: Tensor) -> Tensor:
    """`matrix` as sorted coordinates and values, with duplicates summed."""
    if not (matrix.is_floating_point() or matrix.is_complex()):
        # torch cannot sum or move the wider unsigned types, and the narrow ones would overflow.
        matrix = matrix.to(working_dtype(matrix.dtype))
    coordinates: Tensor = matrix.to_sparse_coo().coalesce()
    return coordinates


def _compressed(matrix: Tensor) -> tuple[Tensor, Pattern]:
    """The values in row-major order, and their places."""
    coordinates = _coalesced(matrix)
    (rows, columns), (n, m) = coordinates.indices(), matrix.shape
    by_column, order = columns.sort(stable=True)
    row_starts = torch.searchsorted(rows, torch.arange(n, device=rows.device))
    column_starts = torch.searchsorted(by_column, torch.arange(m, device=rows.device))
    return coordinates.values(), Pattern(columns, row_starts, rows[order], column_starts, order)


def _compressed_by_scipy(matrix: Any) -> tuple[Tensor, Pattern]:
    """The same for a SciPy matrix. SciPy counts where torch would sort, which is much quicker."""
    # Duplicates of a narrow integer would overflow in their sum.
    dtype = matrix.dtype if matrix.dtype.kind in "fc" else np.float32
    by_column = matrix.format == "csc"
    if matrix.format == "coo":
        matrix = type(matrix)((matrix.data.astype(dtype), (matrix.row, matrix.col)), matrix.shape)
    # A matrix that comes by column is its transpose by row, and is converted only once.
    own = (matrix.T if by_column else matrix).tocsr(copy=True)
    # SciPy's conversions would write wherever an index out of range points.
    own.check_format(full_check=True)
    own.data = own.data.astype(dtype, copy=False)
    own.sum_duplicates()
    values, own.data = own.data, np.arange(own.nnz, dtype=own.indices.dtype)
    other = own.tocsc()
    rows, columns, order = own, other, other.data
    if by_column:
        rows, columns, values, order = other, own, values[other.data], np.empty_like(order)
        order[other.data] = own.data
    places = rows.indices, rows.indptr[:-1], columns.indices, columns.indptr[:-1], order
    return as_tensor(values, "the matrix"), Pattern(*(torch.from_numpy(p).long() for p in places))


class Sparse(Operator):
    """Multiplication by a sparse `(n, m)` matrix: `(..., m)` to `(..., n)`.

    Args:
        matrix: A torch sparse tensor or SciPy sparse array in any layout, which is copied, or a
            sparse `nn.Parameter`, whose values may change but whose pattern may not.

    Example:
        >>> Sparse(torch.tensor([[0.0, 2.0, 0.0], [1.0, 0.0, 1.0]]).to_sparse())(torch.ones(3))
        tensor([2., 2.])
    """

    trusted = True
    # The sparse parameter, or else just its values in row-major order.
    entries: Tensor
    columns: Tensor
    row_starts: Tensor
    # The transpose: the entries' order by column, and in that order their rows.
    order: Tensor
    rows: Tensor
    column_starts: Tensor
    # Only the copy that `_fixed` makes has these: the values, by row and by column.
    _known: tuple[Tensor, Tensor] | None = None

    def __init__(self, matrix: Any) -> None:
        if not is_sparse(matrix):
            raise TypeError(
                f"Sparse needs a torch or SciPy sparse matrix, got {type(matrix).__name__}; "
                "use Dense for a dense one"
            )
        if matrix.ndim != 2 or (isinstance(matrix, Tensor) and matrix.dense_dim()):
            raise ValueError(
                f"Sparse needs one (n, m) matrix that is sparse in both dimensions, got shape "
                f"{tuple(matrix.shape)}"
            )
        if isinstance(matrix, nn.Parameter) and matrix.is_complex() and not matrix.is_sparse:
            raise ValueError("a complex sparse parameter must have the COO layout: to_sparse_coo()")
        n, m = matrix.shape
        super().__init__(m, n)
        compress = _compressed if isinstance(matrix, Tensor) else _compressed_by_scipy
        values, pattern = compress(matrix)
        values = as_data(values, "the matrix")
        store(self, "entries", matrix if isinstance(matrix, nn.Parameter) else values)
        for name in ("columns", "row_starts", "order", "rows", "column_starts"):
            store(self, name, getattr(pattern, name))

    def forward(self, x: Tensor) -> Tensor:
        return over_batch(self._forward, x, self.in_shape, self.out_shape, self.dtype)

    def adjoint(self, y: Tensor) -> Tensor:
        return over_batch(self._adjoint, y, self.out_shape, self.in_shape, self.dtype)

    def column_norms(self) -> Tensor:
        modulus = self._values().to(working_dtype(self.dtype)).abs()
        zeros = modulus.new_zeros(self.in_shape)
        unit = unit_of(zeros.scatter_reduce(0, self.columns, modulus.detach(), "amax"))
        return unit * root(zeros.index_add(0, self.columns, (modulus / unit[self.columns]) ** 2))

    @property
    def dtype(self) -> torch.dtype:
        return self.entries.dtype

    def __deepcopy__(self, memo: dict[int, Any]) -> Sparse:
        entries = self.entries
        if is_sparse(entries):
            # torch cannot deep-copy a sparse parameter.
            twin = nn.Parameter(entries.detach().clone(), entries.requires_grad)
            memo.setdefault(id(entries), twin)
        clone = memo[id(self)] = type(self).__new__(type(self))
        clone.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return clone

    def _fixed(self, dtype: torch.dtype) -> Operator:
        twin = self._twin()
        twin._known = self._values(), self._by_column()
        return twin

    def _entries_of(self, index: Tensor, live: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, places in `index` and values of the entries in the `live` columns `index`.

        Both are `(B, k)`. The results are `(B, E)`, with values of 0 after a sample's last entry.
        """
        device, starts, values = index.device, self.column_starts, self._by_column()
        index, live = index.to(starts.device), live.to(starts.device)
        last = len(starts) - 1
        stops = starts[(index + 1).clamp(max=last)].masked_fill(index == last, len(values))
        ends = ((stops - starts[index]) * live).cumsum(-1)
        entry = torch.arange(int(ends.max()), device=starts.device).repeat(len(index), 1)
        places = torch.searchsorted(ends, entry, right=True).clamp(max=index.shape[-1] - 1)
        used = entry < ends[:, -1:]
        source = (entry + (stops - ends).gather(1, places)) * used
        return self.rows[source].to(device), places.to(device), (values[source] * used).to(device)

    def _by_column(self) -> Tensor:
        if self._known is not None:
            return self._known[1]
        return self._values().index_select(0, self.order)

    def _values(self) -> Tensor:
        if self._known is not None:
            return self._known[0]
        return _coalesced(self.entries).values() if is_sparse(self.entries) else self.entries

    def _forward(self, batch: Tensor) -> Tensor:
        return self._product(batch, False)

    def _adjoint(self, batch: Tensor) -> Tensor:
        return self._product(batch, True)

    def _product(self, batch: Tensor, adjoint: bool) -> Tensor:
        places = (self.columns, self.row_starts, self.rows, self.column_starts, self.order)
        tracked = not is_compiling() and (is_differentiating() or is_mapped(batch))
        values = self._by_column() if adjoint and not tracked else self._values()

        def times(weights: Tensor) -> Tensor:
            weights = like(weights, batch).contiguous()
            if tracked:
                pattern = Pattern(*[index.to(batch.device) for index in places])
                return by_parts(lambda x: differentiable(x, weights, pattern, adjoint), batch)
            sources, starts = (index.to(batch.device) for index in places[2 * adjoint :][:2])
            return by_parts(lambda x: product(x, sources, starts, weights), batch)

        if not values.is_complex():
            return times(values)
        return times(values.real) + (-1j if adjoint else 1j) * times(values.imag)
