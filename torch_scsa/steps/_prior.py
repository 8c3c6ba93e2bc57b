"""The distribution of the signal, learned from u = |r|/τ, where r is the signal plus noise τ.

The prior is a point mass at 0 plus zero-mean Gaussians, or their positive halves. Their variances
are fixed multiples of τ², so only the weights are learned, and every function of u is a table that
all samples share. In a group, |r| is the root mean square. Each kind of entry, by the size of its
group and under x ≥ 0 by the sign of r, has its own stretch of every table.
"""

import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear

from torch_scsa._base.modes import untransformed
from torch_scsa._base.rows import total
from torch_scsa.objective._objective import PLAIN, Objective
from torch_scsa.objective._penalty import Penalty
from torch_scsa.objective._threshold import threshold

# The nodes are evenly spaced in u/(u + MIDDLE): dense where thresholds act, and the last at ∞.
CELLS, MIDDLE = 64, 6.0
# Variances over τ². A narrower Gaussian could not be told from the point mass.
_VARIANCES = (0.0, *(4.0**k for k in range(11)))
# Narrow Gaussians also fit the chance excess of pure noise. Every second step therefore
# multiplies the weight w of the point mass by 1 + BONUS·w^ONSET, which acts only if x is sparse.
BONUS, ONSET = 0.6, 9
# The weight that every component starts with at least, so that it can return when τ changes.
SEED = 1e-3
# The least weight, which keeps denormals out of the products.
LEAST = 1e-7
# Steps of expectation–maximisation in an iteration. Each goes on from the last one's prior.
WARM_STEPS = 4
# Steps that bring a prior to rest after message passing. A flat one takes twice as many.
RESTING_STEPS = 16
# θ/τ and θ/σ of the thresholds to choose from. At θ/σ = 1 the slope would be infinite.
_ALPHAS = tuple(0.2 * 1.08**k for k in range(45))
_RATIOS = (0.0, 0.03, 0.07, 0.15, 0.3, 0.5, 0.75, 0.95)
# Beyond the first u, a posterior variance is only rounding, which u² must not magnify. Beyond the
# second, a Gaussian's tail is.
_FAR, TAIL = 32.0, 8.0
# What one entry counts for in a histogram.
_WHOLE = 2**30


class Posterior(NamedTuple):
    """At each node, E[x | r] = gain·r + offset·τ, and its slope, the posterior variance over τ²."""

    gain: Tensor
    offset: Tensor | None
    slope: Tensor


def cut_off(t: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a standard Gaussian that is cut off below −t."""
    mean = math.sqrt(2 / math.pi) * (-t * t / 2).exp() / torch.erfc(-t / math.sqrt(2))
    return mean, 1 - mean * (t + mean)


class Denoised(NamedTuple):
    """E[x | r], its mean slope `(B, 1)`, and the prior's new state."""

    x: Tensor
    slope: Tensor
    prior: Tensor
    histogram: Tensor | None


class Mixture(NamedTuple):
    """K components, at the nodes `u`, `(1, nodes)`.

    Attributes:
        likelihood: The density of r, up to a factor for each node, `(K, nodes)`.
        moments: Side by side, the likelihood times: 1, the gain, the mean and the mean square of
            x/τ, and the offset if there is one.
        flat: Weights under which an entry is as likely to be zero as not, `(1, K)`.
        bonus: Which component is the point mass, times its bonus, `(1, K)`.
        least: `LEAST`, as a tensor.
    """

    u: Tensor
    likelihood: Tensor
    moments: Tensor
    flat: Tensor
    bonus: Tensor
    least: Tensor

    def fit(self, histogram: Tensor, prior: Tensor, steps: int) -> Tensor:
        """Steps of expectation–maximisation on the weights, `(B, K)`."""
        prior = prior + SEED
        for step in range(steps):
            counts = linear(histogram / (prior @ self.likelihood), self.likelihood)
            prior = torch.addcmul(self.least, prior, counts)
            if step % 2:
                prior = torch.addcmul(prior, prior**ONSET, self.bonus)
        return prior

    def posterior(self, prior: Tensor) -> Posterior:
        """The tables `(B, nodes)` under each sample's weights."""
        evidence, *sums = (prior @ self.moments).split(self.u.shape[-1], -1)
        gain, mean, square, *offset = (value / evidence for value in sums)
        return Posterior(
            gain, offset[0] if offset else None, square.addcmul(mean, mean, value=-1).relu()
        )


class _Kinds(NamedTuple):
    """The sizes of the groups, and whether x ≥ 0."""

    sizes: tuple[int, ...]
    nonneg: bool

    @staticmethod
    def of(objective: Objective) -> "_Kinds":
        return _Kinds(objective.groups.kinds[0], objective.is_nonneg())

    def nodes(self, like: Tensor, shift: float = 0.0) -> tuple[Tensor, Tensor, Tensor]:
        """u, the size of the group, and whether r is negative under x ≥ 0: each `(1, nodes)`."""
        place = torch.arange(CELLS + 1, device=like.device).to(like) + shift
        place = place.clamp(0, CELLS - 0.01)
        axes = (like.new_tensor(self.sizes), like.new_tensor([0, 1][: 1 + self.nonneg]), place)
        size, below, place = torch.cartesian_prod(*axes).mT.contiguous().split(1)
        return MIDDLE * place / (CELLS - place), size, below > 0


@functools.cache
def _mixture(dtype: torch.dtype, device: torch.device, kinds: _Kinds) -> Mixture:
    variance = torch.tensor(_VARIANCES, dtype=dtype.to_real(), device=device)[:, None]
    (u, size, below), spread = kinds.nodes(variance), 1 + variance
    # The widest component stands for all that is wider still, and is not shrunk.
    gain = (variance / spread).masked_fill(variance == _VARIANCES[-1], 1)
    halves = kinds.nonneg and kinds.sizes == (1,)
    r = torch.where(below, -u.clamp(max=TAIL), u) if halves else u
    log_density = -(r**2 / spread + spread.log()) * size * (1 if dtype.is_complex else 0.5)
    mean, uncertainty, offsets = gain * r.clamp(max=_FAR), gain, []
    if halves:
        # Each posterior is a Gaussian that is cut off at 0, t standard deviations below its mean.
        t = (r * gain.sqrt()).clamp(max=TAIL)
        kept, (hazard, narrowing) = torch.erfc(-t / math.sqrt(2)), cut_off(t)
        log_density, mean = log_density + kept.log(), mean + gain.sqrt() * hazard
        uncertainty = gain * narrowing
        offsets = [torch.where(below, mean, gain.sqrt() * hazard)]
    elif kinds.nonneg:
        # In a group, the sign only clips what the symmetric prior gives.
        mean, uncertainty = mean * ~below, uncertainty * ~below
    likelihood = (log_density - log_density.amax(0)).clamp(min=-30).exp()
    factors = (torch.ones_like(u), gain * ~below, mean, mean * mean + uncertainty, *offsets)
    zero = variance.mT == 0
    flat = torch.full_like(variance.mT, 0.5 / (len(_VARIANCES) - 1)).masked_fill(zero, 0.5)
    moments = torch.cat([likelihood * factor for factor in factors], -1)
    return Mixture(u, likelihood, moments, flat, zero.to(flat) * BONUS, flat.new_full((), LEAST))


def mixture(dtype: torch.dtype, device: torch.device, objective: Objective = PLAIN) -> Mixture:
    """The tables for real or complex data."""
    kinds = _Kinds.of(objective)
    with untransformed():
        return _mixture(dtype, device, kinds)


def thresholds(
    dtype: torch.dtype, device: torch.device, objective: Objective
) -> tuple[Tensor, ...]:
    """For T thresholds: θ/τ and θ/σ, `(T, 1)`; |r − x|/τ, its square and ∂x/∂r, `(nodes, T)`."""
    kinds = _Kinds.of(objective)
    with untransformed():
        return _thresholds(dtype, device, objective.penalty, kinds)


@functools.cache
def _thresholds(
    dtype: torch.dtype, device: torch.device, penalty: Penalty, kinds: _Kinds
) -> tuple[Tensor, ...]:
    axes = (torch.tensor(a, dtype=dtype.to_real(), device=device) for a in (_ALPHAS, _RATIOS))
    alpha, ratio = torch.cartesian_prod(*axes).split(1, -1)
    (low, *_), (u, size, below), (high, *_) = (kinds.nodes(alpha, s) for s in (-0.5, 0, 0.5))
    # θ acts on the norm of a group, and has to hold back the noise of the largest.
    alpha = alpha * math.sqrt(kinds.sizes[-1])
    theta = alpha / size.sqrt()
    sigma = theta * penalty.curvature / ratio
    under, x, over = (threshold(v, theta, sigma, penalty, continuous=True) for v in (low, u, high))
    along, across = (over - under) / (high - low), x / u.clamp(min=_ALPHAS[0])
    slope = torch.lerp(across, along, 1 / (size * (2 if dtype.is_complex else 1)))
    shrinkage = torch.where(x > 0, theta * penalty.slope(x / sigma), u)
    # What is less than rounding would only bring denormals into the products.
    shrinkage = shrinkage * (shrinkage > torch.finfo(shrinkage.dtype).eps)
    return alpha, ratio, *((t * ~below).mT.contiguous() for t in (shrinkage, shrinkage**2, slope))


class Places(NamedTuple):
    """Where each u lies: the node below it, and the share of the way to the next, `(B, m)`."""

    node: Tensor
    offset: Tensor
    nodes: int

    @staticmethod
    def of(
        r: Tensor, tau: Tensor, objective: Objective = PLAIN, white: Tensor | None = None
    ) -> "Places":
        """The places of the entries of r. Their sizes are those of `white`, if it is given."""
        (sizes, kind), signs = objective.groups.kinds, 1 + objective.is_nonneg()
        size = (r if white is None else white).abs()
        size = size if kind is None else objective.groups.mean(size.square()).sqrt()
        place = size / torch.add(tau * (MIDDLE / CELLS), size, alpha=1 / CELLS)
        place = place.nan_to_num_(CELLS, CELLS).clamp_max_(CELLS)
        node, stretch = place.long(), CELLS + 1
        if kind is not None:
            node = node + kind * (signs * stretch)
        if objective.is_nonneg():
            node = node + (r < 0) * stretch
        return Places(node, place.frac_(), len(sizes) * signs * stretch)

    def histogram(self) -> Tensor:
        """The share of the entries at each node. Splitting each in two keeps it continuous.

        The sums are of integers, since a GPU adds in any order and floats would round differently.
        """
        part = (self.offset * _WHOLE).long()
        empty = part.new_zeros(part.shape[0], self.nodes)
        upper = empty.scatter_add_(1, self.node, part).roll(1, -1)
        counts = upper.scatter_add_(1, self.node, _WHOLE - part)
        return counts.to(self.offset.dtype) / (float(_WHOLE) * part.shape[-1])

    def read(self, table: Tensor) -> Tensor:
        """Each sample's function of u, `(B, nodes)`, at its places."""
        rise = (table.roll(-1, -1) - table).gather(1, self.node)
        return table.gather(1, self.node).addcmul_(rise, self.offset)

    def denoise(self, r: Tensor, tau: Tensor, posterior: Posterior) -> Tensor:
        """E[x | r]."""
        x = r * self.read(posterior.gain)
        return x if posterior.offset is None else x.addcmul_(self.read(posterior.offset), tau)


class Tabulated(NamedTuple):
    """A `Mixture` as the prior of message passing, under this objective."""

    tables: Mixture
    objective: Objective

    def start(self, zero: Tensor, n: Tensor, m: int) -> tuple[Tensor, Tensor]:
        """Flat weights, and no histogram yet."""
        return self.tables.flat + zero, self.tables.u * zero

    def denoise(
        self, r: Tensor, tau: Tensor, prior: Tensor, weights: Tensor | None, white: Tensor | None
    ) -> Denoised:
        """Fit the weights further, and denoise by them. `white` is as for `Places.of`."""
        places = Places.of(r, tau, self.objective, white)
        histogram = seen = places.histogram()
        prior = self.tables.fit(histogram, prior, WARM_STEPS)
        posterior = self.tables.posterior(prior)
        if weights is not None:
            places = Places.of(r, tau * weights, self.objective, white)
            seen = places.histogram()
        slope = total(seen * posterior.slope)
        return Denoised(places.denoise(r, tau, posterior), slope, prior, histogram)


class Learned(NamedTuple):
    """The histogram of u, `(B, nodes)`, and the weights that were fitted to it, `(B, K)`."""

    prior: Tensor
    histogram: Tensor


def nearest_threshold(
    r: Tensor, tau: Tensor, most: Tensor, objective: Objective, learned: Learned | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """θ/τ, θ/σ and the mean slope of the threshold of r that is nearest to the posterior mean.

    Only thresholds whose mean slope is at most `most` are considered; failing those, the flattest.
    """
    tables = mixture(r.dtype, r.device, objective)
    if learned is None:
        histogram = Places.of(r, tau, objective).histogram()
        prior = tables.fit(histogram, tables.flat, 2 * RESTING_STEPS)
    else:
        histogram = learned.histogram
        prior = tables.fit(histogram, learned.prior, RESTING_STEPS)
    alpha, ratio, shrinkage, energy, slope = thresholds(r.dtype, r.device, objective)
    gain, offset, _ = tables.posterior(prior)
    moved = (gain - 1) * tables.u if offset is None else torch.addcmul(offset, gain - 1, tables.u)
    distance = torch.addmm(histogram @ energy, histogram * moved, shrinkage, alpha=2)
    slope = histogram @ slope
    allowed = slope <= torch.maximum(most, slope.amin(-1, keepdim=True))
    best = distance.where(allowed, torch.inf).argmin(-1)
    return alpha[best], ratio[best], slope.gather(1, best[:, None])
