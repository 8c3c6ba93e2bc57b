"""A prepared A with further weights on its rows, as a step of reweighted least squares needs."""

import torch
from torch import Tensor

from torch_scsa.linear._joint import Joint, joint
from torch_scsa.linear._sensing import Sensing
from torch_scsa.linear._weighted import Weighted, weighted


def reweighted(A: Sensing, rows: Tensor) -> Sensing:
    """rows∘A with unit columns, for `rows` `(B, n)`. Its `scale` is relative to A."""
    if isinstance(A, Joint):
        return joint(reweighted(A.single, A.map.apart(rows)), A.signals)
    before = torch.ones_like(rows[:1, :1])
    if isinstance(A, Weighted):
        rows, before = rows * A.map.rows, A.map.scale
        A = A.base
    return weighted(A, rows, True, before.reciprocal())
