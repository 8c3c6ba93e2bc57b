"""A Gibbs move on the support: one group or none leaves, and one or none enters.

The values are integrated out, so a column can take its neighbour's place without waiting for the
other values to adjust. The group that enters inherits the ridge of the one that left.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.linalg import linalg
from torch_scsa._base.rows import squared, total
from torch_scsa.steps.posterior._hyperprior import log_odds_of_more
from torch_scsa.steps.posterior._luck import Luck
from torch_scsa.steps.posterior._positive import entering_values
from torch_scsa.steps.posterior._state import LARGEST, Draw, Evidence, Model, conditional

# No group leaves in about a quarter of the moves: that choice has the weight 1, plus this share of
# the weights of all the groups that could leave.
_NONE = 1 / 3
# Log odds that yield to any group, unless all are barred.
_CERTAIN = 1e300


class Candidates(NamedTuple):
    """Each group of one size, if it were to enter: its values have the mean factor⁻ᴴ·white.

    Attributes:
        factor: The Cholesky factor of its ridge plus the Gram matrix of what its columns have
            outside the support's span, `(B, C, S, G, w, w)`.
        white: `(B, C, S, G, w, Q)`.
    """

    factor: Tensor
    white: Tensor


def _by_group(values: Tensor, model: Model, members: Tensor) -> Tensor:
    """`(B, C, S, m, ·)` to `(B, C, S, G, w, ·)`."""
    return values[..., None, :] if model.groups.labels is None else values[:, :, :, members]


def _candidates(blocks: Tensor, inside: Tensor, correlation: Tensor, ridge: Tensor) -> Candidates:
    if blocks.shape[-1] == 1:
        outside = blocks.real - squared(inside).sum(-1, keepdim=True)
        factor = (outside.clamp(min=0) + ridge).sqrt()
        return Candidates(factor, correlation / factor)
    identity = torch.eye(blocks.shape[-1], dtype=ridge.dtype, device=ridge.device)
    gram = blocks - inside.conj() @ inside.mT + ridge * identity
    factor, _ = linalg(torch.linalg.cholesky_ex, gram)
    return Candidates(
        factor, linalg(torch.linalg.solve_triangular, factor, correlation, upper=False)
    )


def _log_bayes_factor(found: Candidates, ridge: Tensor, variance: Tensor) -> Tensor:
    """How much likelier b is with each group than without, `(B, C, G)`."""
    volume = (found.factor.diagonal(0, -2, -1).real.square() / ridge[..., 0]).log().sum((2, 4))
    gain = squared(found.white).sum((2, 4, 5)) / variance - found.white.shape[-1] * volume
    return gain if found.white.is_complex() else gain / 2


def _log_odds_of_return(visits: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """The chance that each group would be picked to leave again, and that of none being picked."""
    staying = total(visits * present)
    whole = 1 + (1 + _NONE) * staying
    return (visits / whole.add(visits, alpha=1 + _NONE)).log(), ((whole - staying) / whole).log()


def _entries(model: Model, choice: Tensor, count: int) -> Tensor:
    """Those of the chosen group, `(B, C, 1, m, 1)`."""
    chosen = torch.arange(count, device=choice.device) == choice
    return model.groups.expanded(chosen)[:, :, None, :, None]


def exchange(
    model: Model, evidence: Evidence, now: Draw, visits: Tensor, fresh: Tensor, k: int, luck: Luck
) -> Draw:
    """One move of every chain, from a support of at most k columns. The choice G means no group.

    Args:
        visits: How often each group is to be picked to leave, `(B, 1, G)`.
        fresh: A ridge from the prior, for a group that takes no other's place, `(B, C, 1)`.
    """
    count, weights, x = now.ridge.shape[-1], visits * now.ridge.sign(), now.x
    leaving = luck.pick(torch.cat([weights, 1 + _NONE * total(weights)], -1))
    ridges = torch.cat([now.ridge, fresh], -1)
    own, ridges = ridges.gather(-1, leaving), ridges.scatter(-1, leaving, 0)
    present, ridge = ridges[..., :-1].sign(), own[..., None, None, None]
    fit = conditional(model, evidence, ridges[..., :-1], k)
    inside = fit.root @ fit.rows
    correlation = evidence.correlation - (fit.white.mH @ inside).mH

    def each(members: Tensor) -> Candidates:
        within, pull = (_by_group(values, model, members) for values in (inside.mT, correlation))
        return _candidates(model.gram.blocks(members), within, pull, ridge)

    candidates = [each(members) for members in model.classes]
    odds = [_log_bayes_factor(found, ridge, now.variance) for found in candidates]
    size, (back, none) = total(present), _log_odds_of_return(visits, present)
    none = none - log_odds_of_more(size, count)
    if model.nonneg:
        slopes, left = fit.root.mH @ inside, x * _entries(model, leaving, count)
        # The other values as they would be with no group in this place.
        others, values = fit.gather(x - left) + slopes @ left, torch.zeros_like(x)
        none = none.masked_fill((others < 0).flatten(2).any(-1, keepdim=True), -math.inf)
        for i, (members, found) in enumerate(zip(model.classes, candidates, strict=True)):
            slope, old = (_by_group(v, model, members) for v in (slopes.mT, left))
            values[:, :, :, members], mass = entering_values(
                *found, slope, old, others, now.variance, luck
            )
            odds[i] = odds[i] + mass

    barred = present > 0
    if x.shape[3] > LARGEST:
        barred = barred | (total(fit.live) + model.sizes > LARGEST)
    log_odds = odds[0] if model.groups.labels is None else torch.cat(odds, -1)[..., model.order]
    log_odds = (log_odds + back).nan_to_num(*[-math.inf] * 3).masked_fill(barred, -math.inf)
    # No support has more groups than a signal has rows.
    none = none.masked_fill(
        (size + 1) * x.shape[2] * x.shape[4] > evidence.rows[..., None], math.inf
    )
    entering = luck.choice(torch.cat([log_odds, none.clamp(min=-_CERTAIN)], -1))
    if model.nonneg:
        values = values * _entries(model, entering, count)
        x = fit.scatter(torch.zeros_like(x), (others - slopes @ values).relu()) + values
    return now._replace(x=x, ridge=ridges.scatter(-1, entering, own)[..., :-1])
