"""The Lasso: along its path, down to a stated noise level, or at a given λ."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm, select, strongest, total
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._rounds import in_rounds, on_subset, unfinished
from torch_scsa.methods.auto._check import leaves_noise
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._rounds import ROUNDS, advance, lower, settle
from torch_scsa.methods.auto._rules import DEVIATIONS, FULL, ROUGH
from torch_scsa.methods.auto._score import better
from torch_scsa.methods.auto._tuning import (
    assessed,
    is_stationary,
    lam_floor,
    least_lam,
    target,
    unshrunk,
)
from torch_scsa.steps._admm import TEST, AdmmData, AdmmState, admm_step
from torch_scsa.steps._message_passing import PROGRESS
from torch_scsa.steps._point import Terms, inspect
from torch_scsa.steps._projection import project

# The path goes on past its best point until df has grown by this factor, and by a few more entries.
_GROWTH = 1.5
# Below this share of ‖b‖ as its residual, the Lasso's support hardly changes, and splitting crawls.
_PURSUIT = 1e-3


class _Path(NamedTuple):
    now: Estimate
    best: Estimate
    n_iter: Tensor
    done: Tensor


def _halve(problem: Problem, state: _Path) -> _Path:
    least = least_lam(problem, state.now.x)
    now = advance(problem, state.now._replace(lam=(state.now.lam / 2).maximum(least)), ROUGH)
    # An unsettled point would be ranked too low, and end the path early.
    now = on_subset(~is_stationary(problem, now, ROUGH), advance, problem, now, ROUGH)
    gained, best = now.risk < PROGRESS * state.best.risk, better(now, state.best)
    # With the rows used up the risk is mostly chance, and no noise level can be learned there.
    best = select(now.df < FULL * problem.rows, best, state.best._replace(n_iter=now.n_iter))
    tie = now.risk < best.risk * (1 + DEVIATIONS * problem.rows.rsqrt())
    # The risk also rises while many entries of one size enter, and then falls far lower.
    missed = ~leaves_noise(problem, best) | (now.df < _GROWTH * best.df + 8)
    # Under x ≥ 0 the path can reach its limit with most columns still out.
    waiting = largest(problem.objective.entry_size(now.correlation) * (now.x == 0)) > 0
    going = gained | ((tie | missed) & waiting)
    going = going & (now.df < FULL * problem.rows) & (now.lam > least)
    return _Path(now, best, now.n_iter, ~going)


def lasso_path(problem: Problem, now: Estimate) -> Estimate:
    """Halve λ for as long as the Lasso may still predict better, and keep the best.

    It starts a little above the λ at which another column would enter `now`.
    """
    pull = problem.objective.entry_size(now.correlation)
    entering = largest((2 * pull / problem.weighted(problem.full(1))).nan_to_num(0, 0))
    unknown = problem.full(torch.inf)
    now = now._replace(lam=4 * entering, sigma=unknown, risk=unknown)
    start = _Path(now, now, now.n_iter, problem.full(False, torch.bool))
    return in_rounds(unfinished, _halve, problem, start, most=ROUNDS).best


def fitted(problem: Problem, lasso: Estimate, allowed: Tensor) -> Estimate:
    """The Lasso at a λ that leaves at most the `allowed` residual, or its limit, basis pursuit."""
    now = settle(problem, lower(problem, lasso, allowed.maximum(_PURSUIT * norm(problem.b))))
    A = problem.sensing.dense
    if A is None or not problem.objective.is_plain():
        return now
    # The limit is a fit by n columns: those in use, and those that would enter next.
    priority = now.x.abs() + now.correlation.abs()
    basis = strongest(priority, problem.rows)
    pursuit = unshrunk(problem, project(A, problem.b, basis).x, now.n_iter)
    met = (now.residual_norm <= allowed) & is_stationary(problem, now)
    # The limit has about the Lasso's ℓ1 norm. A fit that has far more has the wrong columns, but if
    # b is stated to be exact, nothing else meets it.
    near = total(pursuit.x.abs()) <= 2 * total(now.x.abs())
    exact = allowed <= problem.eps * norm(problem.b)
    # On nearly dependent columns, rounding leaves even that fit short of b.
    exact = exact & (pursuit.residual_norm <= lam_floor(problem, now.x))
    return select((near | exact) & ~met, pursuit, now)


def split_lasso(problem: Problem, now: Estimate) -> Estimate:
    """Go from `x0` or zero to the minimum at the caller's λ."""
    A, lam, sigma = problem.sensing.resolvents, problem.lam, problem.sigma_min
    assert A is not None
    assert lam is not None
    assert sigma is not None
    spectrum, x = A.spectrum, problem.start()
    y, values = spectrum.rotate(problem.b), spectrum.eigenvalues.expand(len(x), -1)
    terms = problem.weighted(lam), sigma
    data = AdmmData(y, values, *terms, target(problem, x, lam), problem.objective)
    # ρ starts at the curvature of one column.
    rho, done = problem.full(1), problem.full(False, torch.bool)
    state = AdmmState(x, rho, x, torch.zeros_like(x), 0, now.n_iter, done)
    end = problem.runner.run(admm_step, spectrum.rows, data, state, every=TEST)
    measures = inspect(problem.sensing.map, Terms(problem.b, *terms, problem.objective), end.x)
    now = Estimate(*measures, lam, sigma, now.df, now.risk, end.dual, end.n_iter + 1)
    return assessed(problem, now)
