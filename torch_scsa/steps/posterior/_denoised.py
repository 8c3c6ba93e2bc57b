"""The posterior of x from r, which is x plus white noise of a known level τ.

A group's variance is 0, or one of the K rungs of a ladder. Each of H slabs puts its own weights on
the rungs, has its rate fitted by expectation–maximisation, and then counts by its evidence.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, squared, total
from torch_scsa.objective._groups import Groups
from torch_scsa.objective._objective import Objective
from torch_scsa.steps._prior import TAIL, cut_off
from torch_scsa.steps.posterior._hyperprior import (
    NARROWEST,
    TAILS,
    log_odds_of_more,
    log_size_prior,
    log_width_prior,
)
from torch_scsa.steps.posterior._tally import Moments, in_parts

_RUNGS = 12
# The floor of a log probability, which keeps denormals out of the products.
_LEAST = -40


def _spike(u: Tensor, freedom: Tensor, groups: Groups) -> Tensor:
    """Each entry's share of the log density of a zero group: Student's t, as τ is unsure."""
    size, half = groups.members(freedom.dtype), 1 if u.is_complex() else 0.5
    normaliser = half * ((half * size - 1) / (2 * half * freedom)).log1p()
    return normaliser - half * (freedom / size + 1) * (groups.sum(squared(u)) / freedom).log1p()


class Ladder(NamedTuple):
    """What r says of each group.

    Attributes:
        u: r/τ, `(B, m)`.
        gain: A rung's variance over that of r, `(B, K, 1)`.
        likelihood: At each rung, over the largest of these and the spike's, `(B, K, G)`.
        slabs: The weights of the rungs, `(B, H, K)`.
        prior: The log prior of the slabs, `(B, H, 1)`.
        marginal: The likelihood of each slab, `(B, H, G)`.
        against: That of the spike over it.
    """

    u: Tensor
    gain: Tensor
    likelihood: Tensor
    slabs: Tensor
    prior: Tensor
    marginal: Tensor
    against: Tensor

    @staticmethod
    def of(r: Tensor, tau: Tensor, freedom: Tensor, objective: Objective) -> "Ladder":
        """τ was estimated from `freedom` entries."""
        u = (r / tau).clamp(min=-TAIL) if objective.is_nonneg() else r / tau
        # The rungs run from τ to twice the largest entry.
        top = (2 * largest(u).log2()).clamp(min=NARROWEST) + 2
        rungs = top * torch.linspace(0, 1, _RUNGS, dtype=top.dtype, device=top.device)
        spread = torch.nn.functional.pad(rungs.exp2(), (1, 0))[..., None] + 1
        gain, half = 1 - spread.reciprocal(), -1 if u.is_complex() else -0.5
        density = torch.addcmul(half * spread.log(), squared(u)[:, None], half / spread)
        density[:, 0] = _spike(u, freedom, objective.groups)
        if objective.is_nonneg():
            density = density + torch.erfc(u[:, None] * -(gain / 2).sqrt()).log()
        density = objective.groups.compact(objective.groups.sum(density))
        likelihood = (density - density.amax(1, keepdim=True)).clamp(min=_LEAST).exp()
        spike, likelihood = likelihood[:, :1], likelihood[:, 1:]
        ridge = ((rungs[..., None] - rungs[:, None]) * math.log(2)).clamp(max=-_LEAST)
        slabs = torch.cat([(nu / 2 * (ridge - ridge.exp())).log_softmax(-1) for nu in TAILS], 1)
        slabs = slabs.clamp(min=_LEAST).exp()
        prior = log_width_prior(rungs, top).repeat(1, len(TAILS))[..., None]
        marginal = slabs @ likelihood
        return Ladder(u, gain[:, 1:], likelihood, slabs, prior, marginal, spike / marginal)

    def _odds(self, size: Tensor) -> Tensor:
        return log_odds_of_more(size, self.against.shape[-1]).exp()

    def resized(self, size: Tensor) -> Tensor:
        """One step on the number of groups that each slab expects, `(B, H, 1)`."""
        odds = self._odds(size)
        return odds * total((self.against + odds).reciprocal_())

    def _chances(self, size: Tensor) -> Tensor:
        """That each group is on each rung, `(B, K, G)`."""
        odds = self._odds(size)
        evidence = total((odds / self.against).log1p_()) - self.against.shape[-1] * odds.log1p()
        belief = (evidence + self.prior + log_size_prior(size)).softmax(1)
        share = (belief * (belief > math.exp(_LEAST / 2)) * odds) / (self.against + odds)
        return self.slabs.mT @ share.div_(self.marginal) * self.likelihood

    def marginals(self, size: Tensor, tau: Tensor, objective: Objective) -> Moments:
        """Each entry's chance not to be zero, and its moments if so, `(B, m, parts, 1)`."""
        chance = objective.groups.expanded(self._chances(size))[..., None]
        u, gain, tau = in_parts(self.u)[:, None], self.gain[..., None], tau[..., None, None]
        mean, variance = gain * u, gain / u.shape[-1]
        if objective.is_nonneg():
            hazard, narrowing = cut_off(u * gain.sqrt())
            mean, variance = mean + gain.sqrt() * hazard, gain * narrowing.relu()
        pooled = Moments(chance, mean, variance).pooled(1)
        weight, mean, variance = (values.movedim(1, -1) for values in pooled)
        return Moments(weight.expand_as(mean), tau * mean, tau.square() * variance)
