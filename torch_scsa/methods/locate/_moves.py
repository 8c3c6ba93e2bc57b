"""Which source to add and which to drop, by the quadratic model in which the others may move.

Two close sources can pass for one between them. If that one were held in place, additions would
only patch its flanks. Likewise one of two that have merged would seem too valuable to drop.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.linalg import linalg
from torch_scsa._base.rows import squared
from torch_scsa.linear._atoms import Atoms
from torch_scsa.methods.locate._grid import Grid
from torch_scsa.steps._marquardt import Model, expanded
from torch_scsa.steps._sources import Data, Fit, Tangent, coupling, damped_inverse


def gains_of(grid: Grid, data: Data, fit: Fit) -> Tensor:
    """What the objective would gain from each of the grid's atoms, `(B, G)`."""
    (model, tangent), A = expanded(grid.atoms, data, fit.trimmed(grid.atoms.home)), grid.matrix
    fit, (rows, Q, _), eps = model.fit, tangent.factors, torch.finfo(A.dtype).eps

    def products(vectors: Tensor) -> Tensor:
        conjugates = vectors[..., : len(A), :].mH
        return (conjugates if rows is None else conjugates * rows[:, :, None]) @ A

    lengths = 1 if rows is None else rows.square() @ squared(A)
    outside = (lengths - squared(products(Q)).sum(-2)).relu()
    floor = 4 * eps * lengths + fit.ridge[..., None]
    correlation = fit.residual(data) @ A.conj()
    values = (correlation.relu() if data.nonneg else correlation) / (outside + floor)
    # With the others in place these values gain ‖what they add‖². Moves can mimic a part of that.
    energy = squared(values)
    mimicked = coupling(products(tangent.outside), tangent.values, values) * model.units[..., None]
    moves = damped_inverse(model.normal) @ mimicked
    own = ((energy * outside).sum(1) - (moves * mimicked).sum(1)).relu() + (energy * floor).sum(1)
    pull = (energy * (outside + floor)).sum(1) - (model.pull[:, None] @ moves)[:, 0]
    return (pull * (pull / own)).nan_to_num(0)


def _worth(fit: Fit, model: Model, tangent: Tangent) -> Tensor:
    """`worth_of`, from the expansion of the trimmed fit."""
    x, inverse, (width, d) = model.fit.x, tangent.factors.inverse, model.fit.positions.shape[1:]
    spread = squared(inverse).sum(-1)
    force = x / spread.masked_fill(spread == 0, 1)
    held = (force.conj() * x).real.sum(1)
    pulls = coupling(inverse @ tangent.inside, force, tangent.values) * model.units[:, None]
    covariance = damped_inverse(model.normal)
    moves = pulls @ covariance
    # The source that goes cannot help by moving, so its own coordinates are conditioned out.
    own = moves.unflatten(2, (width, d)).diagonal(0, 1, 2).mT[..., None]
    blocks = covariance.reshape(-1, width, d, width, d).diagonal(0, 1, 3).movedim(-1, 1)
    barred = (own * linalg(torch.linalg.solve_ex, blocks, own)[0]).sum((2, 3))
    relief = ((moves * pulls).sum(-1) - barred).relu()
    worth = pad((held * (held / (held + relief))).nan_to_num(0), (0, fit.x.shape[-1] - width))
    return worth.masked_fill(~fit.used(), torch.inf)


def worth_of(A: Atoms, data: Data, fit: Fit) -> Tensor:
    """What the objective would lose without each source, `(B, K)`. It is infinite for padding."""
    return _worth(fit, *expanded(A, data, fit.trimmed(A.home)))


def tangled(A: Atoms, data: Data, fit: Fit) -> Tensor:
    """The sources that the others could make up for, more than by half, `(B, K)`."""
    model, tangent = expanded(A, data, fit.trimmed(A.home))
    alone = pad(model.energies, (0, fit.x.shape[-1] - model.energies.shape[-1]))
    return 2 * _worth(fit, model, tangent) < alone
