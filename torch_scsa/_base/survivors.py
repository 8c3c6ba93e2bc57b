"""Elementwise work on only the entries that pass a threshold, where a CPU can skip the others."""

from typing import NamedTuple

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


class Survivors(NamedTuple):
    """The rising flat `places` of some entries of a tensor of this `shape`. Not for autograd."""

    places: Tensor
    shape: torch.Size

    @staticmethod
    def may_pay(size: Tensor) -> bool:
        """Whether there are enough entries, on a CPU and outside a trace."""
        return is_on_host(size) and size.numel() >= _FEWEST

    @staticmethod
    def above(size: Tensor, bound: Tensor | float) -> "Survivors | None":
        """The entries that exceed the bound or are NaN; None if all had better be computed."""
        if not Survivors.may_pay(size):
            return None
        # NumPy compares and finds three times as fast as torch.
        limit = bound.detach().numpy() if isinstance(bound, Tensor) else bound
        passed = size.detach().numpy() <= limit
        np.logical_not(passed, out=passed)
        if np.count_nonzero(passed) > _MOST * passed.size:
            return None
        return Survivors(torch.from_numpy(np.flatnonzero(passed)), torch.Size(passed.shape))

    def of(self, values: Tensor) -> Tensor:
        """Their values in a tensor that broadcasts to `shape`."""
        if values.numel() == 1:
            return values.reshape(())
        if values.shape == self.shape and values.is_contiguous():
            return values.view(-1).index_select(0, self.places)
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

    def _starts(self) -> NDArray[np.intp]:
        """Where each row of a `(B, m)` shape starts among the places."""
        rows, m = self.shape
        return self.places.numpy().searchsorted(m * np.arange(rows))

    def totals(self, *values: Tensor) -> list[Tensor]:
        """For each of these, its sum in each row, `(B, 1)`."""
        starts = self._starts()
        sums = values[0].new_zeros(len(values), len(starts), 1)
        filled = np.flatnonzero(np.diff(starts, append=len(self.places)))
        for out, terms in zip(sums.numpy(), values, strict=True):
            out[filled, 0] = np.add.reduceat(terms.numpy(), starts[filled])
        return list(sums)

    def times(self, values: Tensor, matrix: Tensor) -> Tensor:
        """`among_zeros(values) @ matrix`."""
        columns, starts = self.places % self.shape[-1], torch.from_numpy(self._starts())
        return embedding_bag(columns, matrix, starts, mode="sum", per_sample_weights=values)
