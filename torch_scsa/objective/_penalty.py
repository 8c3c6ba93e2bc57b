"""The paper's concave penalties σ·f(|x|/σ), each with what a solver needs to know about it."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_scsa.objective._horner import horner
from torch_scsa.objective._lambert import exp_lambertw


class Penalty(ABC):
    """A concave f with f(0) = 0, f'(0) = 1 and f(∞) = 1. Below, a = |x|/σ and u = |v|."""

    curvature: float
    """The largest −f''. The threshold is continuous where lam·curvature ≤ σ."""

    @abstractmethod
    def chord(self, a: Tensor) -> Tensor:
        """f(a)/a, which stays meaningful at σ = ∞."""

    @abstractmethod
    def slope(self, a: Tensor) -> Tensor:
        """f'(a)."""

    @abstractmethod
    def concavity_at(self, slope: Tensor) -> Tensor:
        """−f'' at the point where f' is `slope`."""

    @abstractmethod
    def shrinkage(self, u: Tensor, lam: Tensor, sigma: Tensor, precise: bool) -> Tensor:
        """u − x at the largest root x of x + lam·f'(x/σ) = u. Not for autograd.

        Where there is no root and the threshold is continuous, the result exceeds u. Without
        `precise`, the error at a double root may be the square root of the dtype's resolution.
        """

    def _lam_chord(self, a: Tensor, lam: Tensor, shrinkage: Tensor) -> Tensor:
        """lam·f(a)/a, where shrinkage = lam·f'(a) is known already."""
        return lam * self.chord(a)

    def concavity(self, a: Tensor) -> Tensor:
        """−f''(a)."""
        return self.concavity_at(self.slope(a))

    def threshold_slope(
        self, size: Tensor, lam: Tensor, sigma: Tensor, steepest: float = math.inf
    ) -> Tensor:
        """∂|x|/∂u of the threshold, at most `steepest`, where its result has the `size` |x| > 0."""
        return self.threshold_slope_at(self.slope(size / sigma), lam / sigma, steepest)

    def threshold_slope_at(
        self, slope: Tensor, ratio: Tensor, steepest: float = math.inf
    ) -> Tensor:
        """The same from f'(|x|/σ) and lam/σ, by differentiating |x| + lam·f'(|x|/σ) = u."""
        inverse = torch.addcmul(slope.new_ones(()), ratio, self.concavity_at(slope), value=-1)
        return (inverse if steepest == math.inf else inverse.clamp_min_(1 / steepest)).reciprocal_()

    def value(self, u: Tensor, sigma: Tensor | float) -> Tensor:
        """σ·f(u/σ)."""
        return u * self.chord(u / sigma)

    def dead_zone(self, lam: Tensor, sigma: Tensor, continuous: bool) -> Tensor:
        """A size up to which the threshold is 0. It is the largest such if that is continuous."""
        if continuous:
            return lam
        # Every f is at least a/(a + 1), whose threshold jumps here. The 1% covers rounding.
        jump = 0.99 * math.sqrt(2) * lam.sqrt() * sigma.sqrt() - sigma / 2
        return torch.where(lam * self.curvature <= sigma, lam, jump)

    def shrink(self, u: Tensor, lam: Tensor, sigma: Tensor, continuous: bool) -> Tensor:
        """argmin over x ≥ 0 of ½(x − u)² + lam·σ·f(x/σ). Not for autograd.

        `continuous` promises lam·curvature ≤ σ, which saves the comparison of costs.
        """
        shrinkage = self.shrinkage(u, lam, sigma, not continuous)
        x = (u - shrinkage).clamp_min_(0)
        if continuous:
            return x
        # Both costs are divided by x, so that nothing is squared.
        costlier = (u < lam) & (u - x / 2 <= self._lam_chord(x / sigma, lam, shrinkage))
        convex = lam * self.curvature <= sigma
        return torch.where(convex & (u <= lam) | ~convex & costlier, 0, x)


def _exponent_bound(dtype: torch.dtype) -> float:
    """exp(−bound) is negligible, yet far from the denormals that slow a CPU down."""
    return 300.0 if dtype == torch.float64 else 40.0


# Below `_SMALL`, this many Taylor terms give (1 − exp(−a))/a, much faster than `expm1` does.
_SMALL = 0.3
_TAYLOR = tuple((-1) ** k / math.factorial(k + 1) for k in reversed(range(12)))


def _chord_series(a: Tensor) -> Tensor:
    return horner(_TAYLOR if a.dtype == torch.float64 else _TAYLOR[6:], a)


class Exponential(Penalty):
    """f(a) = 1 − exp(−a), whose threshold is a Lambert W function."""

    curvature = 1.0

    def chord(self, a: Tensor) -> Tensor:
        a = a.clamp(min=torch.finfo(a.dtype).eps / 4)
        return -torch.expm1(-a.clamp(max=_exponent_bound(a.dtype))) / a

    def slope(self, a: Tensor) -> Tensor:
        bound = _exponent_bound(a.dtype)
        # This gives 0 from the bound on, in a fraction of the time that `where` takes on a CPU.
        return torch.threshold(a.clamp(max=bound + 1).neg_().exp_(), math.exp(-bound), 0)

    def concavity_at(self, slope: Tensor) -> Tensor:
        return slope

    def _lam_chord(self, a: Tensor, lam: Tensor, shrinkage: Tensor) -> Tensor:
        return torch.where(a < _SMALL, lam * _chord_series(a), (lam - shrinkage) / a)

    def shrinkage(self, u: Tensor, lam: Tensor, sigma: Tensor, precise: bool) -> Tensor:
        # The shrinkage is −σ·W₀(z) with z = −(lam/σ)·exp(−u/σ), and W₀(z) = z/exp(W₀(z)).
        rate = -1 / sigma
        if precise:
            slope = lam * self.slope(u / sigma)
        else:
            slope = lam * (u * rate).clamp_min_(-_exponent_bound(u.dtype)).exp_()
        gap = (slope * (rate * math.e)).add_(1)
        if precise:
            # 1 + e·z cancels near lam = σ = u, where these two differences are exact.
            past = (u - sigma) / sigma
            near = (sigma - lam) / sigma + lam / sigma * past * _chord_series(past)
            gap = torch.where((past.abs() < _SMALL) & (lam < 4 * sigma), near, gap)
        return slope.div_(exp_lambertw(gap))


class Rational(Penalty):
    """f(a) = a/(a + 1), whose threshold is the largest root of a cubic."""

    curvature = 2.0

    def chord(self, a: Tensor) -> Tensor:
        return 1 / (1 + a)

    def slope(self, a: Tensor) -> Tensor:
        return self.chord(a) ** 2

    def concavity_at(self, slope: Tensor) -> Tensor:
        return 2 * slope**1.5

    def shrinkage(self, u: Tensor, lam: Tensor, sigma: Tensor, precise: bool) -> Tensor:
        # y = 1 + x/σ solves y³ − (1 + u/σ)·y² + lam/σ = 0; this is Viète's trigonometric root.
        chord = self.chord(u / sigma)
        sine = (6.75 * lam / sigma * chord**3).clamp(max=1).sqrt()
        return lam * (3 * chord / (1 + 2 * torch.cos(torch.asin(sine) * (2 / 3)))) ** 2


EXPONENTIAL = Exponential()
PENALTIES: dict[str, Penalty] = {"exponential": EXPONENTIAL, "rational": Rational()}
