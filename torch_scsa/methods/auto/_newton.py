"""`auto` under a loss: the table on a working response, then descent on the loss itself."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, total
from torch_scsa.engine._chunks import in_chunks
from torch_scsa.engine._problem import Outcome, Problem, status_of
from torch_scsa.engine._rounds import in_rounds, on_subset, unfinished
from torch_scsa.engine._solution import Route
from torch_scsa.linear._reweighted import reweighted
from torch_scsa.methods.auto._estimate import Estimate, nothing
from torch_scsa.methods.auto._matrix import is_factored, is_incoherent
from torch_scsa.methods.auto._messages import propagate
from torch_scsa.methods.auto._score import degrees_of_freedom
from torch_scsa.methods.auto._stationary import descend
from torch_scsa.methods.auto._tuning import is_stationary, target, unshrunk
from torch_scsa.objective._term import SQUARED, Term
from torch_scsa.steps._point import inspect

Table = Callable[[Problem], Outcome]
_ROUNDS = 8
_LIGHTEST = 0.1
_SAME = 0.1
_FALLEN = 0.5
_BRIEF = 60
DEBUG = False


class _Round(NamedTuple):
    x: Tensor
    lam: Tensor
    sigma: Tensor
    df: Tensor
    scale: Tensor
    route: Tensor
    n_iter: Tensor
    done: Tensor


def _loss(problem: Problem) -> Term:
    assert isinstance(problem.objective.loss, Term)
    return problem.objective.loss


def _scale(problem: Problem, z: Tensor, state: _Round) -> Tensor:
    loss = _loss(problem).at(state.scale)
    found, stated = loss.noise(z, problem.b, state.df), problem.noise_std
    found = found.clamp(min=16 * problem.eps)
    if problem.lam is not None:
        found = (4 * found.log2()).round().div(4).exp2() if loss.loss.has_scale else found
        return found if stated is None else stated.where(stated > 0, found)
    return found if stated is None else found.maximum(stated)


def _settled(problem: Problem, state: _Round, steps: int, tol: float | None = None) -> _Round:
    A, b = problem.sensing.map, problem.b
    z = A.apply(state.x)
    scale = _scale(problem, z, state)
    loss, typical = _loss(problem).at(scale).normalised(z, b)
    own = problem.under(loss).but(lam=None)
    now = nothing(own, state.n_iter)._replace(lam=state.lam / typical, sigma=state.sigma)
    now = now.at(inspect(A, now.terms(own), state.x))
    bare = (state.route == Route.SEARCH) | (state.route == Route.LEAST_SQUARES)
    bare = bare & (problem.lam is None and problem.sigma_min is None)

    def refit(own: Problem, now: Estimate) -> Estimate:
        held = own.but(weights=(own.groups.size(now.x) == 0) / own.eps)
        goal = 0.25 * target(own, now.x, now.lam)
        end = descend(held, now._replace(sigma=own.full(torch.inf)), goal, now.n_iter + steps)
        return unshrunk(own, end.x, end.n_iter)

    now = on_subset(bare, refit, own, now)
    now = descend(own, now, 0.95 * target(own, now.x, now.lam), now.n_iter + steps, tol)
    df = torch.where(bare, total(now.x != 0), degrees_of_freedom(own, now, own.full(1)))
    done = is_stationary(own, now)
    return _Round(now.x, now.lam * typical, now.sigma, df, scale, state.route, now.n_iter, done)


def _solved(
    problem: Problem, state: _Round, table: Table, b: Tensor, rows: Tensor | None, typical: Tensor
) -> _Round:
    loss, A, factor = _loss(problem), problem.sensing, problem.full(1)
    if rows is not None:
        A, b = reweighted(A, rows), b * rows
        factor = A.scale
    gain = factor.mean(-1, keepdim=True)
    objective = problem.objective.under(SQUARED)
    working = problem.but(
        sensing=A,
        b=b + (largest(b) == 0) * problem.eps,
        noise_std=(problem.b_unit * typical.sqrt()).reciprocal() if loss.loss._calibrated else None,
        lam=None if problem.lam is None else problem.lam / (typical * gain),
        sigma_min=None if problem.sigma_min is None else problem.sigma_min * gain,
        x0=state.x * factor,
        tol=None,
        objective=objective.constrained(objective.constraint.in_units(factor)),
    )
    end = in_chunks(table, working)
    assert end.route is not None
    x = problem.objective.constraint.clamp(end.x / factor)
    lam = end.lam * (typical * gain) if problem.lam is None else problem.lam
    sigma = end.sigma / gain if problem.sigma_min is None else problem.sigma_min
    df = total(x != 0).to(lam)
    new = _Round(x, lam, sigma, df, state.scale, end.route, state.n_iter + end.n_iter, state.done)
    new = _settled(problem, new, _BRIEF)
    if DEBUG:
        print(
            "table",
            end.n_iter.max().item(),
            "descent",
            (new.n_iter - state.n_iter - end.n_iter).max().item(),
            "n",
            len(x),
            "k",
            df.median().item(),
            total(new.x != 0).median().item(),
            "scale",
            state.scale.median().item(),
            new.scale.median().item(),
            "route",
            end.route[:, 0].bincount().tolist(),
        )
    return new


def _is_same(problem: Problem, new: _Round, weight: Tensor, scale: Tensor) -> Tensor:
    loss, z = _loss(problem), problem.sensing.map.apply(new.x)
    level = _scale(problem, z, new)
    before, after = weight.sqrt(), loss.at(level).weight(z, problem.b).sqrt()
    same = total((after - before).abs()) <= _SAME * total(before)
    if DEBUG:
        print(
            "   change",
            (total((after - before).abs()) / total(before)).median().item(),
            (level / scale).median().item(),
        )
    return same & (level >= _FALLEN * scale) if loss.loss.has_scale else same


def _by_messages(problem: Problem, state: _Round, table: Table) -> _Round:
    loss = _loss(problem)
    _, found, response = propagate(problem, state.n_iter)
    if DEBUG:
        print(
            "EP", found.n_iter.median().item(), found.n_iter.max().item(), found.tau.median().item()
        )
    state = state._replace(x=found.z, scale=response.scale, n_iter=found.n_iter)
    new = _solved(problem, state, table, response.b, None, response.typical)
    level = _scale(problem, problem.sensing.map.apply(new.x), new)
    done = level >= _FALLEN * response.scale if loss.loss.has_scale else new.done | True
    return new._replace(done=done)


def _by_weights(problem: Problem, state: _Round, table: Table) -> _Round:
    loss, b, first = _loss(problem), problem.b, state.route == Route.NONE
    z = torch.where(first, loss.guess(b), problem.sensing.map.apply(state.x))
    scale = torch.where(first, state.scale, _scale(problem, z, state))
    loss = loss.at(scale)
    weight, typical = loss.weight(z, b), loss.normalised(z, b)[1]
    kept = weight * (weight >= _LIGHTEST) if loss.loss.has_scale else weight
    rows = (kept / typical).sqrt()
    new = _solved(problem, state._replace(scale=scale), table, loss.response(z, b), rows, typical)
    return new._replace(done=_is_same(problem, new, weight, scale))


def under_loss(table: Table, problem: Problem) -> Outcome:
    zero, limit = problem.full(0, torch.long), problem.runner.max_iter
    scale = largest(problem.b).clamp(max=1 / problem.eps) / 2
    unknown = problem.full(torch.inf)
    state = _Round(problem.start(), 0 * scale, unknown, 0 * scale, scale, zero, zero, zero > 0)
    suited = is_incoherent(problem) & is_factored(problem) & problem.sensing.survey.mixes
    state = on_subset(suited, _by_messages, problem, state, table)
    state = in_rounds(unfinished, _by_weights, problem, state, table, most=_ROUNDS)
    tol = None if problem.tol is None else max(problem.tol, 4 * problem.eps)
    end = _settled(problem, state, limit + 1, tol)
    misfit = _loss(problem).at(end.scale).misfit(problem.sensing.map.apply(end.x), problem.b)
    status, n_iter = status_of(end.done & (end.n_iter <= limit)), end.n_iter.clamp(max=limit)
    return Outcome(end.x, status, n_iter, end.lam, end.sigma, misfit, end.route, end.scale)
