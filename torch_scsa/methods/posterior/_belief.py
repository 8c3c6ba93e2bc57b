"""The posterior of a chunk of samples, in the problem's units."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.engine._problem import Problem
from torch_scsa.steps.posterior._tally import COMPONENTS, Moments


class Belief(NamedTuple):
    """All but the first are `(B, 1)`.

    Attributes:
        slab: Each entry is 0, or drawn from these Gaussians, `(B, m, parts, COMPONENTS)`.
        crowded: Whether x has too many entries for the chains.
    """

    slab: Moments
    noise_std: Tensor
    converged: Tensor
    crowded: Tensor
    n_iter: Tensor


def surely_zero(problem: Problem) -> Belief:
    """The answer for b = 0, in tensors that share no memory."""
    shape = (len(problem.b), problem.sensing.m, 1 + problem.b.is_complex(), COMPONENTS)
    slab = Moments(*(problem.b_unit.new_zeros(shape) for _ in Moments._fields))
    flags = (problem.full(True, torch.bool), problem.full(False, torch.bool))
    return Belief(slab, problem.full(0), *flags, problem.full(0, torch.long))
