"""A loss for counts."""

from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from torch_scsa._base.checks import check_setting
from torch_scsa._base.layout import Layout
from torch_scsa.objective._loss import LEAST_WEIGHT, Elementwise, Loss

# Anscombe's offset. With it, rows of few counts or none are weighted about as Gaussian ones are.
_OFFSET = 3 / 8
# Below this mean the identity link's loss goes on as a parabola, so that it is finite everywhere.
_KNOT = 0.01
# No count is near exp of this, and float32 can still square it.
_HIGHEST = 40.0


def _deviance(mean: Tensor, log_mean: Tensor, b: Tensor) -> Tensor:
    """2·(mean − b − b·log(mean/b)), without the cancellation that large counts would bring."""
    excess = log_mean - b.masked_fill(b == 0, 1).log()
    return 2 * torch.where(b == 0, mean, b * (excess.clamp(max=_HIGHEST).expm1() - excess))


@dataclass(frozen=True, eq=False)
class Poisson(Loss):
    """Counts b ≥ 0, `(..., n)`, with the mean μ. The loss is 2·(μ − b − b·log(μ/b)).

    μ follows from z = Ax by the `link`. The counts may be overdispersed, and need not be whole.

    Args:
        link: `"log"` for μ = exp(z) + background, as in regression. `"identity"` for μ = z +
            background, as for photons, which usually needs `nonneg=True` too. Below a μ of 0.01
            that loss continues as a parabola, so that it is finite everywhere.
        background: Counts that x does not cause: a number ≥ 0, or a tensor that broadcasts to b.

    Example:
        >>> A, _, x = ts.problems.make_problem(200, 100, 4, seed=0)
        >>> counts = torch.poisson((7 * x @ A.T).exp(), torch.Generator().manual_seed(0))
        >>> bool(ts.metrics.snr(ts.solve(7 * A, counts, loss=ts.losses.Poisson()).x, x) > 12)
        True
    """

    link: Literal["log", "identity"] = "log"
    background: Any = 0.0

    needs = "counts, which are never negative"

    def __post_init__(self) -> None:
        if self.link not in ("log", "identity"):
            raise ValueError(f"unknown link {self.link!r}; choose 'log' or 'identity'")
        background = 0.0 if self.background is None else self.background
        object.__setattr__(self, "background", check_setting(background, "background"))

    def _linked(self, background: Tensor) -> Loss:
        return (_Log if self.link == "log" else _Identity)(background)

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return self._linked(self.background + torch.zeros_like(b)).value(z, b)

    def mean(self, z: Tensor) -> Tensor:
        own = z.clamp(max=_HIGHEST).exp() if self.link == "log" else z
        return (own + torch.as_tensor(self.background, dtype=z.dtype, device=z.device)).relu()

    def allows(self, b: Tensor) -> Tensor:
        return b >= 0

    def _for(self, b: Tensor, layout: Layout) -> Loss:
        background = layout.per_measurement(self.background, "background")
        assert background is not None
        return self._linked(background)


@dataclass(frozen=True, eq=False)
class _Linked(Loss):
    background: Tensor

    def allows(self, b: Tensor) -> Tensor:
        return b >= 0

    def _mapped(self, function: Elementwise) -> Loss:
        return type(self)(function(self.background))


class _Log(_Linked):
    def _mean(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """μ, and the share of it that x causes."""
        own = z.clamp(-_HIGHEST, _HIGHEST).exp()
        return own + self.background, own / (own + self.background)

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        mean = self._mean(z)[0]
        return _deviance(mean, torch.where(self.background == 0, z, mean.log()), b)

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        mean, share = self._mean(z)
        return share * (b - mean)

    def curvature(self, z: Tensor, b: Tensor) -> Tensor:
        mean, share = self._mean(z)
        return share * (mean - b * (1 - share))

    def weight(self, z: Tensor, b: Tensor) -> Tensor:
        # Fisher's. Far below b it would send z too high, so it is at least a secant's slope.
        # One count is spared that: a few heavy rows among empty ones would be fitted exactly.
        (mean, share), most, level = self._mean(z), (b - 1).relu(), b.mean(-1, keepdim=True)
        secant = (most - mean) / (most / mean).clamp(min=2).log()
        least = level.clamp(max=LEAST_WEIGHT).masked_fill(level == 0, LEAST_WEIGHT)
        return share.square() * mean.maximum(secant / 2).maximum(least)

    def guess(self, b: Tensor) -> Tensor:
        return ((b - self.background).relu() + _OFFSET).log()


class _Identity(_Linked):
    def _mean(self, z: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """μ, but at least the knot, and how far below the knot it is. A count of 0 needs none."""
        mean = z + self.background
        return mean.clamp(min=_KNOT), (_KNOT * (b > 0).to(b.dtype) - mean).relu()

    @staticmethod
    def _wall(b: Tensor) -> Tensor:
        """The parabola's curvature."""
        return b.masked_fill(b == 0, _KNOT) / _KNOT**2

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        mean, below = self._mean(z, b)
        above = _deviance(torch.where(b == 0, z + self.background, mean), mean.log(), b)
        return above + below * (2 * (b / mean - 1) * (b > 0) + self._wall(b) * below)

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        mean, below = self._mean(z, b)
        return (b - mean) / mean + self._wall(b) * below

    def curvature(self, z: Tensor, b: Tensor) -> Tensor:
        mean, below = self._mean(z, b)
        return torch.where(below > 0, self._wall(b), b / mean.square())

    def weight(self, z: Tensor, b: Tensor) -> Tensor:
        # Fisher's. Near the wall it is at least what keeps the step from passing b.
        mean = z + self.background
        secant = self.residual(z, b) / ((b - mean).abs() + _OFFSET)
        return (mean.relu() + _OFFSET).reciprocal().maximum(secant)

    def guess(self, b: Tensor) -> Tensor:
        return b + _OFFSET - self.background

    def _smoothed(self) -> Loss:
        return _Quasi(self.background)


class _Quasi(_Identity):
    """Wedderburn's quasi-likelihood for the variance μ + 3/8, which needs no wall at μ = 0."""

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        return (b - z - self.background) * self.weight(z, b)

    def weight(self, z: Tensor, b: Tensor) -> Tensor:
        return ((z + self.background).relu() + _OFFSET).reciprocal()
