"""The prox of an objective's penalty and constraint, in three forms of rising cost."""

from torch import Tensor

from torch_scsa._base.rows import largest, read
from torch_scsa.objective._loss import Elementwise
from torch_scsa.objective._objective import PLAIN, Objective
from torch_scsa.objective._threshold import threshold


def soft_threshold(v: Tensor, lam: Tensor, *_: Tensor | None) -> Tensor:
    """The prox of lam·|x|."""
    return v.sgn() * (v.abs() - lam).clamp_min_(0)


class Prox:
    """argmin over the constraint of ½‖x − v‖² + lam·σ·Σ f(‖x_g‖/σ), for any lam and σ.

    A group that was zero in `previous`, and for which zero is still a local minimum, stays zero. At
    a tiny σ the global minimum would take in noise, which continuation is there to keep out.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    def __call__(
        self, v: Tensor, lam: Tensor, sigma: Tensor, previous: Tensor | None = None
    ) -> Tensor:
        near, groups = v if previous is None else previous, self.objective.groups
        return self.objective.constraint.prox(
            v,
            lambda u: self._shrink(u, lam, sigma, previous),
            lambda: lam * self.objective.penalty.slope(groups.size(near) / sigma),
            groups,
        )

    def mapped(self, function: Elementwise) -> "Prox":
        """The same with `function` of each tensor that has a row for every sample."""
        return (
            self if self.objective.is_scale_free() else type(self)(self.objective.mapped(function))
        )

    def _shrink(self, v: Tensor, lam: Tensor, sigma: Tensor, previous: Tensor | None) -> Tensor:
        groups = self.objective.groups
        x = threshold(v, lam, sigma, self.objective.penalty, groups=groups)
        if previous is None:
            return x
        return x.masked_fill((groups.size(previous) == 0) & (groups.size(v) <= lam), 0)


class ContinuousProx(Prox):
    """For lam·curvature ≤ σ, where the threshold does not jump."""

    def __call__(
        self, v: Tensor, lam: Tensor, sigma: Tensor, previous: Tensor | None = None
    ) -> Tensor:
        if self.objective.is_nonneg() and self.objective.groups.labels is None:
            return threshold(v, lam, sigma, self.objective.penalty, continuous=True, nonneg=True)
        return super().__call__(v, lam, sigma, previous)

    def _shrink(self, v: Tensor, lam: Tensor, sigma: Tensor, previous: Tensor | None) -> Tensor:
        penalty, groups = self.objective.penalty, self.objective.groups
        return threshold(v, lam, sigma, penalty, continuous=True, groups=groups)


class SoftProx(Prox):
    """For σ = ∞."""

    def _shrink(self, v: Tensor, lam: Tensor, sigma: Tensor, previous: Tensor | None) -> Tensor:
        if self.objective.groups.labels is None:
            return soft_threshold(v, lam)
        return self.objective.groups.shrink(v, lam, lambda size: (size - lam).relu())


_PLAIN = {form: form(PLAIN) for form in (Prox, ContinuousProx, SoftProx)}


def prox_of(form: type[Prox], objective: Objective) -> Prox:
    """`form(objective)`. Older compilers would compile a step again for each new object."""
    return _PLAIN[form] if objective is PLAIN else form(objective)


# With b of order 1, a σ this large changes the threshold by less than float32 resolves.
CONVEX = 1e6


def cheapest_prox(objective: Objective, lam: Tensor, sigma: Tensor) -> Prox:
    """The cheapest form that is right for every sample, at the cost of one read on the host."""
    kinds = (sigma >= CONVEX, largest(lam) * objective.penalty.curvature <= sigma)
    convex, continuous = read(*(kind.all() for kind in kinds))
    return prox_of(SoftProx if convex else ContinuousProx if continuous else Prox, objective)
