"""Groups of entries, whose norms a penalty takes in place of |x|."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_scsa._base.modes import is_differentiating
from torch_scsa._base.rows import read


def _has_kink(x: Tensor) -> bool:
    """Whether a second derivative of |x| may be taken, which is NaN at a complex 0."""
    return x.is_complex() and is_differentiating()


@dataclass(frozen=True, eq=False)
class Groups:
    """A partition of the entries of x `(..., m)`.

    A quantity of a group is repeated at each of its entries, so that it has the shape of x, and
    the formulas for single entries serve groups too.

    Attributes:
        labels: The group of each entry, from 0 to `count` − 1, `(m,)`; None if each is its own.
    """

    labels: Tensor | None = None
    count: int = 0

    def joined(self, signals: int, m: int, device: torch.device) -> "Groups":
        """For this many signals of m entries, laid end to end, that share their support."""
        if self.labels is None:
            return Groups(torch.arange(m, device=device).repeat(signals), m)
        return Groups(self.labels.repeat(signals), self.count)

    def of_one(self, m: int, device: torch.device) -> "Groups":
        """The inverse of `joined`."""
        if self.labels is None or self.count == m:
            return SINGLES
        return Groups(self.labels[:m].to(device), self.count)

    def sum(self, values: Tensor) -> Tensor:
        """The sum over each entry's group."""
        if self.labels is None:
            return values
        index = self.labels.expand(values.shape)
        sums = values.new_zeros(*values.shape[:-1], self.count).scatter_add(-1, index, values)
        return sums.gather(-1, index)

    def compact(self, values: Tensor) -> Tensor:
        """A quantity of each group, listed once: `(..., m)` to `(..., count)`."""
        if self.labels is None:
            return values
        empty = values.new_zeros(*values.shape[:-1], self.count)
        return empty.scatter(-1, self.labels.expand(values.shape), values)

    def expanded(self, values: Tensor) -> Tensor:
        """The inverse of `compact`."""
        return values if self.labels is None else values[..., self.labels]

    def mean(self, values: Tensor) -> Tensor:
        """The mean over each entry's group."""
        return values if self.labels is None else self.sum(values) / self.members(values.dtype)

    def members(self, dtype: torch.dtype) -> Tensor | int:
        """The number of entries in each entry's group, `(m,)`."""
        return 1 if self.labels is None else self.sum(torch.ones_like(self.labels, dtype=dtype))

    @cached_property
    def kinds(self) -> tuple[tuple[int, ...], Tensor | None]:
        """The distinct sizes of the groups, rising, and which of them each entry's group has."""
        if not isinstance(members := self.members(torch.long), Tensor):
            return (1,), None
        sizes, kind = members.unique(return_inverse=True)
        return tuple(read(*sizes)), kind

    @cached_property
    def by_size(self) -> tuple[Tensor, ...]:
        """For each of those sizes, the entries of its groups, with a row for each group."""
        sizes, kind = self.kinds
        assert self.labels is not None
        assert kind is not None
        order = self.labels.argsort(stable=True)
        return tuple(order[kind[order] == i].view(-1, size) for i, size in enumerate(sizes))

    def size(self, x: Tensor) -> Tensor:
        """‖x_g‖, with derivatives of 0 where it is 0."""
        if self.labels is None:
            return x.where(x != 0, 1).abs() * (x != 0) if _has_kink(x) else x.abs()
        energy = self.sum((x * x.conj()).real)
        zero = energy == 0
        return energy.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)

    def direction(self, x: Tensor) -> Tensor:
        """x/‖x_g‖, or 0."""
        if self.labels is None:
            return x.where(x != 0, 1).sgn() * (x != 0) if _has_kink(x) else x.sgn()
        size = self.size(x)
        return x / size.masked_fill(size == 0, 1)

    def shrink(self, v: Tensor, lam: Tensor, rule: Callable[[Tensor], Tensor]) -> Tensor:
        """The prox of a penalty on ‖x_g‖, whose prox for one real number is `rule`."""
        if self.labels is None and not v.is_complex():
            return rule(v)
        # The modulus of a complex 0 has no gradient.
        zero = v == 0 if self.labels is None else self.size(v.detach()) == 0
        size = self.size(torch.where(zero, 1, v))
        # At v = 0 the map is locally 0, or the identity if lam = 0.
        return v * torch.where(zero, lam == 0, rule(size) / size)


SINGLES = Groups()
