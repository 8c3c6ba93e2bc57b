"""A loss for measurements that saturate."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.checks import as_interval
from torch_scsa._base.layout import Layout
from torch_scsa._base.rows import norm, total
from torch_scsa.objective._loss import Elementwise, Loss

# This many noise levels beyond the clip level, a row has no pull left. As far short of it, the row
# counts as in least squares. Past either point the formulas would overflow or cancel.
_FAR = 12.0


def _hazard(u: Tensor) -> Tensor:
    """φ(u)/Φ(u)."""
    ratio: Tensor = math.sqrt(2 / math.pi) / torch.special.erfcx(u.clamp(max=_FAR) / -math.sqrt(2))
    return ratio * (u < _FAR)


def _censored(u: Tensor) -> Tensor:
    """−2·log Φ(u). Apple's GPUs have no `log_ndtr`."""
    short, past = u.clamp(max=0), u.clamp(min=0)
    low = short.square() - 2 * (_hazard(short).reciprocal() / math.sqrt(2 * math.pi)).log()
    return torch.where(u < 0, low, -2 * (torch.erfc(past / math.sqrt(2)) / -2).log1p())


@dataclass(frozen=True, eq=False)
class Clipped(Loss):
    """Gaussian noise, after which b was clipped to [low, high].

    With z = Ax, a row between the levels costs (z − b)². A row at `high` says only that z + noise
    reached it, and costs −2s²·log Φ((z − high)/s), where Φ is the normal distribution function;
    likewise at `low`. The solver estimates the noise level s.

    Args:
        low: The lower level: a number, or a tensor that broadcasts to b. None is no level.
        high: The upper level, likewise.

    Example:
        >>> A, b, x = ts.problems.make_problem(100, 200, 8, noise_std=0.003, seed=0)
        >>> found = ts.solve(A, b.clamp(-0.2, 0.2), loss=ts.losses.Clipped(-0.2, 0.2)).x
        >>> bool(ts.metrics.snr(found, x) > 35)
        True
    """

    low: Any = None
    high: Any = None

    has_scale = True
    needs = "values from its low to its high level"

    def __post_init__(self) -> None:
        if self.low is None and self.high is None:
            raise ValueError("Clipped has no level; pass low, high or both")
        low, high = as_interval(self.low, self.high, "Clipped")
        if not torch.as_tensor(low < high).all():
            raise ValueError(f"Clipped has low={low} and high={high}; low must be below high")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)

    def _marked(self, b: Tensor, layout: Layout | None = None) -> "_Censored":
        """Which rows sit at a level, up to the rounding of a level to float32 or to b's dtype."""
        dtype = b.dtype if layout is None else layout.result
        slack = 2 * max(torch.finfo(dtype).eps, torch.finfo(torch.float32).eps) * b.detach().abs()
        low, high = (
            torch.as_tensor(level).to(b) if layout is None else layout.per_measurement(level, name)
            for level, name in ((self.low, "low"), (self.high, "high"))
        )
        assert low is not None
        assert high is not None
        side = (b + slack >= high).to(b.dtype) - (b - slack <= low).to(b.dtype)
        return _Censored(side, (b - slack <= high) & (b + slack >= low))

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return self._marked(b).value(z, b)

    def allows(self, b: Tensor) -> Tensor:
        return self._marked(b).allows(b)

    def _for(self, b: Tensor, layout: Layout) -> Loss:
        return self._marked(b, layout)


@dataclass(frozen=True, eq=False)
class _Censored(Loss):
    """`Clipped` for one b, which is itself the level of the rows whose `side` is +1 or −1."""

    side: Tensor
    within: Tensor

    has_scale = True
    _censors = True
    _convex = True

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        censored = _censored(self.side * (z - b))
        return torch.where(self.side == 0, (z - b).square(), censored)

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        return torch.where(self.side == 0, b - z, self.side * _hazard(self.side * (z - b)))

    def curvature(self, z: Tensor, b: Tensor) -> Tensor:
        u = self.side * (z - b)
        hazard, tail = _hazard(u), 1 - u.clamp(max=-_FAR) ** -2
        return torch.where(u < -_FAR, tail, hazard * (u + hazard)).masked_fill(self.side == 0, 1)

    def weight(self, z: Tensor, b: Tensor) -> Tensor:
        return self.curvature(z, b)

    def allows(self, b: Tensor) -> Tensor:
        return self.within

    def _mapped(self, function: Elementwise) -> Loss:
        return _Censored(function(self.side), function(self.within))

    def _spread(self, z: Tensor, b: Tensor, live: Tensor) -> Tensor:
        # A row that z has carried past its level shows nothing of the noise.
        shown = live & (self.side * (z - b) <= 0)
        return norm((b - z) * shown) * total(shown.to(z.dtype)).clamp(min=1).rsqrt()
