"""The first try on a random matrix: message passing that needs no factorisation."""

import torch
from torch import Tensor

from torch_scsa._base.rows import norm
from torch_scsa._base.tensors import is_on_host
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto._check import leaves_noise
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._matrix import has_random_spectrum
from torch_scsa.methods.auto._rules import ACCURACY, has_not_stalled, missed_share_limit
from torch_scsa.methods.auto._score import risk
from torch_scsa.methods.auto._tuning import lam_floor
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._penalty import EXPONENTIAL
from torch_scsa.steps._approximate import (
    EVERY,
    FIRST,
    RATIO,
    ApproximateData,
    ApproximateModel,
    approximate_start,
    approximate_step,
    memory_of,
    table_for,
)

# A hair under the tolerance, which leaves room for the cells of the table and for rounding.
GOAL = 0.95 * ACCURACY


def suits_unfactored(A: Sensing, objective: Objective, told: bool, *settings: object) -> bool:
    """Whether to try it. `settings` are the caller's `lam`, `weights` and `x0`."""
    plain = objective.groups.labels is None and objective.penalty is EXPONENTIAL
    plain = plain and all(value is None for value in settings) and not A.dtype.is_complex
    # Unless the noise is stated, only the spread of A's spectrum tells it from missed signal.
    return plain and (told or missed_share_limit(A.n, A.m) > 0.5) and has_random_spectrum(A)


def unfactored_pass(problem: Problem) -> tuple[Estimate, Tensor]:
    """Iterate from zero. Also says who is stationary, and leaves only noise."""
    A, b, told = problem.sensing.map, problem.b, problem.noise_std
    assert isinstance(A, MatrixMap)
    r, noise_std = A.adjoint(b), problem.full(0) if told is None else told
    least = lam_floor(problem, r) / 2
    data = ApproximateData(b, noise_std, least, GOAL, problem.objective.is_nonneg())
    start = approximate_start(data, r, problem.full(0, torch.long))
    # A look changes no result, and on a CPU it waits for nothing.
    looks = (2, FIRST // 2) if is_on_host(b) else (EVERY, FIRST)
    end = problem.runner.run(
        approximate_step, ApproximateModel(A, table_for(b)), data, start, *looks
    )
    rss, lam = end.residual_norm.square(), 2 * end.theta * (1 - memory_of(end.df, b.shape[-1]))
    point = end.x, end.correlation, end.residual_norm, end.share * lam
    value = risk(problem, rss, end.df)
    now = Estimate(*point, lam, end.theta / RATIO, end.df, value, end.correlation, end.n_iter)
    measures = rss, norm(now.correlation).square(), now.df, problem.rows, problem.sensing.m
    through = has_not_stalled(*measures, noise_std.maximum(least))
    return now, (end.share <= GOAL) & through & leaves_noise(problem, now) & (value < torch.inf)
