"""A with its rows weighted, by one set of weights or by each sample's own."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_scsa._base.modes import is_differentiating
from torch_scsa._base.rows import largest, power_of_two, total
from torch_scsa.linear._maps import MatrixMap, OperatorMap, WeightedMap, form
from torch_scsa.linear._sensing import GRID, Sensing
from torch_scsa.linear._spectrum import Spectrum, matrix_bytes
from torch_scsa.linear._survey import Survey
from torch_scsa.operators._norms import root

# Column norms that differ by less than this share are equal but for rounding.
_EVEN = 1e-3


def _matrix_of(base: Sensing) -> MatrixMap | None:
    """A as a matrix, with its gradients, if it is one or is small enough to be factored as one."""
    formed = base.formed.map
    if not isinstance(formed, MatrixMap):
        return None
    if isinstance(base.map, OperatorMap) and is_differentiating():
        return MatrixMap(form(base.map, base.n, base.m, base.dtype, base.scale.device))
    return formed


def weighted(
    base: Sensing, weights: Tensor, unit_columns: bool, scale: Tensor | None = None
) -> "Weighted":
    """Normalise w∘A, for weights `(K, n)`. Gradients reach them, through the column norms too.

    `scale` stands in for that of the base.
    """
    unit = power_of_two(largest(weights))
    rows = weights / unit
    norms = torch.ones_like(unit)
    if unit_columns:
        # This is exact where each column is as strong in every row, as in a Fourier transform.
        energy = rows.square().mean(-1, keepdim=True)
        if (matrix := _matrix_of(base)) is not None:
            lengths = matrix.lengths(rows.square())
            energy = lengths.where(lengths > 0, energy)
        norms = root(energy).masked_fill(energy == 0, 1)
    linear = WeightedMap(base.map, rows, norms)
    scale = (base.scale if scale is None else scale) * unit * norms
    return Weighted(linear, scale, base.n, base.m, base.dtype, base.memory_limit, base)


@dataclass
class Weighted(Sensing):
    """w∘A. Products go through the `base` that all samples share; only factors are their own."""

    map: WeightedMap
    base: Sensing

    @property
    def is_matrix(self) -> bool:
        return self.base.is_matrix

    @property
    def fits(self) -> bool:
        needed = len(self.scale) * matrix_bytes(self.n, self.m, self.dtype)
        return not self.is_matrix or needed <= self.memory_limit

    @property
    def own_entries(self) -> int:
        if self.shared or self._is_mask or not self.memory_limit:
            return 0
        return self.n * (self.m if self.formed.is_matrix else GRID[2] * self._orthogonal)

    @property
    def _orthogonal(self) -> bool:
        return isinstance(self.base.map, OperatorMap) and self.base.map.row_gain is not None

    @cached_property
    def _is_mask(self) -> bool:
        """Whether the rows are orthogonal, and each sample's are equally strong or void."""
        rows = self.map.rows
        return self._orthogonal and bool(((rows == 0) | (rows == largest(rows))).all())

    def _on(self, base: Sensing) -> "Weighted":
        return replace(self, map=self.map._replace(inner=base.map), base=base)

    def _part(self, index: Tensor) -> "Weighted":
        linear = self.map.take(index)
        base = self.base if self.base.shared else replace(self.base, map=linear.inner)
        return replace(self, map=linear, scale=self.scale[index], base=base)

    @cached_property
    def dense(self) -> WeightedMap | None:
        inner = self.base.dense
        return None if inner is None else self.map._replace(inner=inner)

    @property
    def formed(self) -> Sensing:
        # Factoring anew for each sample takes many times as long as an operator's own products.
        # That does not pay where the weights affect all columns alike, as a mask in k-space does.
        norms, rows = self.map.scale, self.map.rows
        if not self.shared and not self.is_matrix:
            even = (norms > (1 - _EVEN) * largest(norms)).all()
            if even & (rows != largest(rows)).any():
                return self
        return self if (base := self.base.formed) is self.base else self._on(base)

    def _explicit(self) -> Sensing:
        """The matrices themselves. They are not kept, as they can be many."""
        assert isinstance(self.map.inner, MatrixMap)
        matrix = self.map.inner.matrix * self.map.rows[..., None] / self.map.scale[:, None]
        linear = MatrixMap(matrix[0] if self.shared else matrix)
        return Sensing(linear, self.scale, self.n, self.m, self.dtype, self.memory_limit)

    def _squared_norm(self) -> Tensor:
        if self.is_matrix and self.fits:
            return self._explicit().squared_norm
        gain = largest(self.map.rows) / self.map.scale.amin(-1, keepdim=True)
        return self.base.squared_norm * gain.square()

    def _spectrum(self) -> Spectrum | None:
        if self.is_matrix:
            return self._explicit()._spectrum() if self.fits else None
        if not self._orthogonal:
            return None
        values = self.base.squared_norm * (self.map.rows / self.map.scale).square()
        if not self._is_mask:
            return Spectrum(None, self.map, values) if self._can_tabulate(self.n) else None
        # A void row has nothing to explain, so the others' eigenvalue may stand for it too.
        return Spectrum(None, self.map, largest(values), total(values.sign()))

    def _survey(self) -> Survey:
        return self._explicit().survey if self.is_matrix and self.fits else super()._survey()
