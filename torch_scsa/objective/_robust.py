"""A loss for outliers and heavy tails."""

from dataclasses import dataclass

from torch import Tensor

from torch_scsa._base.rows import squared
from torch_scsa.objective._loss import Loss

# At this width the fit is 95% efficient on Gaussian noise (Holland and Welsch).
_WIDTH = 2.385
# A residual counts as at most so many levels, whose square float32 can hold.
_FARTHEST = 1e15


def _bounded(z: Tensor, b: Tensor) -> Tensor:
    r = b - z
    return r / (r.detach().abs() / _FARTHEST).clamp(min=1)


def _square(r: Tensor) -> Tensor:
    return squared(r) / _WIDTH**2


@dataclass(frozen=True, eq=False)
class Robust(Loss):
    """Cauchy's loss, for gross outliers and heavy tails: c²s²·log(1 + |z − b|²/(c²s²)).

    Here z = Ax, c = 2.385, and s is the noise level. A residual within the noise counts as it does
    in least squares, and the influence of a larger one fades to 0. The solver estimates s from the
    residuals that are not far above their median. So there is nothing to tune, but most rows must
    be free of outliers. b may be real or complex, `(..., n)`.

    Example:
        >>> A, b, x = ts.problems.make_problem(100, 200, 10, noise_std=0.01, seed=0)
        >>> b[:, ::10] += 5
        >>> bool(ts.metrics.snr(ts.solve(A, b, loss=ts.losses.Robust()).x, x) > 30)
        True
    """

    has_scale = True
    _radial = True

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return _WIDTH**2 * _square(_bounded(z, b)).log1p()

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        r = _bounded(z, b)
        return r / (1 + _square(r))

    def curvature(self, z: Tensor, b: Tensor) -> Tensor:
        weight = self.weight(z, b)
        return weight * (2 * weight - 1)

    def weight(self, z: Tensor, b: Tensor) -> Tensor:
        return (1 + _square(_bounded(z, b))).reciprocal()

    def _opening(self) -> Loss:
        return _Huber()


class _Huber(Loss):
    """2·√(1 + |z − b|²). No row pulls harder than 1, but none lets go either."""

    has_scale = True

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return 2 * (1 + squared(_bounded(z, b))).sqrt()

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        r = _bounded(z, b)
        return r * (1 + squared(r)).rsqrt()
