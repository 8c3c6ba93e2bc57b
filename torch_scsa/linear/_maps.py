"""A as the iterations see it: a linear map on batches of flat vectors."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from torch_scsa._base.rows import norm, squared, take
from torch_scsa.operators import Operator

# The most entries that one call of an operator is given while it is formed.
_BLOCK = 2**20


class MatrixMap(NamedTuple):
    """One matrix `(n, m)` for all samples, or one for each, `(B, n, m)`."""

    matrix: Tensor

    def apply(self, x: Tensor) -> Tensor:
        """`(B, m)` to `(B, n)`."""
        return linear(x, self.matrix) if self.is_shared() else _rows_times(x, self.matrix.mT)

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, n)` to `(B, m)`."""
        return _rows_times(y, self.matrix.conj() if self.matrix.is_complex() else self.matrix)

    # Not a property, which older compilers cannot trace on a named tuple.
    def is_shared(self) -> bool:
        """Whether all samples have the same A."""
        return self.matrix.ndim == 2

    def take(self, index: Tensor) -> "MatrixMap":
        """The map for a subset of the samples."""
        return self if self.is_shared() else MatrixMap(self.matrix[index])

    def columns(self, index: Tensor) -> Tensor:
        """Each sample's columns `index`, `(B, k)`, as rows: `(B, k, n)`."""
        samples = torch.arange(len(index), device=index.device)[:, None]
        return self.matrix.mT[index] if self.is_shared() else self.matrix.mT[samples, index]

    def after(self, rows: Tensor) -> Tensor:
        """Each sample's `rows` times A: `(B, k, n)` to `(B, k, m)`."""
        return rows @ self.matrix

    def lengths(self, weights: Tensor | None = None) -> Tensor:
        """‖aⱼ‖², `(K, m)`, with the squares of the rows counted by their `weights`."""
        if weights is not None:
            return MatrixMap(squared(self.matrix)).adjoint(weights)
        return norm(self.matrix.mT).square().reshape(-1, self.matrix.shape[-1])


def _rows_times(rows: Tensor, matrix: Tensor) -> Tensor:
    return rows @ matrix if matrix.ndim == 2 else torch.bmm(rows[:, None], matrix)[:, 0]


def _over(x: Tensor, scale: Tensor) -> Tensor:
    """x/scale. A complex division takes several times as long as a product."""
    return x * scale.reciprocal() if x.is_complex() else x / scale


class OperatorMap(NamedTuple):
    """An operator whose columns are divided by `scale`, `(1, 1)` or `(1, m)`.

    `row_gain`, `(1, 1)`, is c if the scaled operator has A·Aᴴ = c·I.
    """

    operator: Operator
    scale: Tensor
    row_gain: Tensor | None

    def apply(self, x: Tensor) -> Tensor:
        """`(B, m)` to `(B, n)`."""
        x = x if self._scales_output() else _over(x, self.scale)
        y = self.operator(x.reshape(x.shape[0], *self.operator.in_shape)).flatten(1)
        return _over(y, self.scale) if self._scales_output() else y

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, n)` to `(B, m)`."""
        y = _over(y, self.scale) if self._scales_output() else y
        x = self.operator.adjoint(y.reshape(y.shape[0], *self.operator.out_shape)).flatten(1)
        return x if self._scales_output() else _over(x, self.scale)

    def _scales_output(self) -> bool:
        """One divisor for all columns is applied on the shorter side."""
        A = self.operator
        return self.scale.shape[-1] == 1 and math.prod(A.out_shape) < math.prod(A.in_shape)

    def is_shared(self) -> bool:
        """Whether all samples have the same A."""
        return True

    def take(self, index: Tensor) -> "OperatorMap":
        """The map for a subset of the samples."""
        return self


class WeightedMap(NamedTuple):
    """The map `inner` with its rows times `rows`, `(K, n)`, and its columns over `scale`.

    `scale` is `(K, m)` or `(K, 1)`. K is 1 only if all samples share the weights and `inner`, or
    there is a single sample. Where `inner` is a `MatrixMap`, this has that class's methods too.
    """

    inner: Any
    rows: Tensor
    scale: Tensor

    def apply(self, x: Tensor) -> Tensor:
        """`(B, m)` to `(B, n)`."""
        y: Tensor = self.inner.apply(_over(x, self.scale))
        return y * self.rows

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, n)` to `(B, m)`."""
        x: Tensor = self.inner.adjoint(y * self.rows)
        return _over(x, self.scale)

    def is_shared(self) -> bool:
        """Whether all samples have the same A."""
        return self.rows.shape[0] == 1 and self.inner.is_shared()

    def take(self, index: Tensor) -> "WeightedMap":
        """The map for a subset of the samples."""
        if self.is_shared():
            return self
        return WeightedMap(self.inner.take(index), self.rows[index], self.scale[index])

    def columns(self, index: Tensor) -> Tensor:
        columns: Tensor = self.inner.columns(index)
        scale = self.scale.expand(len(index), self.inner.matrix.shape[-1]).gather(1, index)
        return columns * self.rows[:, None] / scale[..., None]

    def after(self, rows: Tensor) -> Tensor:
        product: Tensor = self.inner.after(rows * self.rows[:, None])
        return product / self.scale[:, None]

    def lengths(self) -> Tensor:
        lengths: Tensor = self.inner.lengths(self.rows.square())
        return lengths / self.scale.square()


class JointMap(NamedTuple):
    """`inner` on each of several `signals`, which are laid end to end in one sample."""

    inner: Any
    signals: int

    def apart(self, values: Tensor) -> Tensor:
        """`(B, signals·size)` to `(B·signals, size)`."""
        return values.reshape(-1, values.shape[-1] // self.signals)

    def together(self, values: Tensor) -> Tensor:
        """The inverse of `apart`."""
        return values.reshape(-1, values.shape[-1] * self.signals)

    def members(self, index: Tensor) -> Tensor:
        """The numbers of the signals of these samples."""
        offsets = torch.arange(self.signals, device=index.device)
        return (index[:, None] * self.signals + offsets).flatten()

    def apply(self, x: Tensor) -> Tensor:
        """`(B, m)` to `(B, n)`."""
        return self.together(self.inner.apply(self.apart(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, n)` to `(B, m)`."""
        return self.together(self.inner.adjoint(self.apart(y)))

    def lengths(self) -> Tensor:
        """‖aⱼ‖², `(K, m)`, if `inner` knows its own."""
        lengths = self.inner.lengths()
        return lengths.repeat(1, self.signals) if self.is_shared() else self.together(lengths)

    def is_shared(self) -> bool:
        """Whether all samples have the same A."""
        return bool(self.inner.is_shared())

    def take(self, index: Tensor) -> "JointMap":
        """The map for a subset of the samples."""
        if self.is_shared():
            return self
        return JointMap(self.inner.take(self.members(index)), self.signals)


class EntriesMap(NamedTuple):
    """A sparse `(n, m)` matrix for each sample, as lists `(B, E)` that zeros fill to one length."""

    rows: Tensor
    columns: Tensor
    values: Tensor
    n: int
    m: int

    def apply(self, x: Tensor) -> Tensor:
        """`(B, m)` to `(B, n)`."""
        terms = x.gather(1, self.columns) * self.values
        return terms.new_zeros(len(x), self.n).scatter_add_(1, self.rows, terms)

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, n)` to `(B, m)`."""
        return EntriesMap(self.columns, self.rows, self.values.conj(), self.m, self.n).apply(y)

    def bound(self) -> Tensor:
        """An upper bound on ‖A‖², and at least 1: the largest row sum of |A|ᵀ·|A|."""
        sizes = self._replace(values=self.values.abs())
        sums = sizes.adjoint(sizes.apply(sizes.values.new_ones(len(self.rows), self.m)))
        return sums.amax(-1, keepdim=True).clamp(min=1)

    def is_shared(self) -> bool:
        """Whether all samples have the same A."""
        return False

    def take(self, index: Tensor) -> "EntriesMap":
        """The map for a subset of the samples."""
        return take(self, index)


Map = MatrixMap | OperatorMap | WeightedMap | JointMap | EntriesMap
# The maps whose columns can be read.
Dense = MatrixMap | WeightedMap | JointMap


def unit_vectors(
    size: int, width: int, dtype: torch.dtype, device: torch.device
) -> Iterator[Tensor]:
    """The rows of the identity, `width` at a time."""
    places = torch.arange(size, device=device)
    return ((places == part[:, None]).to(dtype) for part in places.split(width))


def form(A: OperatorMap, n: int, m: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The matrix of an operator, by its rows or its columns, whichever are fewer."""
    blocks = unit_vectors(min(n, m), max(1, _BLOCK // max(n, m)), dtype, device)
    if n < m:
        return torch.cat([A.adjoint(block) for block in blocks]).conj_physical()
    return torch.cat([A.apply(block) for block in blocks]).mT.contiguous()
