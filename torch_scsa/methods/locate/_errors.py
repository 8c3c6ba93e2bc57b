"""Standard errors of the positions and the values, from the information that b holds on them."""

import torch
from torch import Tensor

from torch_scsa._base.rows import squared
from torch_scsa.linear._atoms import Atoms
from torch_scsa.objective._term import Term
from torch_scsa.steps._sources import (
    Data,
    Fit,
    damped_inverse,
    factor,
    tangent_of,
    variance_of,
    with_noise,
)


def noise_of(data: Data, fit: Fit) -> Tensor:
    """The level of the noise that the residual shows, as `Solution.noise_std` has it."""
    if isinstance(data.loss, Term) and data.loss.loss.has_scale:
        return with_noise(data._replace(stated=0 * data.stated), fit).scale
    return fit.variance.sqrt()


def standard_errors(A: Atoms, data: Data, fit: Fit) -> tuple[Tensor, Tensor]:
    """Those of the positions, `(B, K, d)`, and of the values, in the units of `fit.x`.

    They are the Cramér–Rao bound at the fit, with the loss's curvature as the weight of each row.
    """
    columns, (width, d) = A.columns(fit.positions), fit.positions.shape[1:]
    curvature = data.loss.at(fit.scale).curvature(fit.z, data.b)
    roots = None if curvature is None else curvature.relu().sqrt()
    factors = factor(data, columns.values, roots, fit.free(data.nonneg), fit.ridge)
    _, inside, _, each, normal = tangent_of(factors, columns.slopes, fit.x)
    diagonal = normal.diagonal(0, 1, 2)
    units = diagonal.rsqrt().where(diagonal > 0, 0)
    variance = variance_of(data, fit)[..., None]
    covariance = damped_inverse(normal * units[:, None] * units[..., None]) * (
        variance / data.parts()
    )

    # A value follows the positions through the fit, and through the norm of its own atom.
    identity = torch.eye(width, dtype=units.dtype, device=units.device)
    own = identity.repeat_interleave(d, 1) * columns.growth.flatten(1)[:, None, None]
    follows = (factors.inverse @ inside + own) * (each * units[:, None])[:, :, None]
    moved = ((follows @ covariance[:, None].to(follows)) * follows.conj()).real.sum(-1)
    of_values = (variance * squared(factors.inverse).sum(-1) + moved.abs()).sqrt()

    spread = (covariance.diagonal(0, 1, 2).abs().sqrt() * units).where(diagonal > 0, torch.inf)
    spacing = torch.finfo(fit.positions.dtype).eps * fit.positions
    # An error that is uniform over the spacing of the dtype has a twelfth of its square.
    of_positions = torch.hypot(spread.view_as(spacing).to(spacing) * A.unit, spacing / 12**0.5)
    return of_positions.where(fit.used()[..., None], 0), of_values
