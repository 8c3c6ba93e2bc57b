"""A dictionary with a column at every position in a box, which the caller's function gives."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.modes import is_differentiating
from torch_scsa._base.private import in_func_transform
from torch_scsa._base.rows import inner
from torch_scsa.linear._scaling import safe_norm


class Columns(NamedTuple):
    """The atoms at positions `(..., d)`. Derivatives are per `Atoms.unit` of each coordinate.

    Attributes:
        values: The atoms divided by their norms, `(..., n)`.
        slopes: The derivatives of those, `(..., d, n)`.
        norms: The divisors, `(..., 1)`.
        growth: The derivatives of the norms' logarithms, `(..., d)`.
    """

    values: Tensor
    slopes: Tensor
    norms: Tensor
    growth: Tensor


class Atoms(NamedTuple):
    """The caller's atom, and the range of its positions.

    Attributes:
        function: Maps `(..., d)` to `(..., n)`.
        dtype: The working dtype.
        low, high: The ends of the range, `(d,)`. They are a period apart where it is `periodic`.
        unit: A power of two near the size of the range, `(d,)`.
        home: A position at which the atom is sound, for padding.
        rounding: The relative error of an atom.
        curvature: The usual size of a unit atom's second derivative, per `unit`, `(d,)`.
        forward: Whether slopes come from forward mode. Two backward passes are quicker.
    """

    function: Callable[[Tensor], Tensor]
    dtype: torch.dtype
    low: Tensor
    high: Tensor
    periodic: Tensor
    unit: Tensor
    home: Tensor
    rounding: float
    curvature: Tensor
    forward: bool = False

    def is_shared(self) -> bool:
        """Whether all samples have the same atoms."""
        return True

    def take(self, index: Tensor) -> "Atoms":
        """The map for a subset of the samples."""
        return self

    def within(self, positions: Tensor) -> Tensor:
        """The positions, wrapped or clamped into the range."""
        inside = positions.clamp(self.low, self.high)
        wrapped = self.low + (positions - self.low).remainder(self.high - self.low)
        return torch.where(self.periodic & (inside != positions), wrapped, inside)

    def blocked(self, positions: Tensor, direction: Tensor) -> Tensor:
        """Which coordinates lie on an edge that the direction points through."""
        edge = torch.where(direction < 0, positions <= self.low, positions >= self.high)
        return edge & ~self.periodic

    def normalised(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        """`Columns.values` and `Columns.norms` alone."""
        return _normalised(self.function(positions).to(self.dtype))

    def columns(self, positions: Tensor) -> Columns:
        """The atoms and their derivatives, from one call of the function."""
        d = positions.shape[-1]
        # An atom depends on its own position only, so one tangent serves all of them.
        copies = positions[..., None, :].expand(*positions.shape, d).contiguous()
        tangents = self.unit.diag().expand_as(copies).contiguous()
        if self.forward or in_func_transform():
            raw, slopes = torch.func.jvp(self.function, (copies,), (tangents,))[:2]
        else:
            raw, slopes = torch.autograd.functional.jvp(
                self.function, copies, tangents, create_graph=is_differentiating()
            )
        values, norms = _normalised(raw[..., 0, :].to(self.dtype))
        # Autograd gives 0/0 at the centre of a function of √(x² + y²), where the slope is 0.
        slopes = slopes.where(slopes == slopes, 0).to(self.dtype) * norms.reciprocal()[..., None]
        growth = inner(values[..., None, :], slopes)
        return Columns(values, slopes - growth * values[..., None, :], norms, growth[..., 0])


def _normalised(raw: Tensor) -> tuple[Tensor, Tensor]:
    """An atom that vanishes, or all but underflows, is 0 and has the norm 1."""
    norms = safe_norm(raw)
    norms = norms.masked_fill(~(norms > torch.finfo(norms.dtype).tiny), 1)
    return raw * norms.reciprocal(), norms
