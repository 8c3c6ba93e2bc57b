"""A, with the direction that measures the mean of x scaled down.

Patterns of 0 and 1, as in a single-pixel camera, measure the mean far better than anything else.
That one singular value would set every scale, though no threshold touches the mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import changed, inner, norm, take
from torch_scsa.linear._maps import Map
from torch_scsa.operators._norms import root

# The gain of a constant may be this many times that of A's other strong directions. A blur, whose
# largest gain is at a constant, stays below it.
_HEADROOM = 2.0


class Levelled(NamedTuple):
    """gain·P·A, where P multiplies the unit vector `axis` `(K, n)` by `share`, and no other."""

    A: Map
    axis: Tensor
    share: Tensor
    gain: Tensor

    @staticmethod
    def of(A: Map, probe: Tensor, m: int) -> "Levelled":
        """With the gain that keeps ‖Aᴴ·probe‖. A must be of order 1, and `probe` is `(K, n)`."""
        constant, eps = (
            A.apply(probe.new_full((probe.shape[0], m), m**-0.5)),
            torch.finfo(probe.dtype).eps,
        )
        size = root(inner(constant, constant)) + eps
        rest = Levelled(A, constant / size, torch.zeros_like(size), torch.ones_like(size))
        back = rest.adjoint(probe)
        others = norm(rest.apply(back)) / (norm(back) + eps)
        # If A measures nothing else, there is nothing to level with.
        share = torch.where(others > eps**0.5, _HEADROOM * others / size, 1).clamp(max=1)
        level = changed(rest, share=share)
        return changed(
            level, gain=(norm(A.adjoint(probe)) + eps) / (norm(level.adjoint(probe)) + eps)
        )

    def rows(self, y: Tensor, matrices: Tensor | None = None) -> Tensor:
        """P·y, where the samples use the matrices `matrices` if these are numbered apart."""
        axis, share = self.axis, self.share
        if matrices is not None and not self.is_shared():
            axis, share = axis[matrices], share[matrices]
        along = (y[:, None] @ axis[:, None].mH)[:, 0]
        return torch.addcmul(y, axis, along * (share - 1))

    def apply(self, x: Tensor) -> Tensor:
        """`(B, m)` to `(B, n)`."""
        return self.rows(self.A.apply(x * self.gain))

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, n)` to `(B, m)`."""
        return self.A.adjoint(self.rows(y)) * self.gain

    def is_shared(self) -> bool:
        """Whether all samples have the same A."""
        return self.A.is_shared()

    def take(self, index: Tensor) -> "Levelled":
        """The map for a subset of the samples."""
        return self if self.is_shared() else changed(take(self, index), A=self.A.take(index))
