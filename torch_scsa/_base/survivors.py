"""Elementwise work on only the entries that pass a threshold, where a CPU can skip the others."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_scsa._base.tensors import is_on_host

# With fewer entries, or a larger share of survivors, finding them takes longer than it saves.
_FEWEST, _MOST = 4096, 0.4
# Below this share, a product with them alone is the quicker.
_SCARCE = 0.17


@dataclass
class Survivors:
    """The rising flat `places` of some entries of a tensor of this `shape`. Not for autograd."""

    places: Tensor
    shape: torch.Size

    @staticmethod
    def may_pay(size: Tensor) -> bool:
        """Whether there are enough entries, on a CPU and outside a trace."""
        return is_on_host(size) and size.numel() >= _FEWEST

    @staticmethod
    def above(size: Tensor, bound: Tensor) -> "Survivors | None":
        """The entries that exceed the bound or are NaN, where that `may_pay`; None if many do."""
        # NumPy compares and finds three times as fast as torch.
        passed = size.numpy(force=True) <= bound.numpy(force=True)
        np.logical_not(passed, out=passed)
        if np.count_nonzero(passed) > _MOST * passed.size:
            return None
        return Survivors(torch.from_numpy(np.flatnonzero(passed)), torch.Size(passed.shape))

    def of(self, values: Tensor) -> Tensor:
        """Their values in a tensor that broadcasts to `shape`."""
        if values.numel() == 1:
            return values.reshape(1)
        if values.shape == self.shape and values.is_contiguous():
            return values.view(-1).index_select(0, self.places)
        if values.shape == (*self.shape[:-1], 1):
            return torch.from_numpy(values.numpy(force=True).repeat(np.diff(self._edges)))
        return values.expand(self.shape).take(self.places)

    def among_zeros(self, values: Tensor) -> Tensor:
        """The inverse of `of`."""
        result = values.new_zeros(self.shape)
        # `put_` would raise under `use_deterministic_algorithms`.
        result.view(-1).index_copy_(0, self.places, values)
        return result

    def are_scarce(self) -> bool:
        """Whether `times` is quicker than a product with all the zeros."""
        return len(self.places) < _SCARCE * self.shape.numel()

    @cached_property
    def _edges(self) -> NDArray[np.intp]:
        """Where each row starts among the places, and where the last one ends."""
        firsts = np.arange(0, self.shape.numel() + 1, self.shape[-1])
        return self.places.numpy().searchsorted(firsts)

    def _by_row(self, reduction: np.ufunc, values: Tensor) -> Tensor:
        result, filled = values.new_zeros((*self.shape[:-1], 1)), np.diff(self._edges) > 0
        starts = self._edges[:-1][filled]
        result.view(-1).numpy()[filled] = reduction.reduceat(values.numpy(), starts)
        return result

    def totals(self, values: Tensor) -> Tensor:
        """The sum of their values in each row, `(B, 1)`."""
        return self._by_row(np.add, values)

    def peaks(self, values: Tensor) -> Tensor:
        """The largest of their values in each row, or 0 if it has none."""
        return self._by_row(np.maximum, values)

    def times(self, values: Tensor, matrix: Tensor) -> Tensor:
        """`among_zeros(values) @ matrix`."""
        columns, starts = self.places % self.shape[-1], torch.from_numpy(self._edges[:-1])
        return embedding_bag(columns, matrix, starts, mode="sum", per_sample_weights=values)
