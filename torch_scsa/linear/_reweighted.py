"""A prepared A with further weights on its rows, as a step of reweighted least squares needs."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_scsa.linear._joint import Joint, joint
from torch_scsa.linear._sensing import Sensing
from torch_scsa.linear._survey import with_void
from torch_scsa.linear._weighted import Weighted, weighted

# With more rows and columns than this, factoring a matrix for each sample takes longer than all the
# steps that the factors would save.
_LARGEST_FACTORED = 256


def with_weights(A: Sensing, rows: Tensor) -> Sensing:
    """rows∘A with unit columns, for `rows` `(B, n)`. Its `scale` is relative to A."""
    if isinstance(A, Joint):
        return joint(with_weights(A.single, A.map.apart(rows)), A.signals)
    base, before = A, torch.ones_like(rows[:1, :1])
    if isinstance(A, Weighted):
        base, rows, before = A.base, rows * A.map.rows, A.map.scale
    new = weighted(base, rows, True, before.reciprocal())
    if not new.is_matrix or min(A.n, A.m) <= _LARGEST_FACTORED:
        return new
    return replace(new, memory_limit=0).knowing(survey=with_void(A.survey, rows == 0))
