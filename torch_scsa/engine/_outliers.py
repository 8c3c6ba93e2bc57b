"""Noticing outliers in the residual of least squares."""

import math
from typing import Any

from torch import Tensor

from torch_scsa._base.rows import norm, total
from torch_scsa.engine._input import Input
from torch_scsa.engine._problem import Method, Outcome, Problem

# Geary's ratio, the mean modulus over the root mean square, is 0.80 for Gaussian noise and 0.71 for
# Laplace's. Below this, a few rows hold most of the residual.
_PLAIN = 0.65
# Under Gaussian noise it varies by 0.21/√n. The bound is lowered by five times that.
_CHANCE = 1.05
# Of a larger batch, only so many samples are looked at: those with the largest residuals.
_LOOKED_AT = 64


def has_outliers(modulus: Any, residual_norm: Any, rows: Any, eps: float) -> Any:
    """From Σ|r| and ‖r‖, as tensors or arrays, with b of order 1. Rounding is not noise."""
    level, bound = residual_norm / rows**0.5, _PLAIN - _CHANCE / rows**0.5
    return (modulus < bound * rows * level) & (level > math.sqrt(eps))


def shows_outliers(
    method: Method, data: Input, problem: Problem, outcome: Outcome, matrices: Tensor
) -> Tensor | None:
    """Whether any sample has outliers; None where a setting may have shaped the residual."""
    chosen = (problem.lam, problem.sigma_min, problem.max_nonzeros, problem.max_residual)
    if "loss" not in method.takes or method.calibrated or any(v is not None for v in chosen):
        return None
    if not problem.objective.is_squared() or not data.layout.size:
        return None
    assert outcome.residual_norm is not None
    A, b, x = problem.sensing.map, problem.b, outcome.x
    if len(b) > _LOOKED_AT or not A.is_shared():
        share = (outcome.residual_norm / norm(b)).nan_to_num(0)[:, 0]
        index = share.topk(min(len(b), _LOOKED_AT)).indices
        A, b, x = A.take(matrices[index]), b[index], x[index]
    size = (b - A.apply(x)).abs()
    # Rows that are missing, or that nothing has reached, are no part of the noise.
    found: Tensor = has_outliers(total(size), norm(size), total(size.sign()), problem.eps)
    return found.any()
