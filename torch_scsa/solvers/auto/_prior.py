"""The distribution of the signal, learned from u = |r|/τ, where r is the signal plus noise τ.

The prior is a point mass at 0 plus zero-mean Gaussians. Their variances are fixed multiples of τ²,
so only the weights are learned, and every function of u is a table that all samples share.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.threshold._function import threshold
from torch_scsa.threshold._penalty import Penalty

# The nodes are evenly spaced in u/(u + _MIDDLE): dense where thresholds act, and the last at ∞.
_CELLS, _MIDDLE = 64, 6.0
# Variances over τ². A narrower Gaussian could not be told from the point mass.
_VARIANCES = (0.0, *(4.0**k for k in range(11)))
# Narrow Gaussians also fit the chance excess of pure noise. Each step therefore multiplies the
# weight w of the point mass by 1 + _BONUS·w^_ONSET, which acts only on a signal that is sparse.
_BONUS, _ONSET = 0.3, 9
# The weight that every component starts with at least, so that it can return when τ changes.
_SEED = 1e-3
# Steps that bring a flat prior to rest.
_COLD_STEPS = 32
# θ/τ and θ/σ of the thresholds to choose from. At θ/σ = 1 the slope would be infinite.
_ALPHAS = tuple(0.2 * 1.08**k for k in range(45))
_RATIOS = (0.0, 0.03, 0.07, 0.15, 0.3, 0.5, 0.75, 0.95)


class Mixture(NamedTuple):
    """K components, at the nodes `u`, `(1, nodes)`.

    Attributes:
        likelihood: The density of u, up to a factor for each node, `(K, nodes)`.
        gain: E[x | r]/r, which is also the posterior variance over τ², `(1, K)`.
        flat: Weights under which an entry is as likely to be zero as not, `(1, K)`.
    """

    u: Tensor
    likelihood: Tensor
    gain: Tensor
    flat: Tensor

    def fit(self, histogram: Tensor, prior: Tensor, steps: int) -> Tensor:
        """Steps of expectation–maximisation on the weights, `(B, K)`."""
        prior, bonus = prior + _SEED, (self.gain == 0).to(prior) * _BONUS
        for _ in range(steps):
            prior = prior * ((histogram / (prior @ self.likelihood)) @ self.likelihood.mT)
            # The bounds keep denormals out.
            prior = torch.addcmul(prior, prior[:, :1].clamp(min=0.01) ** _ONSET, bonus).clamp(1e-7)
        return prior

    def posterior(self, prior: Tensor) -> tuple[Tensor, Tensor]:
        """E[x | r]/r at each node, and the slope of E[x | r]: the posterior variance over τ²."""
        evidence, first, second = ((prior * self.gain**k) @ self.likelihood for k in range(3))
        gain = first / evidence
        # Far out, the difference is only rounding, which u² must not magnify.
        return gain, gain + (second / evidence - gain**2).relu() * self.u.clamp(max=32) ** 2


def _nodes(like: Tensor, shift: float = 0.0) -> Tensor:
    place = (torch.arange(_CELLS + 1, device=like.device).to(like) + shift).clamp(0, _CELLS - 0.01)
    return (_MIDDLE * place / (_CELLS - place))[None]


@functools.cache
def mixture(dtype: torch.dtype, device: torch.device) -> Mixture:
    """The tables for real or complex data."""
    variance = torch.tensor([_VARIANCES], dtype=dtype.to_real(), device=device)
    u, spread = _nodes(variance), 1 + variance.mT
    log_density = -(u**2 / spread + spread.log()) * (1 if dtype.is_complex else 0.5)
    likelihood = (log_density - log_density.amax(0)).clamp(min=-30).exp()
    # The widest component stands for all that is wider still, and is not shrunk.
    gain = (variance / (1 + variance)).masked_fill(variance == _VARIANCES[-1], 1)
    flat = torch.full_like(gain, 0.5 / (len(_VARIANCES) - 1)).masked_fill(gain == 0, 0.5)
    return Mixture(u, likelihood, gain, flat)


@functools.cache
def _thresholds(dtype: torch.dtype, device: torch.device, penalty: Penalty) -> tuple[Tensor, ...]:
    """For T thresholds: θ/τ and θ/σ, `(T, 1)`, and |r − x|/τ and ∂x/∂r, `(T, nodes)`."""
    axes = (torch.tensor(a, dtype=dtype.to_real(), device=device) for a in (_ALPHAS, _RATIOS))
    alpha, ratio = torch.cartesian_prod(*axes).split(1, -1)
    low, u, high = (_nodes(alpha, shift) for shift in (-0.5, 0, 0.5))
    sigma = alpha * penalty.curvature / ratio
    below, x, above = (threshold(v, alpha, sigma, penalty, continuous=True) for v in (low, u, high))
    slope = (above - below) / (high - low)
    if dtype.is_complex:
        slope = (slope + x / u.clamp(min=_ALPHAS[0])) / 2
    return alpha, ratio, torch.where(x > 0, alpha * penalty.slope(x / sigma), u), slope


class Places(NamedTuple):
    """Where each u lies: the node below it, and the share of the way to the next, `(B, m)`."""

    node: Tensor
    offset: Tensor

    @staticmethod
    def of(size: Tensor, tau: Tensor) -> "Places":
        """The places of u = size/τ."""
        place = size / torch.add(tau * (_MIDDLE / _CELLS), size, alpha=1 / _CELLS)
        place = place.nan_to_num_(_CELLS, _CELLS).clamp_max_(_CELLS)
        return Places(place.long(), place.frac_())

    def histogram(self) -> Tensor:
        """The share of the entries at each node. Splitting each in two keeps it continuous."""
        empty = self.offset.new_zeros(self.node.shape[0], _CELLS + 1)
        upper = empty.scatter_add(1, self.node, self.offset)
        whole = empty.scatter_add(1, self.node, empty.new_ones(()).expand_as(self.node))
        return (whole - upper + upper.roll(1, -1)) / self.node.shape[-1]

    def read(self, table: Tensor) -> Tensor:
        """Each sample's function of u, `(B, nodes)`, at its places."""
        rise = (table.roll(-1, -1) - table).gather(1, self.node)
        return table.gather(1, self.node).addcmul_(rise, self.offset)


def nearest_threshold(
    r: Tensor, tau: Tensor, most: Tensor, penalty: Penalty
) -> tuple[Tensor, Tensor, Tensor]:
    """θ/τ, θ/σ and the mean slope of the threshold of r that is nearest to the posterior mean.

    Only thresholds whose mean slope is at most `most` are considered; failing those, the flattest.
    """
    tables, histogram = mixture(r.dtype, r.device), Places.of(r.abs(), tau).histogram()
    alpha, ratio, shrinkage, slope = _thresholds(r.dtype, r.device, penalty)
    gain, _ = tables.posterior(tables.fit(histogram, tables.flat, _COLD_STEPS))
    terms = torch.cat([histogram, histogram * (gain - 1) * (2 * tables.u)], -1)
    distance, slope = terms @ torch.cat([shrinkage**2, shrinkage], -1).mT, histogram @ slope.mT
    allowed = slope <= torch.maximum(most, slope.amin(-1, keepdim=True))
    best = distance.where(allowed, torch.inf).argmin(-1)
    return alpha[best], ratio[best], slope.gather(1, best[:, None])
