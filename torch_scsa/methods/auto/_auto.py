"""`method="auto"`: trust message passing or the search where it is sure, or else judge all."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_scsa._base.rows import norm, put, select, take, total
from torch_scsa.engine._input import OPTIONAL
from torch_scsa.engine._problem import Method, Outcome, Problem, status_of
from torch_scsa.engine._rounds import on_subset
from torch_scsa.engine._solution import Route
from torch_scsa.linear._sensing import Sensing
from torch_scsa.linear._supplied import has_columns
from torch_scsa.methods.auto._doubt import doubted, is_clear, with_spread
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._judge import better
from torch_scsa.methods.auto._lasso import split_lasso
from torch_scsa.methods.auto._natural import is_natural, one_step_further
from torch_scsa.methods.auto._proposals import (
    by_messages,
    first_pass,
    fitted,
    lasso_path,
    least_squares,
    nothing,
    unshrunk,
)
from torch_scsa.methods.auto._rounds import finish, refine, settle
from torch_scsa.methods.auto._rules import ACCURACY
from torch_scsa.methods.auto._tuning import is_stationary
from torch_scsa.objective._prox import CONVEX
from torch_scsa.steps._search import Found, search

# Message passing takes columns that are more correlated than this for each other.
_COHERENT = 0.75
# It also rests on averages over rows and columns, and needs this many of each.
_ENOUGH = 48
# A move of the search costs a product for each column of the support. It builds a support up to the
# first size by itself, and improves another estimate's up to the second.
_BUILT, _IMPROVED = 32, 128
# Forming more entries than this takes longer than the whole path. Only a coherent A repays it.
_SEARCHED = 2048**2


def _suits(A: Sensing, rows: Tensor) -> Tensor:
    return (A.survey.coherence <= _COHERENT) & (rows.clamp(max=A.m) / A.signals >= _ENOUGH)


def _suits_messages(problem: Problem) -> Tensor:
    return _suits(problem.sensing, problem.rows)


def _measured(problem: Problem) -> Tensor:
    """Each sample's number of rows. 0 = 0 is none."""
    return problem.sensing.n - total(problem.sensing.survey.void & (problem.b == 0))


def _is_wide(problem: Problem) -> Tensor:
    return _measured(problem) < problem.sensing.m


def _unshrunk(problem: Problem, found: Found) -> Estimate:
    now = unshrunk(problem, found.x, found.n_iter)
    return now._replace(risk=now.risk.masked_fill(found.exact, 0))


def _contest(problem: Problem, start: Estimate, *fields: Tensor) -> Estimate:
    """The best of all proposals, given the first search."""
    lasso, factored = lasso_path(problem, start), problem.sensing.resolvents is not None
    smooth = refine(problem, lasso)
    if factored:
        untried = nothing(problem, smooth.n_iter)
        smooth = better(smooth, on_subset(~_suits_messages(problem), by_messages, problem, untried))
    smooth = settle(problem, smooth)
    first, second = Found(*fields), search(problem, smooth.x, _IMPROVED, smooth.n_iter)
    found = select(second.score < first.score, second, first)._replace(n_iter=second.n_iter)
    settled = smooth._replace(risk=smooth.risk.where(is_stationary(problem, smooth), torch.inf))
    settled = with_spread(problem, settled, _IMPROVED) if problem.objective.is_nonneg() else settled
    best = better(doubted(problem, found, _unshrunk(problem, found), smooth), settled)
    if problem.noise_std is None or problem.lam is not None:
        return best
    # With few rows the judge is less to be believed than a stated noise level, which must be met.
    allowed = 2 * problem.noise_std * problem.rows.sqrt()
    misfit = (problem.rows < _ENOUGH) & (best.residual_norm > allowed) & ~found.exact
    misfit = misfit & _is_wide(problem)
    best = select(misfit, lasso._replace(n_iter=best.n_iter), best)
    return on_subset(misfit, fitted, problem, best, allowed)


def _by_search(problem: Problem, now: Estimate) -> Estimate:
    if problem.sensing.dense is None:
        return _by_path(problem, now)
    found = search(problem, problem.start(), _BUILT, now.n_iter)
    now = _unshrunk(problem, found)
    sure = found.exact | is_clear(problem, found, now) & (now.df < _BUILT * problem.sensing.signals)
    return on_subset(~sure, _contest, problem, now, *found)


def _by_path(problem: Problem, now: Estimate) -> Estimate:
    now = lasso_path(problem, unshrunk(problem, problem.start(), now.n_iter))
    given = (problem.lam, problem.sigma_min, problem.groups.labels)
    # The rows of a matrix, dense or sparse, may be a regression's, where prediction is the aim.
    matrix = problem.sensing.is_matrix or has_columns(problem.sensing.map)
    if matrix or any(value is not None for value in given):
        return refine(problem, now)
    # On a coherent A, such as a blur, a smaller λ would magnify the noise.
    natural = _suits_messages(problem) & is_natural(problem, now)
    return on_subset(~natural, refine, problem, on_subset(natural, one_step_further, problem, now))


def _convex(problem: Problem, now: Estimate) -> Estimate:
    """The Lasso at a given λ has one minimum, which `finish` finds from any start."""
    start, infinite = unshrunk(problem, problem.start(), now.n_iter), problem.full(torch.inf)
    return start._replace(sigma=infinite, violation=infinite)


def _independent_rows(problem: Problem) -> Tensor:
    """Each sample's number of measurements. A row copied with its noise is none."""
    if (A := problem.sensing.resolvents) is not None and A.spectrum.full_rank:
        return problem.rows
    rows = _measured(problem).to(problem.rows)
    if A is None or (live := A.spectrum.eigenvalues > 0).all():
        return rows
    y = A.spectrum.rotate(problem.b)
    unexplained = A.spectrum.outside(problem.b, y) + norm(y * ~live).square()
    copied = (unexplained.sqrt() <= 100 * problem.eps * norm(problem.b)) & (total(~live) > 0)
    rank = total(live).clamp(min=1)
    # Unless A is wide, an exact b and a redundant column look the same, but a copy repeats its
    # entry of b.
    distinct = total(problem.b.abs().sort().values.diff(prepend=problem.full(0)) > 0)
    rank = torch.where(_is_wide(problem), rank, rank.maximum(distinct))
    return torch.where(copied, rank, rows)


def _is_convex(problem: Problem) -> Tensor:
    if problem.lam is None or problem.sigma_min is None:
        return problem.full(False, torch.bool)
    return problem.sigma_min >= CONVEX


def is_usual(A: Sensing, *targets: object) -> bool:
    """Whether message passing suits every b, and nothing would replace a point that it finds.

    `targets` are the caller's `lam`, `sigma_min` and `tol`.
    """

    def measure() -> bool:
        factors = A.resolvents if A.shared and A.n < A.m else None
        independent = factors is not None and factors.spectrum.full_rank
        return independent and bool(_suits(A, A.scale.new_full((), A.n)))

    return all(value is None for value in targets) and A.remembered("is_usual", measure)


def _by_proposals(problem: Problem, now: Estimate) -> Estimate:
    if problem.sensing.resolvents is not None:
        now = on_subset(_suits_messages(problem), by_messages, problem, now)
    return _by_the_others(problem, now)


def _by_the_others(problem: Problem, now: Estimate) -> Estimate:
    """The proposals that follow message passing."""
    convex = _is_convex(problem)
    if problem.lam is not None and problem.sigma_min is not None:
        now = on_subset(now.risk.isinf() & convex, _convex, problem, now)
    if (open_ := now.risk.isinf() & ~convex).any():
        # Where only a factorisation was lacking, the path finds what message passing would have.
        A = problem.sensing
        large = not A.is_matrix and A.n * A.m >= _SEARCHED * A.signals**2
        by_path = _suits_messages(problem) & (A.resolvents is None or large)
        now = on_subset(open_ & by_path, _by_path, problem, now)
        now = on_subset(open_ & ~by_path, _by_search, problem, now)
    if problem.sensing.resolvents is not None and problem.sensing.n >= problem.sensing.m:
        tall = ~convex & ~_is_wide(problem)
        now = on_subset(tall, lambda p, e: better(e, least_squares(p, e)), problem, now)
    return now


def _usually(problem: Problem, now: Estimate) -> tuple[Estimate, Tensor]:
    """What the general way would do, in far fewer operations and reads."""
    now, more, final = problem.runner.quickest(first_pass)(problem, now)
    if len(index := (~final).nonzero()[:, 0]):
        rest = problem.take(index)
        part, converged = finish(
            rest, _by_the_others(rest, on_subset(more[index], refine, rest, take(now, index)))
        )
        now, final = put(now, (index, part)), final.index_copy(0, index, converged)
    return now, final & (now.n_iter <= problem.runner.max_iter)


def _by_kind(problem: Problem, now: Estimate) -> tuple[Estimate, Tensor]:
    """The answers, and which of them converged."""
    if is_usual(problem.sensing, problem.lam, problem.sigma_min, problem.tol):
        return _usually(problem, now)
    direct = _is_convex(problem) if problem.sensing.supplies_inverse else None
    if direct is None or not direct.all():
        problem = replace(problem, rows=_independent_rows(problem))
    if direct is None:
        return finish(problem, _by_proposals(problem, now))
    now = on_subset(direct, split_lasso, problem, now)
    return finish(problem, on_subset(~direct, _by_proposals, problem, now))


def _run(problem: Problem) -> Outcome:
    problem = replace(problem, sensing=problem.sensing.formed, rows=problem.full(problem.sensing.n))
    now, converged = _by_kind(problem, nothing(problem, problem.full(0, torch.long)))
    n_iter = now.n_iter.clamp(max=problem.runner.max_iter)
    return Outcome(now.x, status_of(converged), n_iter, now.lam, now.sigma, now.residual_norm)


def _tolerance(problem: Problem, lam: float) -> str:
    change = f" and a relative change of tol={max(problem.tol or 0, 4 * problem.eps):.3g}"
    return f"stationarity to {ACCURACY:g} of lam={lam:.3g}{'' if problem.tol is None else change}"


AUTO = Method("auto", _run, 20_000, _tolerance, Route.NONE, OPTIONAL, unit_columns=True)
