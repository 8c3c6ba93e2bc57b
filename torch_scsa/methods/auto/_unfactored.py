"""The first try on a random matrix: approximate message passing, which needs no factorisation."""

import torch
from torch import Tensor

from torch_scsa._base.survivors import Survivors
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.linear._onednn import through_onednn
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto._check import leaves_noise
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._matrix import has_random_spectrum
from torch_scsa.methods.auto._rules import ACCURACY, fits_noise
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
)
from torch_scsa.steps._approximate_rules import can_see_stalls, memory_of

# A hair under the tolerance, which leaves room for the cells of the table and for rounding.
GOAL = 0.95 * ACCURACY


def suits_unfactored(A: Sensing, objective: Objective, *settings: object) -> bool:
    """Whether to try it. `settings` are the caller's `lam`, `weights` and `x0`."""
    plain = objective.groups.labels is None and objective.penalty is EXPONENTIAL
    plain = plain and all(value is None for value in settings) and not A.dtype.is_complex
    return plain and A.fits and can_see_stalls(A.n, A.m) and has_random_spectrum(A)


def unfactored_pass(problem: Problem) -> tuple[Estimate, Tensor]:
    """Iterate from zero. Also says who is stationary, and leaves only noise."""
    plain, b, noise_std = problem.sensing.map, problem.b, problem.noise_std
    assert isinstance(plain, MatrixMap)
    # A compiled step is left to choose its own products.
    A = plain if problem.runner.fused else through_onednn(plain, b)
    r, noise_norm = A.adjoint(b), None if noise_std is None else noise_std * b.shape[-1] ** 0.5
    sparse = Survivors.may_pay(r) and not problem.runner.fused
    model = ApproximateModel.of(A, problem.objective.is_nonneg(), GOAL, sparse)
    data = ApproximateData(b, noise_norm, least := lam_floor(problem, r) / 2)
    start = approximate_start(model, data, r)
    end = problem.runner.run(approximate_step, model, data, start, EVERY, FIRST, holds_still=True)
    rss, theta = end.residual_norm.square(), end.last_theta
    lam = 2 * theta * (1 - memory_of(end.df, model.rates))
    point = end.x, end.correlation, end.residual_norm, end.violation * lam
    value = risk(problem, rss, end.df)
    now = Estimate(*point, lam, theta / RATIO, end.df, value, end.correlation, end.n_iter)
    # What rounding leaves of an exact b does not look like noise.
    exact = fits_noise(rss, end.df, problem.rows, least)
    explained = end.noisy & leaves_noise(problem, now) | exact
    return now, (end.violation <= GOAL) & explained & (value < torch.inf)
