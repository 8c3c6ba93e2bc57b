"""The interface for sources off the grid."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch_scsa._base.tensors import is_compiling
from torch_scsa.engine._input import Settings
from torch_scsa.engine._untraced import outside_the_graph
from torch_scsa.methods.locate._driver import locate_with
from torch_scsa.methods.locate._sources import Sources
from torch_scsa.objective._loss import Loss


def locate(
    atom: Callable[[Tensor], Tensor],
    b: Any,
    grid: Any,
    *,
    noise_std: Any = None,
    nonneg: bool = False,
    joint: bool = False,
    loss: Loss | None = None,
    max_nonzeros: Any = None,
    periodic: Any = False,
    row_weights: Any = None,
) -> Sources:
    """Find how many sources b holds, their continuous positions pₖ, and their values xₖ.

    It does not use the SCSA penalty. For each number of sources it minimises, over the positions
    and the values,

        ‖Σₖ xₖ·atom(pₖ) − b‖² + ρ·Σₖ ‖xₖ·atom(pₖ)‖²

    where ρ is about the noise's variance over ‖b‖². That is too small to bias a source, but keeps
    two close ones from taking huge opposite values. A source is kept if it lowers the first term
    by more than the best-placed atom would on pure noise, in 98% of draws of that noise.

    The positions and the values have first derivatives in b and in any tensor that `atom` holds.

    Args:
        atom: A differentiable torch function or module from positions, `(...)` or `(..., d)`, to
            their responses `(..., n)`, real or complex. Each must depend on its own position
            only. They need not have equal norms.
        b: Measurements `(..., n)`: samples are rows. Flatten an image.
        grid: The positions at which to look for a new source, `(G,)` or `(G, d)`, evenly spaced or
            not. Two points for each width of the atom are enough, and too few give a warning.
            Sources stay between the grid's least and greatest value in each dimension.
        noise_std: The standard deviation of the noise, one number or one per sample. It is
            estimated if it is not given, or if the residual is clearly above it.
        nonneg: Keep the values ≥ 0. The atom and b must be real.
        joint: b is `(..., L, n)`, and its L signals share their positions, as the snapshots of an
            array do. They are one sample.
        loss: A `losses.Loss` in place of the squared one, for counts, outliers or clipping.
        max_nonzeros: The most sources that a sample may have: one number or one per sample.
            The search may try twice as many on its way. Without a limit it stops at 128 sources,
            with a warning.
        periodic: Whether positions wrap around: True, False or the period, or one of these for
            each dimension. With True the period is the grid's span, or the span plus one step,
            whichever the atom repeats after. Positions then lie within one period above the grid's
            least value.
        row_weights: w ≥ 0, `(n,)` or `(..., n)`: one over each measurement's noise level. 0 marks
            a missing measurement, where b may be NaN. `noise_std` is that of w∘b.

    Returns:
        The `Sources`, with their `count`, `positions`, values `x` and standard errors.

    Raises:
        ValueError: For a wrong shape, a value out of range, or an atom that is not finite on the
            grid, has no derivative, or does not have the period.

    Example:
        >>> import torch, torch_scsa as ts
        >>> t = torch.arange(32.0)
        >>> line = lambda f: torch.exp(2j * torch.pi * f[..., None] * t)
        >>> b = line(torch.tensor([0.2, 0.215, 0.7])).sum(0)
        >>> b += 0.01 * torch.randn(32, dtype=b.dtype, generator=torch.Generator().manual_seed(0))
        >>> found = ts.locate(line, b, torch.arange(128) / 128, periodic=True)
        >>> int(found.count), found.positions.round(decimals=3)
        (3, tensor([0.2000, 0.2150, 0.7000]))
        >>> bool(found.std.max() < 1e-3)
        True
    """
    settings = Settings(
        noise_std=noise_std,
        nonneg=nonneg,
        joint=joint,
        row_weights=row_weights,
        max_nonzeros=max_nonzeros,
        loss=loss,
    )
    arguments = (atom, b, grid, periodic, settings)
    return outside_the_graph(locate_with, *arguments) if is_compiling() else locate_with(*arguments)
