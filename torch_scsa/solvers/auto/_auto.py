"""`method="auto"`: a fast route for sparse signals, and a careful one where that is in doubt."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_scsa.solvers.auto._diagnosis import (
    HINT,
    description_length,
    diagnose,
    prediction_error,
    tail_evidence,
)
from torch_scsa.solvers.auto._message_passing import denoise, reflect
from torch_scsa.solvers.auto._rules import (
    CLIMB,
    CONVEX,
    GENTLE,
    MIDDLE,
    SEARCH,
    SPARSE,
    alpha,
    choose_lam,
    choose_sigma,
    count,
)
from torch_scsa.solvers.auto._search import search
from torch_scsa.solvers.auto._settle import (
    ACCURACY,
    ROUGH,
    SPLITTING_PATIENCE,
    finish,
    is_continuous,
    on_subset,
    settle,
    target,
)
from torch_scsa.solvers.auto._splitting import Start, best_index, split
from torch_scsa.solvers.auto._stationary import Estimate, Goal, evaluate
from torch_scsa.solvers.batch import norm, select, total
from torch_scsa.solvers.driver import Method, Outcome, Problem, status_of
from torch_scsa.solvers.sensing import Resolvents, at


def _origin(problem: Problem, n_iter: Tensor) -> Estimate:
    """`x0` or zero, with no λ or σ yet."""
    x, unknown = problem.start(), problem.full(torch.inf)
    pull, residual_norm = evaluate(problem.sensing.map, problem.b, x)
    return Estimate(x, pull, residual_norm, problem.full(0), unknown, unknown, n_iter + 1)


def _fast_route(problem: Problem, A: Resolvents) -> Estimate:
    """Find the support by message passing, then split to a stationary point."""
    y, continuous = A.spectrum.rotate(problem.b), is_continuous(problem)
    found = search(problem, A, y, continuous)
    r, tau = found.r, found.tau
    # The search keeps many false entries; a higher threshold drops them before ρ is chosen.
    theta = alpha(problem, SPARSE, count((r.abs() - 3 * tau).relu_())) * tau
    x, slopes = denoise(r, problem.weighted(theta), theta / SEARCH.ratio, continuous)
    z = reflect(found.z, r, x, (slopes / problem.sensing.m).clamp(max=0.9), 0.0)
    nonzeros = count(x)
    index = best_index(problem, A, nonzeros)
    step = at(A.step, index)
    noise, guessed = tau / step.sqrt(), problem.full(True, torch.bool)
    if problem.noise_std is not None:
        # The search stops short of the noise floor, and splitting goes the rest of the way.
        guessed = noise > 3 * problem.noise_std
        noise = torch.where(guessed, noise, problem.noise_std)
    lam = choose_lam(problem, SPARSE, x, nonzeros, noise)
    start = Start(z, x, y, index, lam, choose_sigma(problem, SPARSE, lam, step), found.n_iter)
    goal = Goal(target(problem, x, lam), SPLITTING_PATIENCE)
    now = split(problem, A, start, goal, continuous)
    return on_subset(guessed | ~(now.violation <= goal.violation), _mend, problem, now)


def _mend(problem: Problem, now: Estimate) -> Estimate:
    """Settle an estimate whose λ was a guess, or that has not come to rest."""
    # Splitting has no guarantee on a concave problem. What diverged starts again.
    diverged = ~(now.residual_norm <= 2 * norm(problem.b))
    now = on_subset(diverged, lambda part, old: _origin(part, old.n_iter), problem, now)
    # On a coherent matrix the careful route comes next, and gets further in less time.
    return on_subset(
        ~problem.sensing.survey.coherent.expand_as(diverged), settle, problem, now, SPARSE
    )


def _sharpen(problem: Problem, now: Estimate) -> Estimate:
    # A rung that is only a step towards the next is left as soon as λ stops falling.
    for rung in (*CLIMB, MIDDLE):
        now = settle(problem, now, rung, ROUGH, patience=2)
    return settle(problem, now, SPARSE, ROUGH)


def _careful_route(problem: Problem, fast: Estimate | None, tail: Tensor) -> Estimate:
    """Go from a nearly convex penalty to a concave one, and keep the fit that suits the data.

    `tail` is the evidence of many small coefficients that the fast route has found.
    """
    start = _origin(problem, problem.full(0, torch.long) if fast is None else fast.n_iter)
    # An uneven operator leaves some large entries almost unmeasured. Only a convex penalty holds
    # those in place, and the residual overstates how well the rest are known.
    uneven = not problem.sensing.is_matrix and bool(problem.sensing.survey.uneven)
    gentle = settle(problem, start, CONVEX if uneven else GENTLE, ROUGH)
    if fast is None:
        best = _sharpen(problem, gentle)
    else:
        coherent = problem.sensing.survey.coherent
        # Where non-zeros are alike in size, a nearly convex start gets further than the search.
        ahead = prediction_error(problem, gentle) < 0.7 * prediction_error(problem, fast)
        promising = coherent | ahead
        sharp = on_subset(promising, _sharpen, problem, gentle)
        wins = promising & (description_length(problem, sharp) < description_length(problem, fast))
        best = select(wins, sharp, fast._replace(n_iter=sharp.n_iter))
        best = on_subset(coherent & ~wins, settle, problem, best, SPARSE)
    if problem.sigma_min is not None:
        return best
    suspect, compressible, power_law = diagnose(problem, best)
    # A concave fit flatters its own residual, but not by as much as this.
    plausible = prediction_error(problem, gentle) < 3.5 * prediction_error(problem, best)
    use_gentle = (suspect & (compressible | (tail > HINT)) | (tail > 0)) & plausible | power_law
    best = on_subset(suspect & ~use_gentle, settle, problem, best, MIDDLE)
    return select(use_gentle, gentle._replace(n_iter=best.n_iter), best)


def _independent_rows(problem: Problem) -> Tensor:
    """How many measurements each sample has. A copy of a row, noise and all, is not another."""
    sensing, rows = problem.sensing, problem.sensing.survey.rows.expand_as(problem.b_unit)
    if sensing.resolvents is None or not sensing.is_rank_deficient:
        return rows
    spectrum = sensing.resolvents.spectrum
    y, live = spectrum.rotate(problem.b), spectrum.eigenvalues > 0
    unexplained = spectrum.outside(problem.b, y) + norm(y * ~live).square()
    copied = unexplained.sqrt() <= 100 * problem.eps * norm(problem.b)
    return torch.where(copied, total(live).clamp(min=1), rows)


def _run(problem: Problem) -> Outcome:
    problem = replace(problem, rows=_independent_rows(problem))
    A, tail = problem.sensing.resolvents, problem.full(-torch.inf)
    if A is None:
        now = _careful_route(problem, None, tail)
    else:
        now = _fast_route(problem, A)
        coherent = problem.sensing.survey.coherent
        if problem.noise_std is None:
            tail = tail_evidence(problem, A, now).masked_fill(coherent, -torch.inf)
            now = now._replace(n_iter=now.n_iter + 1)
        doubtful = diagnose(problem, now).suspect | (tail > 0) | coherent
        now = on_subset(doubtful, _careful_route, problem, now, tail)
    now, converged = finish(problem, now)
    n_iter = now.n_iter.clamp(max=problem.runner.max_iter)
    return Outcome(now.x, status_of(converged), n_iter, now.lam, now.sigma, now.residual_norm)


def _tolerance(problem: Problem, lam: float) -> str:
    change = f" and a relative change of tol={max(problem.tol or 0, 4 * problem.eps):.3g}"
    return f"stationarity to {ACCURACY:g} of lam={lam:.3g}{'' if problem.tol is None else change}"


AUTO = Method("auto", _run, 20_000, _tolerance, unit_columns=True)
