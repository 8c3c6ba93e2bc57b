"""The one score of all proposals: the estimated error in predicting a new measurement."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.rows import norm, select, squared, total
from torch_scsa.engine._problem import Outcome, Problem, status_of
from torch_scsa.methods._search import Found
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._matrix import is_incoherent
from torch_scsa.methods.auto._rules import caution, cross_validated, plausible
from torch_scsa.steps._criterion import chance_gain, log_supports
from torch_scsa.steps._projection import LARGEST, project

# Keeps the few entries at the edge of the threshold from dominating the sum of its slopes.
STEEPEST = 4.0


def degrees_of_freedom(problem: Problem, now: Estimate, step: Tensor) -> Tensor:
    """The trace of ∂Ax/∂b, taken as the sum of the slopes of the threshold at this step."""
    x, sigma, penalty, groups = now.x, now.sigma, problem.penalty, problem.groups
    size, half, moving = groups.size(x), problem.weighted(now.lam) / 2, x.detach().abs().sign()
    if not problem.objective.is_conic():
        # An entry on a bound does not follow b.
        moving = moving * problem.objective.constraint.free(x)
    along = moving * penalty.threshold_slope(size, half * step, sigma, STEEPEST)
    if not x.is_complex() and groups.labels is None:
        return total(along)
    # The direction, or phase, of a strongly shrunk group barely follows the data. Only on an
    # incoherent A do the other columns add to that shrinkage, as a step above 1 says they do.
    theta = half * step.where(is_incoherent(problem), 1)
    across = moving * (size / (size + theta * penalty.slope(size / sigma))).nan_to_num(0)
    dimensions = groups.sum(moving).clamp(min=1) * (2 if x.is_complex() else 1)
    return total(across + (along - across) / dimensions)


def risk(problem: Problem, rss: Tensor, df: Tensor, wrong: Tensor | float = 0.0) -> Tensor:
    """The estimated squared error in predicting a new measurement."""
    if problem.noise_std is not None and problem.linearised:
        # This makes it Mallows' Cp, which uses the known variance.
        rss = (rss + 2 * df * problem.noise_std.square()) * (1 - df / problem.rows).square()
    elif problem.noise_std is not None:
        rss = plausible(rss, df, problem.rows, problem.noise_std)
    return cross_validated(rss, df, problem.rows, wrong)


def better(first: Estimate, second: Estimate) -> Estimate:
    """The estimate with the lower risk, or else the first, with the iterations of the later."""
    chosen = select(second.risk < first.risk, second, first)
    return chosen._replace(n_iter=torch.maximum(first.n_iter, second.n_iter))


def noise_variance(problem: Problem, now: Estimate) -> Tensor:
    """The squared residual over the rows that the fit has left."""
    return now.residual_norm.square() / (problem.rows - now.df).clamp(min=1)


def outcome_of(problem: Problem, now: Estimate, route: Tensor, converged: Tensor) -> Outcome:
    """The estimate as an answer."""
    limit, noise_std = problem.runner.max_iter, noise_variance(problem, now).sqrt()
    status, n_iter = status_of(converged & (now.n_iter <= limit)), now.n_iter.clamp(max=limit)
    return Outcome(now.x, status, n_iter, now.lam, now.sigma, now.residual_norm, route, noise_std)


class Selection(NamedTuple):
    """What picking the best of many supports has done to a fit.

    Attributes:
        uncertain: The share of ‖x‖² on columns that chance could have picked.
        optimism: The noise variances by which chance has lowered the squared residual.
    """

    uncertain: Tensor
    optimism: Tensor


def selection(problem: Problem, found: Found, variance: Tensor, hidden: bool = False) -> Selection:
    """That of a searched support, at this noise variance. `hidden` counts what was missed too."""
    groups, members = problem.groups, problem.groups.members(problem.rows.dtype)
    k = total(groups.size(found.x).sign() / members)
    nats = log_supports(groups.count or problem.sensing.m, k) / k.clamp(min=1)
    nats = nats / (2 if found.x.is_complex() else 1)
    chance = chance_gain(nats, members)

    def by_chance(margins: Tensor, gain: Tensor) -> Tensor:
        return (1 / (1 + (margins / (2 * gain * variance)).square())).nan_to_num(0)

    # A rival with as many values gains only by being picked, and not by fitting noise with them.
    needless = by_chance(found.losses, chance)
    # It also has to suit every joint signal, which chance does the more rarely the more there are.
    uncertain = needless.maximum(by_chance(found.margins, 2 * nats / problem.sensing.signals**0.5))
    # An intercept must not dwarf the rest, so no free entry counts, and none above the second.
    energies = squared(found.x) * (problem.weighted(problem.full(1)) > 0)
    second = pad(energies, (0, 1)).topk(2).values[:, 1:]
    energies = energies.minimum(second.maximum(found.hidden))
    wrong = total(uncertain * energies) + (found.hidden if hidden else 0)
    optimism = total(
        needless * ((chance + 1) / members - 1) + (uncertain - needless) * 2 * nats / members
    )
    return Selection((wrong / total(energies)).nan_to_num(float(hidden)), optimism)


def selected(problem: Problem, found: Found, now: Estimate, rival: Estimate) -> Estimate:
    """An unshrunk estimate, with a risk that allows for its support having been picked.

    The best of many supports underestimates the error on new data, so its residual is inflated by
    what chance alone would gain at the rival's noise level.
    """
    uncertain, optimism = selection(problem, found, noise_variance(problem, rival))
    # As far as another proposal has the same x, it would be just as wrong.
    apart = (norm(now.x - rival.x) / norm(now.x)).square().nan_to_num(1)
    uncertain = uncertain.where(apart == 0, uncertain.minimum(apart))
    value = risk(problem, now.residual_norm.square(), now.df, uncertain)
    value = value * (optimism / (problem.rows - now.df)).exp()
    return now._replace(risk=value.masked_fill(found.exact, 0))


def with_spread(problem: Problem, now: Estimate) -> Estimate:
    """The estimate, with a risk that allows for the share of x that is magnified noise.

    This is for x ≥ 0 and for joint signals. That knowledge keeps a fit sparse by itself, so the λ
    that predicts best is near 0, and does not temper close columns.
    """
    A, signals = problem.sensing.dense, problem.sensing.signals
    if A is None or not (problem.objective.is_nonneg() or signals > 1):
        return now
    support = (now.x != 0).unflatten(1, (signals, -1)).any(1)
    full = total(support) >= problem.rows / signals
    support = support & ~full & (total(support) < LARGEST)
    magnified = (project(A, problem.b, support).spread - signals * total(support)).relu()
    wrong = (noise_variance(problem, now) * magnified / norm(now.x).square()).nan_to_num(0)
    wrong = wrong.clamp(max=1).masked_fill(full, 1)
    return now._replace(risk=now.risk * caution(wrong, problem.rows))
