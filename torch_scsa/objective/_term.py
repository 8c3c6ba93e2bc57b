"""The data term as the steps see it: summed over each row, weighted, and in the engine's units."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, largest, median, norm, squared, total
from torch_scsa.objective._loss import Elementwise, Loss

# An entry of b this many times the median one does not set the unit. It may be an outlier, against
# which rounding would hide the signal.
_OUTLYING = 64
# A fit is taken to leave at least this share of its rows to the noise.
_SPARE = 0.1
# The Gaussian of a posterior gives every row at least this share of the mean curvature.
_FLATTEST = 0.1


class DataTerm(ABC):
    """A smooth function of z = w∘Ax and w∘b, both `(B, n)`.

    Derivatives are halved, so that those of the squared loss are b − z and 1.
    """

    headroom = 1.0
    """How many times its typical value the curvature may be. Above 1, steps have to backtrack."""

    @abstractmethod
    def misfit(self, z: Tensor, b: Tensor) -> Tensor:
        """The square root of the term, with its sign, `(B, 1)`."""

    @abstractmethod
    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        """Minus half the gradient in z."""

    @abstractmethod
    def curvature(self, z: Tensor, b: Tensor) -> Tensor | None:
        """Half the second derivative, or None if that is 1. For complex z, its mean over phases."""

    def skew(self, z: Tensor, b: Tensor) -> Tensor | None:
        """For complex z, the β in the Hessian's product `curvature`·u + β·ū; None if it is 0."""
        return None

    def size(self, b: Tensor, peak: Tensor) -> Tensor:
        """About how large z is, given max|b|."""
        return peak

    def in_units(self, unit: Tensor) -> "DataTerm":
        """The term over unit², for z and b that are divided by `unit`."""
        return self

    def at(self, scale: Tensor) -> "DataTerm":
        """The term at this level of the noise, `(B, 1)`, if it depends on one."""
        return self

    def joined(self, signals: int) -> "DataTerm":
        """The term for samples of this many signals, laid end to end."""
        return self

    def mapped(self, function: Elementwise) -> "DataTerm":
        """The same with `function` of each tensor that has a row for every sample."""
        return self


class Squared(DataTerm):
    """‖z − b‖², for white Gaussian noise."""

    def misfit(self, z: Tensor, b: Tensor) -> Tensor:
        return norm(b - z)

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        return b - z

    def curvature(self, z: Tensor, b: Tensor) -> None:
        return None


SQUARED = Squared()


@dataclass(frozen=True, eq=False)
class Term(DataTerm):
    """Σᵢ gainᵢ·uᵢ²·ℓ(zᵢ/uᵢ, bᵢ/uᵢ), for a user's `Loss` ℓ.

    Attributes:
        unit: u. If the loss has a scale it is that scale, `(B, 1)`. Otherwise it undoes the row
            weights and the engine's unit, `(B, n)`.
        gain: 0 for a missing row, and the same for a sample's others, `(B, n)`.
    """

    loss: Loss
    unit: Tensor
    gain: Tensor

    headroom = 2.0**12

    def _own(self, z: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """z and b as the loss takes them. A missing b is 1, which most losses allow."""
        return z / self.unit, b / self.unit + (self.gain == 0)

    def misfit(self, z: Tensor, b: Tensor) -> Tensor:
        value = total(self.loss.value(*self._own(z, b)) * (self.gain * self.unit.square()))
        return value.sign() * value.abs().masked_fill(value == 0, 1).sqrt()

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        return self.loss.residual(*self._own(z, b)) * (self.gain * self.unit)

    def curvature(self, z: Tensor, b: Tensor) -> Tensor:
        along = self.loss.curvature(*self._own(z, b)) * self.gain
        return (along + self.weight(z, b)) / 2 if z.is_complex() else along

    def skew(self, z: Tensor, b: Tensor) -> Tensor | None:
        if not z.is_complex():
            return None
        return (self.curvature(z, b) - self.weight(z, b)) * (b - z).sgn().square()

    def weight(self, z: Tensor, b: Tensor) -> Tensor:
        """The weight ≥ 0 of each row in a step of reweighted least squares."""
        return self.loss.weight(*self._own(z, b)) * self.gain

    def response(self, z: Tensor, b: Tensor) -> Tensor:
        """What that step fits in place of b: z + residual/weight."""
        weight = self.weight(z, b)
        return z + self.residual(z, b) / weight.masked_fill(weight == 0, torch.inf)

    def guess(self, b: Tensor) -> Tensor:
        """The z at which the first such step is taken."""
        return self.loss.guess(self._own(b, b)[1]) * (self.unit * self.gain.sign())

    def mean(self, values: Tensor) -> Tensor:
        """The mean over the rows that are not missing, of values that are 0 in the others."""
        return total(values) / total(self.gain.sign()).clamp(min=1)

    def noise(self, z: Tensor, b: Tensor, df: Tensor | None = None) -> Tensor:
        """The level of the noise, if z has used up `df` of the rows.

        For a loss without a scale it is Pearson's, which is 1 where the loss is the likelihood.
        """
        live = self.gain > 0
        gain, rows = largest(self.gain).clamp(min=torch.finfo(self.gain.dtype).tiny), total(live)
        weight = self.weight(z, b) / gain
        if self.loss.has_scale:
            level, rows = self.loss._spread(*self._own(z, b), live) * self.unit, total(weight)
        else:
            level = norm(self.residual(z, b) / gain) * total(weight).rsqrt()
        level = level.nan_to_num(0, 0)
        return level if df is None else level * (1 - df / rows.clamp(min=1)).clamp(_SPARE).rsqrt()

    def size(self, b: Tensor, peak: Tensor) -> Tensor:
        if not self.loss.has_scale:
            return largest(self.response(self.guess(b), b))
        # ONNX has no `fmin`. The median of no entries is NaN.
        most = _OUTLYING * median(b.abs().masked_fill(b == 0, torch.nan))
        return torch.where(most < peak, most, peak)

    def in_units(self, unit: Tensor) -> "Term":
        # A scale stays at 1, the size of b, until a schedule sets it.
        return self if self.loss.has_scale else Term(self.loss, self.unit / unit, self.gain)

    def at(self, scale: Tensor) -> "Term":
        if not self.loss.has_scale:
            return self
        return Term(self.loss, scale.clamp(min=torch.finfo(scale.dtype).eps), self.gain)

    def opening(self) -> "Term":
        """The term under which to look for a start."""
        return Term(self.loss._opening(), self.unit, self.gain)

    def for_posterior(self) -> "Term":
        """The term whose Newton step stands in for the likelihood."""
        return (_Curved if self.loss._calibrated else Term)(self.loss, self.unit, self.gain)

    def over(self, typical: Tensor) -> "Term":
        """The term divided by its `typical` curvature, `(B, 1)`, so that steps are of order 1."""
        return Term(self.loss, self.unit, self.gain / typical)

    def mean_weight(self, z: Tensor, b: Tensor) -> Tensor:
        """The mean of `weight`, above 0."""
        return self.mean(self.weight(z, b)).clamp(min=torch.finfo(self.gain.dtype).eps ** 2)

    def _along(self, z: Tensor, b: Tensor) -> Tensor:
        share = (squared(z) + torch.finfo(self.gain.dtype).eps ** 2) * self.gain.sign()
        return (inner(self.weight(z, b), share) / total(share)).nan_to_num(0)

    def normalised(self, z: Tensor, b: Tensor) -> tuple["Term", Tensor]:
        """`over` the weight along z, and that weight.

        Rows that z does not reach may be far heavier, but they limit no step and add no rounding.
        """
        # A loss may be all but flat at z, and yet steep a step away.
        least = self._along(self.guess(b), b) / self.headroom**0.5
        typical = self._along(z, b).maximum(least).clamp(min=torch.finfo(least.dtype).eps ** 2)
        return self.over(typical), typical

    def joined(self, signals: int) -> "Term":
        whole = self.mapped(lambda rows: rows.reshape(-1, signals * rows.shape[-1]))
        return whole.at(whole.unit[:, :1])

    def mapped(self, function: Elementwise) -> "Term":
        return Term(self.loss._mapped(function), function(self.unit), function(self.gain))


class _Curved(Term):
    """Weights that are nearly the curvature.

    Those that keep a step short would claim information that sure or rare labels do not hold. With
    no floor at all, a strong effect would seem uncertain (the Hauck–Donner effect).
    """

    def weight(self, z: Tensor, b: Tensor) -> Tensor:
        own = self.curvature(z, b)
        return own.maximum(_FLATTEST * total(own) / total(self.gain) * self.gain)
