"""Checks of the caller's grid, atom and periods."""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm
from torch_scsa._base.tensors import as_tensor, real_dtype, working_dtype
from torch_scsa.linear._atoms import Atoms
from torch_scsa.linear._scaling import safe_norm

# A change of an atom, as a share of its norm, that is far above rounding and still nearly linear.
_SMALL = 0.01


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


def called(atom: Any, positions: Tensor, batch: tuple[int, ...], n: int) -> Tensor:
    """The atoms at these positions, which must have the shape `(*batch, n)`."""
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
        values = called(atom, points, (len(grid),), b.shape[-1])
    except RuntimeError as error:
        # A product with the atom's own matrices does not promote its operands.
        points = grid.to(torch.float32 if wide == torch.float64 else torch.float64)
        try:
            values = called(atom, points, (len(grid),), b.shape[-1])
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


def check_periods(periodic: Any, d: int) -> list[bool | float]:
    """`periodic` for each of d dimensions."""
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


def check_separate(atoms: Atoms, probes: Tensor) -> None:
    """Refuse an atom that depends on the other positions of its call."""
    together = atoms.function(probes).to(atoms.dtype)
    first = together.abs().amax(-1).ne(0).to(torch.uint8).argmax(0, keepdim=True)
    apart = safe_norm(atoms.function(probes[first]) - together[first])
    if apart > (_SMALL + atoms.rounding) * safe_norm(together[first]):
        raise ValueError(
            "atom gives one position different responses in different calls; it must not be "
            "random, and must take any norm, sum or maximum along its last dimension only"
        )


def _has_slopes(atoms: Atoms, probes: Tensor) -> bool:
    """Whether autograd agrees with differences at some probe. Others may lie on a kink."""
    columns, here = atoms.columns(probes), probes[:, None]
    steps = (_SMALL / norm(columns.slopes)[..., 0]).clamp(max=1).to(probes) * atoms.unit
    there = (here + steps.diag_embed()).clamp(atoms.low, atoms.high)
    expected = columns.slopes * ((there - here).sum(-1) / atoms.unit)[..., None]
    change = atoms.normalised(there)[0] - columns.values[:, None]
    agrees = norm(change - expected) <= norm(change) / 4 + atoms.rounding
    return bool((agrees & (norm(columns.slopes) > 0)).any(0).all())


def differentiable(atoms: Atoms, probes: Tensor) -> Atoms:
    """The atoms in the first mode of differentiation that gives the slope in every dimension."""
    cause = None
    for able in (atoms, atoms._replace(forward=True)):
        try:
            if _has_slopes(able, probes):
                return able
        except (RuntimeError, TypeError) as error:
            cause = error
    raise ValueError(
        "atom has no derivative in some coordinate of the positions, or one that differences "
        "contradict; write it with differentiable torch operations, without NumPy, detach, "
        "rounding, jumps or torch.special's Bessel functions"
    ) from cause
