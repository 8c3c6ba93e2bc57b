"""`auto` within bounds or a total: solve with only the sign of x, then refit within the set."""

from collections.abc import Callable

import torch

from torch_scsa._base.rows import largest, norm, select
from torch_scsa.engine._problem import Outcome, Problem, unsolved
from torch_scsa.engine._rounds import on_subset
from torch_scsa.engine._solution import Route
from torch_scsa.methods.auto._check import Offer
from torch_scsa.methods.auto._contest import consider, hold, opening
from torch_scsa.methods.auto._estimate import Estimate, scaled
from torch_scsa.methods.auto._proposals import PROPOSALS
from torch_scsa.methods.auto._refit import estimate_at, is_unpenalised, refit
from torch_scsa.methods.auto._rounds import advance, finish, settle
from torch_scsa.methods.auto._score import outcome_of
from torch_scsa.objective._constraint import sign_constraint

Table = Callable[[Problem], Outcome]


def _relaxed(problem: Problem, _: Outcome, table: Table, nonneg: bool) -> Outcome:
    objective = problem.objective.constrained(sign_constraint(nonneg))
    return table(problem.but(objective=objective, tol=None))


def _moved(problem: Problem, outer: Outcome) -> Estimate:
    """The same kind of answer within the set: on the same support, or at the same λ and σ."""
    assert outer.route is not None
    x, plain = problem.objective.constraint.project(outer.x), is_unpenalised(problem, outer.route)
    now = estimate_at(problem, x, outer.lam, outer.sigma, outer.n_iter)
    now = now._replace(df=(outer.x != 0).sum(-1, keepdim=True).to(now.df).minimum(problem.rows - 1))
    now = on_subset(plain, refit, problem, now, outer.x != 0)
    return on_subset(~plain, lambda p, e: settle(p, advance(p, e)), problem, now)


def _within(problem: Problem, outer: Outcome) -> Outcome:
    assert outer.route is not None
    scale, route = problem.typical_weight(), outer.route
    own = scaled(problem, scale)
    now = _moved(own, outer._replace(lam=outer.lam * scale))
    if problem.lam is None:
        # The further the constraint has moved x, the less the table's choice of λ is worth.
        moved = (norm(now.x - outer.x) / norm(now.x)).square().nan_to_num(1)
        own = own.but(x0=own.objective.constraint.project(torch.zeros_like(now.x)))
        offer = Offer(now, moved, problem.full(False, torch.bool))
        first = consider(own, opening(own, now.n_iter), Route.NONE, offer)
        first = first._replace(best=select(now.risk < torch.inf, first.best, now))
        end = hold(own, first, tuple(row for row in PROPOSALS if row.route == Route.PATH))
        now, route = end.best, torch.where(end.route == Route.NONE, route, end.route)
    now, converged = finish(problem, now._replace(lam=now.lam / scale))
    return outcome_of(problem, now, route, converged)


def within_constraint(table: Table, problem: Problem) -> Outcome:
    """The table's answer, for any constraint."""
    if problem.objective.is_conic():
        return table(problem)
    constraint, outer = problem.objective.constraint, unsolved(problem)
    below = constraint.snap(-torch.ones_like(outer.x))
    nonneg, measured = (below >= 0).all(-1, keepdim=True), largest(problem.b) > 0
    outer = on_subset(measured & nonneg, _relaxed, problem, outer, table, True)
    outer = on_subset(measured & ~nonneg, _relaxed, problem, outer, table, False)
    outside = (constraint.project(outer.x) != outer.x).any(-1, keepdim=True)
    # A sample that has run out of iterations still has to end within the set.
    spent = outer._replace(n_iter=outer.n_iter.clamp(max=problem.runner.max_iter))
    return on_subset(outside | (problem.tol is not None), _within, problem, spent)
