"""The best fit on a support, under any loss and constraint, and pruning a support to a count."""

import torch
from torch import Tensor

from torch_scsa._base.rows import changed, put, strongest, take, total
from torch_scsa.engine._problem import Outcome, Problem, status_of
from torch_scsa.engine._rounds import in_rounds
from torch_scsa.engine._solution import Route, Status
from torch_scsa.methods.auto._estimate import Estimate, nothing
from torch_scsa.methods.auto._rounds import ROUNDS
from torch_scsa.methods.auto._stationary import descend
from torch_scsa.methods.auto._tuning import lam_floor, target, unshrunk
from torch_scsa.objective._term import Term
from torch_scsa.steps._point import inspect

# The violation that a refit aims for, as a share of the λ that keeps the other columns out, and the
# most steps that it takes. That λ is a few times the noise.
_ACCURACY, _STEPS = 2e-3, 200
# Pruning keeps this share of the support at a time, so that the rest can take over between cuts.
_KEPT = 0.9


def estimate_at(
    problem: Problem, x: Tensor, lam: Tensor, sigma: Tensor, n_iter: Tensor
) -> Estimate:
    """x as it stands at this λ and σ."""
    now = changed(nothing(problem, n_iter), lam=lam, sigma=sigma)
    point = inspect(problem.sensing.map, now.terms(problem), x)
    return now.at(point, dual=point.correlation)


def is_unpenalised(problem: Problem, route: Tensor) -> Tensor:
    """Whether the table's answer is a plain fit on its support."""
    plain = (route == int(Route.SEARCH)) | (route == int(Route.LEAST_SQUARES))
    return plain & (problem.lam is None and problem.sigma_min is None)


def refit(problem: Problem, now: Estimate, support: Tensor) -> Estimate:
    """The minimum of the loss on the support, with a λ and σ at which it is stationary.

    A support that cannot meet the constraint gives way to all entries.
    """
    constraint = problem.objective.constraint
    support = support | constraint.worth(now.x).isinf()
    support = support | ~constraint.allows(support)
    barred = problem.but(weights=~support / problem.eps)
    lam = now.lam.maximum(lam_floor(problem, now.x))
    x = constraint.project(now.x * support)
    start = estimate_at(barred, x, lam, problem.full(torch.inf), now.n_iter)
    end = descend(barred, start, target(problem, x, lam, _ACCURACY), now.n_iter + _STEPS)
    # Where the support only just reaches a total, rounding lets in one more entry.
    rounding = ~support & (end.x.abs() <= lam_floor(problem, end.x) / 16)
    return unshrunk(problem, end.x.masked_fill(rounding, 0), end.n_iter)


def count_of(problem: Problem, x: Tensor) -> Tensor:
    """The number of groups in use."""
    return total(problem.groups.compact(problem.groups.size(x)).sign())


def largest_groups(
    problem: Problem, v: Tensor, count: Tensor, first: Tensor | None = None
) -> Tensor:
    """The entries of the `count` groups of v that are largest for their weights, or `first`."""
    groups = problem.groups
    size = (groups.size(v) / problem.weighted(problem.full(1))).nan_to_num(0)
    size = size if first is None else size.masked_fill(groups.sum(first.long()) > 0, torch.inf)
    return groups.expanded(strongest(groups.compact(size), count)) & (size > 0)


def _has_too_many(problem: Problem, now: Estimate) -> Tensor:
    assert problem.max_nonzeros is not None
    return count_of(problem, now.x) > problem.max_nonzeros


def _cut(problem: Problem, now: Estimate) -> Estimate:
    assert problem.max_nonzeros is not None
    count = (_KEPT * count_of(problem, now.x)).floor().maximum(problem.max_nonzeros)
    constraint = problem.objective.constraint
    worth = constraint.worth(now.x)
    support = largest_groups(problem, now.x, count, worth.isinf())
    # Where the largest entries cannot reach a total, ever more give way to those with most room.
    for power in range(problem.sensing.m.bit_length() + 1):
        if (allowed := constraint.allows(support)).all():
            break
        roomy = worth.isinf() | strongest(worth, count.clamp(max=2**power))
        support = torch.where(allowed, support, largest_groups(problem, now.x, count, roomy))
    end = refit(problem, now, support)
    return end._replace(lam=end.lam.minimum(now.lam))


def pruned(problem: Problem, outcome: Outcome) -> Outcome:
    """`max_nonzeros` by backward elimination, which needs no least squares in closed form."""
    start = nothing(problem, outcome.n_iter)._replace(x=outcome.x)
    if not len(index := _has_too_many(problem, start).nonzero()[:, 0]):
        return outcome
    part, old = problem.take(index), take(outcome, index)
    assert old.noise_std is not None
    loss, typical, limit = part.objective.loss, part.full(1), problem.runner.max_iter
    if isinstance(loss, Term):
        loss, typical = loss.at(old.noise_std).normalised(part.sensing.map.apply(old.x), part.b)
    # The count is met even if no iterations are left.
    own = part.under(loss).but(runner=part.runner._replace(max_iter=limit + ROUNDS * _STEPS))
    now = estimate_at(own, old.x, old.lam / typical, old.sigma, old.n_iter)
    now = in_rounds(_has_too_many, _cut, own, now, most=ROUNDS)
    now = unshrunk(own, now.x, now.n_iter)
    status = status_of(now.n_iter <= limit).masked_fill(_has_too_many(own, now), Status.INFEASIBLE)
    misfit, noise_std = now.residual_norm * typical.sqrt(), old.noise_std
    if part.objective.is_squared():
        noise_std = misfit / (part.rows - now.df).clamp(min=1).sqrt()
    route = torch.full_like(status, Route.SEARCH)
    measures = now.lam * typical, now.sigma, misfit, route, noise_std
    return put(outcome, (index, Outcome(now.x, status, now.n_iter.clamp(max=limit), *measures)))
