"""Which of two estimates would predict a new measurement better."""

import torch
from torch import Tensor

from torch_scsa.solvers.auto._stationary import Estimate
from torch_scsa.solvers.batch import select, total
from torch_scsa.solvers.driver import Problem
from torch_scsa.threshold._penalty import Penalty

# Keeps the few entries at the edge of the threshold from dominating the sum of its slopes.
STEEPEST = 4.0
# Cross-validation is itself uncertain, by about 1/√n, and now and then picks a fit far too rich.
# A fit that uses up all the measurements, or is all in doubt, has to win by this many times that.
_CAUTION = 4.0
# A difference of this many standard deviations is clear.
DEVIATIONS = 3


def degrees_of_freedom(problem: Problem, now: Estimate, step: Tensor) -> Tensor:
    """The trace of ∂Ax/∂b, taken as the sum of the slopes of the threshold at this step."""
    theta = problem.weighted(now.lam) * (step / 2)
    return problem.runner.quickest(sum_of_slopes)(now.x, theta, now.sigma, problem.penalty)


def sum_of_slopes(x: Tensor, theta: Tensor, sigma: Tensor, penalty: Penalty) -> Tensor:
    """The divergence of the threshold θ, from its result x."""
    structure = penalty.structure
    size = structure.size(x)
    a, moving = size / sigma, x.abs().sign()
    along = moving / (1 - theta / sigma * penalty.bend(a)).clamp(min=1 / STEEPEST)
    if not x.is_complex() and structure.groups is None:
        return total(along)
    # The direction, or phase, of a strongly shrunk group barely follows the data.
    across = moving * (size / (size + theta * penalty.slope(a))).nan_to_num(0)
    dimensions = structure.sum(moving).clamp(min=1) * (2 if x.is_complex() else 1)
    return total(across + (along - across) / dimensions)


def caution(problem: Problem, share: Tensor) -> Tensor:
    """The factor by which a fit has to win, if this share of it is in doubt."""
    return (_CAUTION * share * problem.rows.rsqrt()).exp()


def risk(problem: Problem, rss: Tensor, df: Tensor, wrong: Tensor | float = 0.0) -> Tensor:
    """Generalised cross-validation, ‖b − Ax‖²/(n·(1 − df/n)²); inf where it says nothing.

    `wrong` is the share of ‖x‖² that is known to be in doubt, though Ax would not show it.
    """
    used = df / problem.rows
    if problem.noise_std is not None:
        # A fit gets no credit for a residual two standard deviations below the stated noise.
        spare = (problem.rows - df).relu()
        rss = torch.maximum(rss, problem.noise_std.square() * (spare - (8 * spare).sqrt()))
    value = rss / problem.rows / (1 - used).square() * caution(problem, used + wrong)
    return torch.where(used < 1, value, torch.inf).nan_to_num(torch.inf, torch.inf)


def better(first: Estimate, second: Estimate) -> Estimate:
    """The estimate with the lower risk, or else the first, with the iterations of the later."""
    chosen = select(second.risk < first.risk, second, first)
    return chosen._replace(n_iter=torch.maximum(first.n_iter, second.n_iter))
