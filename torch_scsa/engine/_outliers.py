"""Noticing outliers in the residual of least squares."""

import math
from typing import Any

from torch import Tensor

from torch_scsa._base.rows import norm, total
from torch_scsa.engine._input import Input
from torch_scsa.engine._problem import Method, Outcome, Problem
from torch_scsa.engine._solution import Status

# Geary's ratio, the mean modulus over the root mean square, is 0.80 for Gaussian noise and 0.71 for
# Laplace's. Below the latter, by more than chance, a few rows hold most of the residual.
_LAPLACE = 0.5**0.5
# Under Laplace's noise it varies by about 0.3/√n. This is four times that. With very many rows a
# tenth is the margin, so that uneven noise alone is not called outliers.
_CHANCE, _MARGIN = 1.2, 0.1
# Of a larger batch, only so many samples are looked at: those with the largest residuals.
_LOOKED_AT = 64


def has_outliers(modulus: Any, residual_norm: Any, rows: Any, eps: float) -> Any:
    """From Σ|r| and ‖r‖, as tensors or arrays, with b of order 1. Rounding is not noise."""
    level, bound = residual_norm / rows**0.5, _LAPLACE - (_CHANCE / rows**0.5).clip(min=_MARGIN)
    return (modulus < bound * rows * level) & (level > math.sqrt(eps))


def shows_outliers(
    method: Method, data: Input, problem: Problem, outcome: Outcome, matrices: Tensor
) -> Tensor | None:
    """Whether any sample has outliers; None where a setting may have shaped the residual."""
    if "loss" not in method.takes or method.calibrated or problem.is_steered():
        return None
    if not problem.objective.is_squared() or not data.layout.size:
        return None
    assert outcome.residual_norm is not None
    A, b, x = problem.sensing.map, problem.b, outcome.x
    suspect = outcome.status == int(Status.CONVERGED)
    if method.checks_noise and problem.noise_std is not None:
        suspect = suspect & (outcome.residual_norm > problem.noise_std * problem.rows.sqrt())
    if len(b) > _LOOKED_AT or not A.is_shared():
        share = (suspect * outcome.residual_norm / norm(b)).nan_to_num(0)[:, 0]
        index = share.topk(min(len(b), _LOOKED_AT)).indices
        A, b, x, suspect = A.take(matrices[index]), b[index], x[index], suspect[index]
    # A b of exactly 0 is missing, or has had its noise rounded away.
    size = (b - A.apply(x)).abs() * (b != 0)
    found: Tensor = has_outliers(total(size), norm(size), total(b != 0), problem.eps)
    return (found & suspect).any()
