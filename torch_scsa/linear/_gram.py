"""AᴴA and Aᴴb, which are all that a Gaussian likelihood needs of A and b."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import squared
from torch_scsa._base.tensors import in_double
from torch_scsa.linear._maps import JointMap
from torch_scsa.linear._sensing import Sensing


class Gram(NamedTuple):
    """The Gram matrices of B samples, in double precision.

    A sample's joint signals form S systems of Q signals each: one system if they share their A,
    and otherwise one for each signal. Tensors below have an axis of C chains after the samples.

    Attributes:
        matrices: `(K, S, m, m)`, with K = 1 for a shared A.
        which: The matrix of each sample, `(B,)`.
    """

    matrices: Tensor
    which: Tensor

    def take(self, index: Tensor) -> "Gram":
        """The same for a subset of the samples."""
        return Gram(self.matrices, self.which[index])

    def rows(self, index: Tensor) -> Tensor:
        """The rows `index`, `(B, C, k)`, as `(B, C, S, k, m)`."""
        _, systems, m, _ = self.matrices.shape
        first = (self.which[:, None] * systems + torch.arange(systems, device=index.device)) * m
        places = first[:, None, :, None] + index[:, :, None]
        return self.matrices.view(-1, m).index_select(0, places.flatten()).view(*places.shape, m)

    def blocks(self, members: Tensor) -> Tensor:
        """The diagonal blocks of the groups `members`, `(G, w)`, as `(B, 1, S, G, w, w)`."""
        blocks = self.matrices[:, None, :, members[..., None], members[:, None]]
        return blocks if len(blocks) == 1 else blocks[self.which]


def normal_equations(sensing: Sensing, b: Tensor) -> tuple[Gram, Tensor, Tensor]:
    """The Gram matrices, Aᴴb as `(B, 1, S, m, Q)`, and ‖b‖²."""
    A, m = sensing.dense, sensing.m // sensing.signals
    assert A is not None
    single, signals = (A.inner, A.signals) if isinstance(A, JointMap) else (A, 1)
    count, systems = (1, 1) if A.is_shared() else (len(b), signals)
    every = torch.arange(m, device=b.device).expand(count * systems, -1)
    columns, b = in_double(single.columns(every)).unflatten(0, (count, systems)), in_double(b)
    which = torch.arange(len(b), device=b.device) % count
    correlation = b.view(len(b), systems, signals // systems, -1) @ columns.mH
    gram = Gram((columns.conj() @ columns.mT).contiguous(), which)
    return gram, correlation.mT[:, None].contiguous(), squared(b).sum(-1, keepdim=True)
