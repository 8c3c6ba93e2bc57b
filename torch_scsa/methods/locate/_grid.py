"""A survey of the atom over its grid, for the period, the volume and any gaps."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import power_of_two, squared, total
from torch_scsa.engine._report import warn_user
from torch_scsa.linear._atoms import Atoms
from torch_scsa.methods.locate._checks import called, check_periods, check_separate, differentiable
from torch_scsa.operators._norms import hashed

# The atom is surveyed at so many positions, which gives the volume to about a tenth.
_PROBES = 64
# The grid is too coarse if a tenth of the positions between its points have less than this share
# of their energy in its nearest atom. The grid of a discrete Fourier transform has 4/π², or 0.41.
_COVERED = 1 / 3


class Grid(NamedTuple):
    """Where the search looks for new sources.

    Attributes:
        points: `(G, d)`.
        matrix: Their unit atoms, `(n, G)`.
        volume: That of the range, if a distance is the angle between two atoms.
    """

    atoms: Atoms
    points: Tensor
    matrix: Tensor
    volume: float

    def take(self, index: Tensor) -> "Grid":
        """All samples have the same grid."""
        return self


def _period(atoms: Atoms, probes: Tensor, axis: int, given: float, marks: Tensor) -> Tensor:
    """The period after which the atom repeats itself, up to a factor. `marks` are the grid's."""
    span = marks[-1] - marks[0]
    # A grid may hold both ends of the period, or stop one step short.
    periods = torch.stack([span, span * len(marks) / (len(marks) - 1)])
    periods = periods if given is True else torch.full_like(periods, given)
    step = torch.eye(len(atoms.unit)).to(probes)[axis]
    here = atoms.normalised(probes)[0]
    there = atoms.normalised(probes + periods[:, None, None] * step)[0]
    apart = total(squared(there - total(here.conj() * there) * here)).mean((1, 2))
    if not apart.min() <= atoms.rounding:
        tried = " or ".join(dict.fromkeys(f"{period:g}" for period in periods.tolist()))
        raise ValueError(
            f"periodic is set for dimension {axis}, but atom does not repeat itself after {tried}; "
            "pass the period itself as periodic, or False"
        )
    return periods[apart.argmin()]


def survey(
    atom: Callable[[Tensor], Tensor],
    grid: Tensor,
    matrix: Tensor,
    eps: float,
    stored: float,
    periodic: Any,
) -> Grid:
    """Survey the atom between the grid's points.

    `eps` is that of the arithmetic behind the atoms and b, and `stored` that of b's own dtype.
    """
    points = grid.reshape(len(grid), -1)
    d, marks = points.shape[1], [column.unique() for column in points.T]
    if any(len(axis) < 2 for axis in marks):
        raise ValueError(
            f"grid has one value only in one of its dimensions, in {points.dtype}; give it a range "
            "there, or take that coordinate out of the atom"
        )
    low, high, periods = points.amin(0), points.amax(0), check_periods(periodic, d)

    def function(positions: Tensor) -> Tensor:
        # The atom is always given one leading dimension, as it was for the grid.
        flat = positions.reshape(-1, *grid.shape[1:])
        values = called(atom, flat, (len(flat),), len(matrix))
        return values.reshape(*positions.shape[:-1], len(matrix))

    # Neighbours at an angle s have |aᴴa′|⁸ ≈ exp(−4s²), whose integral is (√π/2)^d. Dividing by
    # their number makes the volume independent of how fine the grid is.
    shares = (hashed(_PROBES * (d + 1), low.dtype, low.device).reshape(d + 1, -1) + 1) / 2
    picked = (shares[d] * (len(points) - 1)).round().long()
    crowd = total(squared(matrix[:, picked].mH @ matrix) ** 4)
    cells = len(points) * crowd.reciprocal().where(crowd > 0.5, 0).mean()
    volume = float(cells) * (math.sqrt(math.pi) / 2) ** d

    # An atom that turns through many radians over the range has the rounding of that angle.
    turns = 4 + volume ** (1 / d)
    rounding = max(eps * turns, stored / 2)
    wraps = torch.tensor([bool(period) for period in periods], device=low.device)
    home = points[picked[crowd[:, 0].argmax()]]
    unit = power_of_two(high - low)
    atoms = Atoms(function, matrix.dtype, low, high, wraps, unit, home, rounding, 0 * unit)
    middles = [(axis[1:] + axis[:-1]) / 2 for axis in marks]
    probes = [m[(s * (len(m) - 1)).round().long()] for m, s in zip(middles, shares, strict=False)]
    between = torch.stack(probes, -1)
    check_separate(atoms, between)
    atoms = differentiable(atoms, between)
    # A grid is often made in float32 whatever b is, and its span then has only those digits.
    coarse = atoms._replace(rounding=max(rounding, torch.finfo(torch.float32).eps * turns))
    ends = [
        low[axis] + _period(coarse, between, axis, period, marks[axis]) if period else high[axis]
        for axis, period in enumerate(periods)
    ]
    values, slopes, _, _ = atoms.columns(between)
    # On the unit sphere, a curve's second derivative is at least its squared slope.
    curvature = total(squared(slopes))[..., 0].sort(0).values[_PROBES // 2]
    atoms = atoms._replace(high=torch.stack(ends), curvature=curvature)

    nearest = squared(values.conj() @ matrix).amax(-1)
    if int(((nearest < _COVERED) & (total(squared(values))[:, 0] > 0.5)).sum()) > _PROBES / 10:
        warn_user(
            "locate: the grid is too coarse for the atom. Atoms between its points resemble none "
            "of those on it, so sources may be missed or misplaced; pass a finer grid."
        )
    return Grid(atoms, points, matrix, volume)
