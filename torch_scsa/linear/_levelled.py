"""A with its response to a constant turned down.

Patterns of 0 and 1, as in a single-pixel camera, measure the mean far better than anything else.
That one singular value would set every scale, though no threshold touches the mean.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, norm, take
from torch_scsa.linear._maps import Map
from torch_scsa.operators._norms import root

# The gain of a constant may be this many times that of A's other strong directions. A blur, whose
# largest gain is at a constant, stays below it.
_HEADROOM = 2.0


class Levelled(NamedTuple):
    """gain·P·A, where P multiplies the unit vector `axis` `(B, n)` by `share`, and no other."""

    A: Map
    axis: Tensor
    share: Tensor
    gain: Tensor

    @staticmethod
    def of(A: Map, probe: Tensor, m: int) -> "Levelled":
        """With the gain that keeps ‖Aᴴ·probe‖. A must be of order 1, and `probe` is `(B, n)`."""
        constant, eps = (
            A.apply(probe.new_full((len(probe), m), m**-0.5)),
            torch.finfo(probe.dtype).eps,
        )
        size = root(inner(constant, constant)) + eps
        rest = Levelled(A, constant / size, torch.zeros_like(size), torch.ones_like(size))
        back = rest.adjoint(probe)
        others = norm(rest.apply(back)) / (norm(back) + eps)
        # If A measures nothing else, there is nothing to level with.
        share = torch.where(others > eps**0.5, _HEADROOM * others / size, 1).clamp(max=1)
        level = rest._replace(share=share)
        return level._replace(
            gain=(norm(A.adjoint(probe)) + eps) / (norm(level.adjoint(probe)) + eps)
        )

    def rows(self, y: Tensor) -> Tensor:
        """P·y."""
        along = (y[:, None] @ self.axis[:, None].mH)[:, 0]
        return torch.addcmul(y, self.axis, along * (self.share - 1))

    def apply(self, x: Tensor) -> Tensor:
        """`(B, m)` to `(B, n)`."""
        return self.rows(self.A.apply(x * self.gain))

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, n)` to `(B, m)`."""
        return self.A.adjoint(self.rows(y)) * self.gain

    def take(self, index: Tensor) -> "Levelled":
        """The map for a subset of the samples."""
        return take(self, index)._replace(A=self.A.take(index))
