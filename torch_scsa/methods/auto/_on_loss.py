"""Descent on a loss itself, as opposed to the least squares that stand in for it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import select, total
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._rounds import in_rounds, on_subset, unfinished
from torch_scsa.engine._solution import Route
from torch_scsa.methods._scale import known_level, scale_at, term_of
from torch_scsa.methods.auto._refit import estimate_at, is_unpenalised, refit
from torch_scsa.methods.auto._rounds import ROUNDS
from torch_scsa.methods.auto._score import degrees_of_freedom
from torch_scsa.methods.auto._stationary import ROUND, descend
from torch_scsa.methods.auto._tuning import is_stationary, target

# The scale falls by at most this factor in a round, and has reached the noise once the residual is
# this share of it.
_FALL, _REACHED = 4, 0.8


class Fit(NamedTuple):
    """x, with the λ, σ and scale of the loss at which it was found."""

    x: Tensor
    lam: Tensor
    sigma: Tensor
    df: Tensor
    scale: Tensor
    route: Tensor
    n_iter: Tensor
    done: Tensor


def settled(problem: Problem, fit: Fit, steps: int, tol: float | None = None) -> Fit:
    """Take the scale from x, and descend there. `done` says who has become stationary."""
    z = problem.sensing.map.apply(fit.x)
    scale = scale_at(problem, z, fit.df, fit.scale)
    loss, typical = term_of(problem).at(scale).normalised(z, problem.b)
    own, plain = problem.under(loss).but(lam=None), is_unpenalised(problem, fit.route)
    now = estimate_at(own, fit.x, fit.lam / typical, fit.sigma, fit.n_iter)
    now, route = on_subset(plain, refit, own, now, own.groups.size(fit.x) > 0), fit.route
    if (level := known_level(problem)) is not None:
        # A support that separates the labels has no best fit. The Lasso at one standard error has.
        level = level * typical.rsqrt()
        separated = plain & (now.residual_norm < level * (2 * now.df).sqrt())
        lam = 2 * level * loss.mean_weight(z, problem.b).sqrt()
        lasso = estimate_at(own, fit.x, lam, own.full(torch.inf), now.n_iter)
        now, route = select(separated, lasso, now), route.masked_fill(separated, Route.PATH)
    # A hair under the target, which moves with the largest entry of x.
    now = descend(own, now, 0.95 * target(own, now.x, now.lam), now.n_iter + steps, tol)
    df, done = degrees_of_freedom(own, now, own.full(1)), is_stationary(own, now)
    return Fit(now.x, now.lam * typical, now.sigma, df, scale, route, now.n_iter, done)


def _narrow(problem: Problem, fit: Fit) -> Fit:
    loss, lam = term_of(problem), 2 * fit.scale
    own = problem.under(loss.opening().at(fit.scale))
    # A convex loss can afford a concave penalty, which does not hold x back at a clip level.
    sigma = lam if loss.loss._convex else fit.sigma
    # No row pulls harder than one scale, so at this λ no single outlier lets a column in.
    now = estimate_at(own, fit.x, lam / problem.typical_weight(), sigma, fit.n_iter)
    now = descend(own, now, target(own, now.x, now.lam), now.n_iter + ROUND)
    df = total(now.x != 0).to(fit.df)
    level = scale_at(problem, problem.sensing.map.apply(now.x), df, fit.scale)
    # Where descent lags, the rows that it has not reached yet would be taken for outliers.
    lags = now.violation > now.lam / 2
    scale = torch.where(lags, fit.scale, level.maximum(fit.scale / _FALL))
    done = lags | (level > _REACHED * fit.scale)
    return Fit(now.x, now.lam, now.sigma, df, scale, fit.route, now.n_iter, done)


def narrowed(problem: Problem, fit: Fit) -> Fit:
    """A start for a loss with a scale: a convex one's Lasso, whose scale falls to the noise.

    Least squares would fit the outliers. To a narrow loss that gives up on rows, those that hold a
    sparse signal would look like outliers themselves.
    """
    end = in_rounds(unfinished, _narrow, problem.but(lam=None), fit, most=ROUNDS)
    return end._replace(route=torch.full_like(end.route, Route.PATH), done=fit.done)
