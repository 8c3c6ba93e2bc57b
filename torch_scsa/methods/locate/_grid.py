"""The caller's atom and grid: checked, and surveyed for the period, the volume and any gaps."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.rows import largest, power_of_two, squared, total
from torch_scsa._base.tensors import as_tensor, real_dtype, working_dtype
from torch_scsa.engine._report import warn_user
from torch_scsa.linear._atoms import Atoms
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


def check_grid(grid: Any, b: Any) -> Tensor:
    """The grid as a tensor. An array or a list, which has no device, takes that of b."""
    points = as_tensor(grid, "grid").detach()
    if points.ndim not in (1, 2) or len(points) < 2 or points.numel() == 0:
        raise ValueError(
            f"grid has shape {tuple(points.shape)}; pass G ≥ 2 positions, as (G,) or (G, d)"
        )
    if isinstance(b, Tensor) and not isinstance(grid, Tensor):
        points = points.to(b.device)
    if isinstance(b, Tensor) and b.device != points.device:
        raise ValueError(f"grid is on {points.device} but b is on {b.device}; move one with .to()")
    if points.is_complex() or not points.isfinite().all():
        raise ValueError("grid holds complex numbers, NaN or inf; pass real and finite positions")
    return points


def _called(atom: Any, positions: Tensor, batch: tuple[int, ...], n: int) -> Tensor:
    values = atom(positions)
    if not isinstance(values, Tensor):
        raise TypeError(
            f"atom returned a {type(values).__name__}; write it in torch, so that it returns a "
            "tensor and has a derivative"
        )
    if values.shape != (*batch, n):
        raise ValueError(
            f"atom maps positions of shape {tuple(positions.shape)} to {tuple(values.shape)}, but "
            f"{(*batch, n)} is needed, since b has {n} entries in its last dimension; index the "
            "positions from the end, as in p[..., None], and flatten an image"
        )
    return values


def evaluate(atom: Any, grid: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The grid in the dtype that the atom is to be given, and its atoms, `(G, n)`."""
    if not callable(atom):
        raise TypeError(f"atom is a {type(atom).__name__}; pass a function of the positions")
    if b.ndim == 0 or b.shape[-1] == 0:
        raise ValueError(f"b has shape {tuple(b.shape)}; pass measurements (..., n) with n ≥ 1")
    wide = real_dtype(working_dtype(grid.dtype, b.dtype))
    try:
        points = grid.to(wide)
        values = _called(atom, points, (len(grid),), b.shape[-1])
    except RuntimeError as error:
        # A product with the atom's own matrices does not promote its operands.
        points = grid.to(torch.float32 if wide == torch.float64 else torch.float64)
        try:
            values = _called(atom, points, (len(grid),), b.shape[-1])
        except RuntimeError:
            raise ValueError(
                f"atom fails on the grid, of shape {tuple(grid.shape)}: {error}. It must map "
                "positions (...), or (..., d), to (..., n)"
            ) from error
    if len(bad := points[~largest(values)[:, 0].isfinite()]):
        raise ValueError(
            f"atom holds NaN or inf at {len(bad)} points of the grid, such as {bad[0].tolist()}; "
            "leave them out of the grid, or define the atom there"
        )
    return points, values


def _periods(periodic: Any, d: int) -> list[bool | float]:
    each = periodic.tolist() if isinstance(periodic, Tensor | np.ndarray | np.generic) else periodic
    each = list(each) if isinstance(each, list | tuple) else [each] * d
    each = [p.item() if isinstance(p, Tensor | np.generic) else p for p in each]
    if len(each) != d or not all(
        isinstance(p, bool) or (isinstance(p, Real) and 0 < float(p) < math.inf) for p in each
    ):
        raise ValueError(
            f"periodic is {periodic!r}; pass True, False or a period above 0, or one of these for "
            f"each of the grid's {d} dimensions"
        )
    return each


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


def _differentiable(atoms: Atoms, probes: Tensor) -> Atoms:
    """The atoms in the first mode of differentiation that shows a slope in every dimension."""
    cause = None
    for able in (atoms, atoms._replace(forward=True)):
        try:
            columns = able.columns(probes)
        except (RuntimeError, TypeError) as error:
            cause = error
            continue
        if (columns.slopes != 0).any(-1).any(0).all():
            return able
    raise ValueError(
        "atom has no derivative in the positions, or in one of their coordinates; write it with "
        "differentiable torch operations, without NumPy, detach or rounding"
    ) from cause


def survey(
    atom: Callable[[Tensor], Tensor], grid: Tensor, matrix: Tensor, eps: float, periodic: Any
) -> Grid:
    """Survey the atom between the grid's points. `eps` is that of the coarsest of atom and b."""
    points = grid.reshape(len(grid), -1)
    d, marks = points.shape[1], [column.unique() for column in points.T]
    if any(len(axis) < 2 for axis in marks):
        raise ValueError(
            f"grid has one value only in one of its dimensions, in {points.dtype}; give it a range "
            "there, or take that coordinate out of the atom"
        )
    low, high, periods = points.amin(0), points.amax(0), _periods(periodic, d)

    def function(positions: Tensor) -> Tensor:
        # The atom is always given one leading dimension, as it was for the grid.
        flat = positions.reshape(-1, *grid.shape[1:])
        values = _called(atom, flat, (len(flat),), len(matrix))
        return values.reshape(*positions.shape[:-1], len(matrix))

    # Neighbours at an angle s have |aᴴa′|⁸ ≈ exp(−4s²), whose integral is (√π/2)^d. Dividing by
    # their number makes the volume independent of how fine the grid is.
    shares = (hashed(_PROBES * (d + 1), low.dtype, low.device).reshape(d + 1, -1) + 1) / 2
    picked = (shares[d] * (len(points) - 1)).round().long()
    crowd = total(squared(matrix[:, picked].mH @ matrix) ** 4)
    cells = len(points) * crowd.reciprocal().where(crowd > 0.5, 0).mean()
    volume = float(cells) * (math.sqrt(math.pi) / 2) ** d

    # An atom that turns through many radians over the range has the rounding of that angle.
    rounding = eps * (4 + volume ** (1 / d))
    wraps = torch.tensor([bool(period) for period in periods], device=low.device)
    home = points[picked[crowd[:, 0].argmax()]]
    atoms = Atoms(
        function, matrix.dtype, low, high, wraps, power_of_two(high - low), home, rounding, False
    )
    middles = [(axis[1:] + axis[:-1]) / 2 for axis in marks]
    probes = [m[(s * (len(m) - 1)).round().long()] for m, s in zip(middles, shares, strict=False)]
    between = torch.stack(probes, -1)
    atoms = _differentiable(atoms, between)
    ends = [
        low[axis] + _period(atoms, between, axis, period, marks[axis]) if period else high[axis]
        for axis, period in enumerate(periods)
    ]
    atoms = atoms._replace(high=torch.stack(ends))

    values = atoms.normalised(between)[0]
    nearest = squared(values.conj() @ matrix).amax(-1)
    if int(((nearest < _COVERED) & (total(squared(values))[:, 0] > 0.5)).sum()) > _PROBES / 10:
        warn_user(
            "locate: the grid is too coarse for the atom. Atoms between its points resemble none "
            "of those on it, so sources may be missed or misplaced; pass a finer grid."
        )
    return Grid(atoms, points, matrix, volume)
