"""A Bernoulli–Gaussian prior: a share of the groups is Gaussian or half-Gaussian, the rest 0.

It describes a signal less well than a `Mixture`, but takes no histogram and no table. All its sums
run along a row, so a compiler can make one kernel of the whole denoiser.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import squared, total
from torch_scsa.objective._objective import Objective
from torch_scsa.steps._prior import Denoised, cut_off

# The slab's variance is at least this many τ². A narrower one could not be told from the spike.
_NARROWEST = 1.0
# The share stays this far from 0 and 1, from where it could not return.
_EDGE = 1e-4
# Below this many τ, the tail of a Gaussian is only rounding.
_TAIL = 4.0


def _mean(values: Tensor) -> Tensor:
    return values.mean(-1, keepdim=True)


class Slab(NamedTuple):
    """The prior for x under this objective. Its state is the share `rate`, `(B, 1)`."""

    objective: Objective

    def start(self, zero: Tensor, n: Tensor, m: int) -> tuple[Tensor, None]:
        """A third of what the rows could determine."""
        return zero + (n / m).clamp(max=1) / 3, None

    @staticmethod
    def ratio(u: Tensor, rate: Tensor) -> Tensor:
        """The slab's variance over τ², from the mean square of u = r/τ."""
        return ((_mean(squared(u)) - 1) / rate).clamp(min=_NARROWEST)

    def _cut(self, u: Tensor) -> Tensor:
        return u.clamp(min=-_TAIL) if self.objective.is_nonneg() else u

    def _odds(self, u: Tensor, rate: Tensor, ratio: Tensor) -> Tensor:
        """The log of the posterior odds that each entry's group is not zero."""
        gain, parts = ratio / (1 + ratio), 1 if u.is_complex() else 0.5
        evidence = parts * (gain * squared(u) - ratio.log1p())
        if self.objective.is_nonneg():
            evidence = evidence + torch.erfc(u * -(gain / 2).sqrt()).log()
        return self.objective.groups.sum(evidence) + (rate / (1 - rate)).log()

    def denoise(
        self, r: Tensor, tau: Tensor, rate: Tensor, weights: Tensor | None, white: Tensor | None
    ) -> Denoised:
        """The posterior mean of x, and one step of expectation–maximisation on the share."""
        u = self._cut(r * tau.reciprocal())
        ratio = self.ratio(u, rate)
        chance = seen = self._odds(u, rate, ratio).sigmoid()
        if weights is not None:
            lighter = self._cut(u * weights.clamp(min=_EDGE).reciprocal())
            chance = self._odds(lighter, rate, ratio).sigmoid()
        gain = ratio / (1 + ratio)
        mean, variance = gain * u, gain
        if self.objective.is_nonneg():
            # The posterior is a Gaussian, cut off at 0.
            hazard, narrowing = cut_off(u * gain.sqrt())
            mean, variance = mean + gain.sqrt() * hazard, gain * narrowing
        slope = _mean(chance * (variance + (1 - chance) * squared(mean)))
        return Denoised(chance * tau * mean, slope, _mean(seen).clamp(_EDGE, 1 - _EDGE), None)

    def relevelled(
        self, r: Tensor, tau: Tensor, rate: Tensor, level: Tensor, count: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A step on τ and the share together. `count` further entries of pure noise had `level`."""
        u = self._cut(r / tau)
        chance = self._odds(u, rate, self.ratio(u, rate)).sigmoid()
        energy, zeros = total((1 - chance) * squared(r)), total(1 - chance)
        variance = (energy + count * level.square()) / (zeros + count)
        return variance.sqrt(), _mean(chance).clamp(_EDGE, 1 - _EDGE)

    def even_odds(self, u: Tensor, rate: Tensor) -> Tensor:
        """The norm of u at which a group is as likely to be zero as not, but at least 1."""
        ratio, parts = self.ratio(u, rate), 1 if u.is_complex() else 0.5
        gain, each = ratio / (1 + ratio), parts * ratio.log1p()
        each = each - math.log(2) * self.objective.is_nonneg()
        nats = each * self.objective.groups.members(rate.dtype) + ((1 - rate) / rate).log()
        return (nats / (parts * gain)).clamp(min=1).sqrt()
