"""Gibbs draws of the noise and of the slab, given the values."""

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.rows import squared, total
from torch_scsa.steps.posterior._hyperprior import TAILS, log_width_prior
from torch_scsa.steps.posterior._luck import Luck
from torch_scsa.steps.posterior._state import Conditional, Draw, Evidence, Model

# So many neighbouring widths are weighed in a draw.
_WINDOW = 5
# Below this, rounding in a Gram matrix would outweigh the ridge.
LEAST_RIDGE = 64 * torch.finfo(torch.float64).eps


def _freedom(now: Draw) -> Tensor:
    return now.variance.new_tensor(TAILS)


def prior_ridges(now: Draw, count: int, luck: Luck) -> Tensor:
    """`count` ridges from each chain's prior, `(B, C, count)`."""
    chance = luck.chi_square(np.outer(TAILS, np.ones(count))) / _freedom(now)[:, None]
    return (_of_tail(chance, now.tail) / now.width.exp2()).clamp(min=LEAST_RIDGE)


def _of_tail(values: Tensor, tail: Tensor) -> Tensor:
    """Each chain's row of `values`, `(C, len(TAILS), ·)`."""
    return values[torch.arange(len(values), device=tail.device), tail[..., 0]]


def _slab(
    now: Draw, energy: Tensor, freedom: Tensor, live: Tensor, whole: Tensor, luck: Luck
) -> Draw:
    """The width and the tail, with the ridges integrated out. Three arguments are `(B, C, k)`."""
    # The old width lies anywhere in the window alike, which makes the draw reversible.
    steps = torch.arange(_WINDOW, device=energy.device) - (luck.uniform(1) * _WINDOW).floor()
    width, nu = now.width + steps, _freedom(now)[:, None, None]
    scale = nu * width.exp2()[:, :, None, :, None]
    energy, freedom, live = (value[:, :, None, None] for value in (energy, freedom, live))
    shape = (nu + freedom) / 2
    density = shape.lgamma() - (nu / 2).lgamma() - freedom / 2 * scale.log()
    density = ((density - shape * (energy / scale).log1p()) * live).sum(-1)
    chosen = luck.choice((density + log_width_prior(width, whole)[:, :, None]).flatten(2))
    return now._replace(width=width.gather(-1, chosen % _WINDOW), tail=chosen // _WINDOW)


def _noise(evidence: Evidence, misfit: Tensor, freedom: Tensor, luck: Luck) -> Tensor:
    """misfit/χ², by Wilson and Hilferty's cube, since the freedom differs from sample to sample."""
    spread = 2 / (9 * freedom)
    root = (1 - spread + luck.normal(1) * spread.sqrt()).clamp(min=spread)
    return (misfit / (freedom * root**3)).clamp(evidence.least[..., None], evidence.most[..., None])


def variances(
    model: Model, evidence: Evidence, now: Draw, fit: Conditional, misfit: Tensor, luck: Luck
) -> Draw:
    """All of them anew. `misfit` is ‖b − Ax‖² + Σ ridge·|x|², `(B, C, 1)`."""
    groups, parts, present = model.groups, 1 + now.x.is_complex(), now.ridge > 0
    freedom = now.ridge.new_tensor(model.freedom)
    numbers = parts * evidence.rows[..., None] + total(present * freedom)
    variance = _noise(evidence, parts * misfit, numbers, luck)
    energy = groups.compact(groups.sum(squared(now.x).sum((2, 4)))) * (parts / variance)
    index = fit.columns if groups.labels is None else groups.labels[fit.columns]
    # A group is listed once for each of its entries.
    share = fit.live.to(energy) / model.sizes[index]
    whole = (evidence.energy[..., None] / variance).log2()
    now = _slab(now, energy.gather(-1, index), freedom[index], share, whole, luck)
    chance = _of_tail(luck.chi_square(np.add.outer(TAILS, model.freedom)), now.tail)
    ridge = chance / (_freedom(now)[now.tail] * now.width.exp2() + energy)
    return now._replace(ridge=ridge.clamp(min=LEAST_RIDGE) * present, variance=variance)
