"""The paper's SCSA-FIT as a proposal. It finds some signals on which the others stall."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_scsa._base.rows import norm
from torch_scsa.engine._options import Options
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._solution import Route
from torch_scsa.methods._paper import FIT
from torch_scsa.methods.auto._check import is_noisy, leaves_noise
from torch_scsa.methods.auto._contest import Contest
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._matrix import is_incoherent, is_wide
from torch_scsa.methods.auto._score import noise_variance
from torch_scsa.methods.auto._tuning import unshrunk

# The paper's λ needs a noise level. Where none is known, it is this share of b's root mean square.
# A lower one finds hardly more, and takes many more steps.
_ASSUMED_NOISE = 0.01
# By this many steps it has nearly always found the support, if it ever will.
_STEPS = 700


def _rms(problem: Problem) -> Tensor:
    return norm(problem.b) / problem.rows.sqrt()


def _noise_level(problem: Problem, best: Estimate) -> Tensor:
    assumed, left = _ASSUMED_NOISE * _rms(problem), noise_variance(problem, best).sqrt()
    if problem.noise_std is None:
        return assumed.maximum(left * leaves_noise(problem, best))
    # A stalled fit leaves about ten times the noise at which the paper's method succeeds.
    return problem.noise_std.maximum(assumed.minimum(left / 10))


def _is_unsettled(problem: Problem, contest: Contest) -> Tensor:
    """Whether the best estimate leaves more than noise, or uses too many rows to be the only fit.

    Half of the rows are too many, except where the theory of message passing vouches for more.
    """
    full = (2 * contest.best.df > problem.rows) & is_wide(problem) & ~is_incoherent(problem)
    return full | ~leaves_noise(problem, contest.best)


def may_need_fit(problem: Problem, contest: Contest) -> Tensor:
    """Whether the best estimate may have stalled where the paper's method would not."""
    A, best = problem.sensing, contest.best
    # On an incoherent A, it cannot improve an answer that is already at the noise.
    quiet = noise_variance(problem, best).sqrt() <= 2 * _noise_level(problem, best)
    noisy = (contest.route == Route.MESSAGE_PASSING) & is_noisy(problem, best)
    at_noise = (quiet | noisy) & is_incoherent(problem)
    stalled = contest.crowded | best.risk.isinf() | _is_unsettled(problem, contest) & ~at_noise
    # ‖A‖² takes an operator many products, so it is found only when it is needed.
    if not stalled.any():
        return stalled
    # Plain gradient steps get nowhere if one direction holds half of A's energy.
    return stalled & (2 * A.squared_norm < A.m / A.signals)


def fit(problem: Problem, contest: Contest) -> Estimate:
    """With the paper's constants, in units where b has a mean square of 1. It has no risk yet."""
    runner = problem.runner.eager()._replace(max_iter=min(_STEPS, problem.runner.max_iter))
    own = replace(
        problem, sigma_min=None, x0=contest.best.x, tol=None, options=Options(), runner=runner
    )
    unit, level = 1 / _rms(problem), _noise_level(problem, contest.best)
    end = FIT.run(replace(own, noise_std=level, b_unit=unit, x_unit=unit))
    now = unshrunk(problem, end.x, contest.n_iter + end.n_iter)
    # The entries that it keeps were picked, so their count understates its degrees of freedom.
    return now._replace(lam=end.lam, risk=problem.full(torch.inf))
