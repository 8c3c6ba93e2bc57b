"""Which of two estimates would predict a new measurement better."""

import torch
from torch import Tensor

from torch_scsa._base.rows import select, total
from torch_scsa.engine._problem import Problem
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._rules import cross_validated, plausible

# Keeps the few entries at the edge of the threshold from dominating the sum of its slopes.
STEEPEST = 4.0
# A difference of this many standard deviations is clear.
DEVIATIONS = 3


def degrees_of_freedom(problem: Problem, now: Estimate, step: Tensor) -> Tensor:
    """The trace of ∂Ax/∂b, taken as the sum of the slopes of the threshold at this step."""
    x, sigma, penalty, groups = now.x, now.sigma, problem.penalty, problem.groups
    size, theta = groups.size(x), problem.weighted(now.lam) * (step / 2)
    a, moving = size / sigma, x.abs().sign()
    along = moving / (1 - theta / sigma * penalty.concavity(a)).clamp(min=1 / STEEPEST)
    if not x.is_complex() and groups.labels is None:
        return total(along)
    # The direction, or phase, of a strongly shrunk group barely follows the data.
    across = moving * (size / (size + theta * penalty.slope(a))).nan_to_num(0)
    dimensions = groups.sum(moving).clamp(min=1) * (2 if x.is_complex() else 1)
    return total(across + (along - across) / dimensions)


def risk(problem: Problem, rss: Tensor, df: Tensor, wrong: Tensor | float = 0.0) -> Tensor:
    """The estimated squared error in predicting a new measurement."""
    if problem.noise_std is not None:
        rss = plausible(rss, df, problem.rows, problem.noise_std)
    return cross_validated(rss, df, problem.rows, wrong)


def better(first: Estimate, second: Estimate) -> Estimate:
    """The estimate with the lower risk, or else the first, with the iterations of the later."""
    chosen = select(second.risk < first.risk, second, first)
    return chosen._replace(n_iter=torch.maximum(first.n_iter, second.n_iter))
