"""A natural signal whose measurements are aimed at its large coefficients, as in MRI.

The score rates an estimate on rows like those that were measured. Here they hardly see the many
small coefficients that make up most of the error. It then favours a concave penalty and a large λ,
which drop those coefficients, and the Lasso at a smaller λ is nearer to the signal.
"""

import torch
from torch import Tensor

from torch_scsa._base.rows import median, norm, total
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._supplied import has_columns
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._matrix import is_incoherent
from torch_scsa.methods.auto._rules import FULL
from torch_scsa.methods.auto._tuning import debiased, least_lam
from torch_scsa.operators._norms import hashed

# The signal's columns have at least this many times the energy of the mean column.
_AIMED = 2.0
# Noise alone does not reach this many times τ.
_CLEAR = 4.0
# Halving a level adds few entries of a sparse signal to those above it, and doubles those of a
# signal that decays like 1/k. This lies halfway.
_CROWDED = 1.5


def is_natural(problem: Problem, lasso: Estimate) -> Tensor:
    """Whether the signal's columns are the strong ones, and its entries decay with no gap."""
    A, x = problem.sensing, lasso.x
    # The rows of a matrix, dense or sparse, may be a regression's, where prediction is the aim.
    given = (problem.lam, problem.sigma_min, problem.groups.labels)
    if A.is_matrix or has_columns(A.map) or any(value is not None for value in given):
        return problem.full(False, torch.bool)
    # Arbitrary signs leave the columns' own energies, without their correlations.
    seen = norm(A.map.apply(x * hashed(A.m, lasso.lam.dtype, x.device).sign()))
    unit = A.scale / A.scale.amax(-1, keepdim=True)
    # A column that is all but zero can have an entry of any size.
    signal = x / unit.maximum(median(unit))
    aimed = seen.square() > _AIMED * norm(signal).square() * unit.square().mean(-1, keepdim=True)
    r, tau = debiased(problem, lasso)
    size = r.abs() * (problem.weighted(lasso.lam) > 0)
    # On a coherent A, such as a blur, a smaller λ would magnify the noise.
    return (
        aimed
        & is_incoherent(problem)
        & (total(size > _CLEAR * tau) > _CROWDED * total(size > 2 * _CLEAR * tau))
    )


def one_step_further(problem: Problem, lasso: Estimate) -> Estimate:
    """With half the λ, for `finish` to reach, unless the measurements are used up.

    Its risk is 0, since the score would prefer a worse estimate.
    """
    room = (lasso.df < FULL * problem.rows) & (lasso.lam > 2 * least_lam(problem, lasso.x))
    lam, unknown = lasso.lam.where(~room, lasso.lam / 2), problem.full(torch.inf)
    return lasso._replace(lam=lam, violation=unknown.where(room, lasso.violation), risk=0 * lam)
