"""What a chain knows and where it stands, and the Gaussian of the values on its support.

Shapes are for B samples, C chains and G groups, with S, m and Q as in `Gram`.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.linalg import linalg
from torch_scsa.linear._gram import Gram
from torch_scsa.objective._groups import Groups

# A move factors the support's Gram matrix, so no support has more columns than this.
LARGEST = 256


class Model(NamedTuple):
    """What all samples share, and their Gram matrices.

    Attributes:
        groups: Those of one signal.
        classes: For each size of group, the entries of its groups, `(G', w)`.
        order: Where each group stands when the `classes` are laid end to end, `(G,)`.
        sizes: The entries of each group, `(G,)`.
        freedom: The real numbers in each group, over all its signals. It stays on the host.
        rounds: The fewest that the chains make.
    """

    gram: Gram
    groups: Groups
    classes: tuple[Tensor, ...]
    order: Tensor
    sizes: Tensor
    freedom: np.ndarray
    nonneg: bool
    seed: int
    rounds: int

    def take(self, index: Tensor) -> "Model":
        return self._replace(gram=self.gram.take(index))


class Evidence(NamedTuple):
    """What is known of a sample, each `(B, 1)` but the first.

    Attributes:
        correlation: Aᴴb, `(B, 1, S, m, Q)`.
        energy: ‖b‖².
        rows: The measurements of all its signals.
        least, most: The range of the noise's variance.
    """

    correlation: Tensor
    energy: Tensor
    rows: Tensor
    least: Tensor
    most: Tensor


class Draw(NamedTuple):
    """One point of each chain. The last three are `(B, C, 1)`.

    Attributes:
        x: `(B, C, S, m, Q)`. Moves of the support keep it current only under x ≥ 0.
        ridge: The noise's variance over that of each group's values, or 0 if the group is zero,
            `(B, C, G)`.
        variance: That of the noise.
        width: log₂ of the slab's squared scale over that variance.
        tail: Which of `TAILS` the slab has.
    """

    x: Tensor
    ridge: Tensor
    variance: Tensor
    width: Tensor
    tail: Tensor


class Conditional(NamedTuple):
    """The values on a support are Gaussian, with the covariance `variance`·rootᴴ·root.

    Attributes:
        columns: The support's columns in order, and then others as padding, `(B, C, k)`.
        live: Which of those are the support's.
        rows: Their rows of the Gram matrix, `(B, C, S, k, m)`.
        root: The inverse Cholesky factor, with zeros for the padding, `(B, C, S, k, k)`.
        white: root·Aᴴb, so that the mean is rootᴴ·white, `(B, C, S, k, Q)`.
    """

    columns: Tensor
    live: Tensor
    rows: Tensor
    root: Tensor
    white: Tensor

    def _places(self, like: Tensor) -> Tensor:
        index = self.columns.view(*self.columns.shape[:2], 1, -1, *[1] * (like.ndim - 4))
        return index.expand(-1, -1, like.shape[2], -1, *like.shape[4:])

    def gather(self, values: Tensor) -> Tensor:
        """`(B, C, S, m, ·)` to `(B, C, S, k, ·)`."""
        every = values.expand(*self.columns.shape[:2], *values.shape[2:])
        return every.gather(3, self._places(values))

    def scatter(self, into: Tensor, values: Tensor) -> Tensor:
        """A copy of `into` with the `values` put back where `gather` took them."""
        return into.scatter(3, self._places(values), values)


def conditional(model: Model, evidence: Evidence, ridge: Tensor, k: int) -> Conditional:
    """Factor the support on which `ridge` is positive. It has at most k columns."""
    ridge = model.groups.expanded(ridge)
    m = ridge.shape[-1]
    index = (
        (ridge.sign() * (2 * m) - torch.arange(m, device=ridge.device).to(ridge)).topk(k).indices
    )
    ridge, rows = ridge.gather(-1, index), model.gram.rows(index)
    live = ridge > 0
    ones = live.to(rows.dtype)[:, :, None]
    gram = rows.gather(-1, index[:, :, None, None].expand(*rows.shape[:-1], k))
    # The padding comes last, so it leaves the support's part of the factor as it is.
    gram.diagonal(0, -2, -1).add_((ridge + ~live)[:, :, None])
    factor, _ = linalg(torch.linalg.cholesky_ex, gram)
    root = linalg(torch.linalg.solve_triangular, factor, torch.diag_embed(ones), upper=False)
    root = root * ones[..., None]
    found = Conditional(index, live, rows, root, root)
    return found._replace(white=root @ found.gather(evidence.correlation))
