"""What `posterior` returns."""

import math
from dataclasses import dataclass
from numbers import Real

import torch
from torch import Tensor

from torch_scsa._base.rows import total
from torch_scsa.engine._loop import repeat
from torch_scsa.steps.posterior._tally import Moments, from_parts

# A quantile lies within so many standard deviations of some component. Bisection finds it.
_REACH, _HALVINGS = 8, 32


def _below(slab: Moments, t: Tensor) -> Tensor:
    """The weight of the Gaussians below t."""
    width = (2 * slab.variance).sqrt().clamp(min=torch.finfo(t.dtype).tiny)
    return total(slab.weight * torch.erfc((slab.mean - t) / width)) / 2


def _lower_end(slab: Moments, share: float) -> Tensor:
    """The quantile of Gaussians `(N, K)` and a point mass at 0 that has the rest of the weight."""
    spike = 1 - total(slab.weight)
    negative = _below(slab, torch.zeros_like(spike))
    # Most entries have their quantile at 0.
    index = ((negative > share) | (negative + spike < share))[:, 0].nonzero()[:, 0]
    goal = (share - spike * (negative <= share))[index]
    slab = Moments(*(values[index] for values in slab))

    def halved(_: int, ends: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        middle = (ends[0] + ends[1]) / 2
        short = _below(slab, middle) < goal
        return torch.where(short, middle, ends[0]), torch.where(short, ends[1], middle)

    reach, unused = _REACH * slab.variance.sqrt(), slab.weight == 0
    low = (slab.mean - reach).masked_fill(unused, math.inf).amin(-1, keepdim=True)
    high = (slab.mean + reach).masked_fill(unused, -math.inf).amax(-1, keepdim=True)
    return torch.zeros_like(spike).index_copy(0, index, repeat(halved, (low, high), _HALVINGS)[0])


@dataclass(frozen=True, repr=False, eq=False)
class Posterior:
    """The marginal posterior of each entry of x, for b of shape `(..., n)`.

    Attributes:
        inclusion: The probability that the entry is not zero, `(..., m)`, as are the next two.
        mean: E[x | b], the estimate of least squared error. It is not sparse.
        std: The square root of E|x − `mean`|².
        converged: Per sample, `(...)`, whether the chains agree, or message passing agrees with
            `solve`. The other fields are not to be trusted where it is false.
        noise_std: Per sample, the stated or learned noise level; under a `loss`, as in `Solution`.

    Example:
        >>> A, b, x = ts.problems.make_problem(100, 200, 5, noise_std=0.01, seed=0)
        >>> p = ts.posterior(A, b)
        >>> p
        Posterior(x: (1, 200) float32, 1/1 converged)
        >>> torch.equal(p.inclusion > 0.5, x != 0)
        True
    """

    inclusion: Tensor
    mean: Tensor
    std: Tensor
    converged: Tensor
    noise_std: Tensor
    # The mixtures are kept in units of order 1, where their variances cannot overflow.
    _slab: Moments
    _unit: Tensor
    _nonneg: bool

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The quantiles of each entry at (1 − `level`)/2 and (1 + `level`)/2.

        Zero has a probability of its own, so an unlikely entry has the interval [0, 0]. For a
        complex x, the real and the imaginary part each have an interval of their own.

        Args:
            level: The least probability that an interval holds, between 0 and 1.

        Returns:
            `(low, high)`, each of the shape of `mean`.
        """
        if not (isinstance(level, Real) and 0 < float(level) < 1):
            raise ValueError(f"level is {level!r}; pass a probability between 0 and 1, like 0.95")
        slab = Moments(*(values.flatten(0, -2) for values in self._slab))

        def end(sign: int) -> Tensor:
            parts = sign * _lower_end(slab._replace(mean=sign * slab.mean), (1 - float(level)) / 2)
            value = from_parts(parts.view(self._slab.mean.shape[:-1])) * self._unit
            value = value.clamp(min=0) if self._nonneg else value
            return value.reshape(self.mean.shape).to(self.mean.dtype) + 0

        return end(1), end(-1)

    def __repr__(self) -> str:
        x, count = self.mean, self.converged.numel()
        shape = f"{tuple(x.shape)} {str(x.dtype).removeprefix('torch.')}"
        return f"Posterior(x: {shape}, {int(self.converged.sum())}/{count} converged)"
