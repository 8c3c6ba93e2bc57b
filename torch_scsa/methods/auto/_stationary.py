"""Runs of splitting and of descent at an estimate's λ and σ, which end at a stationary point."""

import torch
from torch import Tensor

from torch_scsa._base.rows import select, total
from torch_scsa.engine._hessian import invert_hessian
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._maps import Map
from torch_scsa.linear._supplied import some_columns
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.objective._prox import ContinuousProx, Prox, cheapest_prox
from torch_scsa.steps._monotone import MonotoneData, monotone_start, monotone_step, step_range
from torch_scsa.steps._point import Terms, inspect
from torch_scsa.steps._splitting import (
    SplittingData,
    SplittingState,
    enough_length,
    splitting_step,
    step_and_move,
)

# Iterations of splitting after which the result is checked, and ρ chosen afresh.
ROUND = 30
# Iterations of splitting before the first look at who is done, and between two looks.
FIRST, EVERY = 4, 8
# Steps of conjugate gradients in `newton`: one for each outlying eigenvalue that it is to remove.
_NEWTON_STEPS = 3
# A working set has room for its support to double, and for this many columns more.
_ROOM = 256


def split(
    problem: Problem,
    now: Estimate,
    z: Tensor,
    rho: Tensor,
    share: Tensor,
    goal: Tensor,
    prox: Prox | None = None,
    coherence: Tensor | None = None,
) -> Estimate:
    """Split from z until the violation looks to be `goal`; then measure it.

    A `prox` that is known to suit spares a read on the host. The `coherence` of an A with unit
    columns lets the run end sooner.
    """
    A, terms = problem.sensing.resolvents, now.terms(problem)
    assert A is not None
    step, move = step_and_move(rho, share, goal)
    theta = terms.lam * (step / 2)
    data = SplittingData(
        y=A.spectrum.rotate(problem.b),
        gain=1 / ((A.spectrum.eigenvalues + rho) * share),
        share=share,
        theta=theta,
        sigma=now.sigma,
        move=move,
        length=None if coherence is None else enough_length(move, step, coherence),
        deadline=now.n_iter + ROUND,
        prox=prox or cheapest_prox(problem.objective, theta, now.sigma),
    )
    state = SplittingState(z, z, now.x, now.n_iter, problem.full(0, torch.bool))
    # The other two forms are rare unless the settings ask for them, and not worth compiling.
    asked = problem.weights is not None or problem.sigma_min is not None
    usual = asked or isinstance(data.prox, ContinuousProx)
    runner = problem.runner if usual else problem.runner.eager()
    end = runner.run(splitting_step, A, data, state, EVERY, FIRST, holds_still=True)
    point = problem.runner.call(inspect, problem.sensing.map, terms, end.x)
    return now.at(point, dual=(end.r - end.x) / step, n_iter=end.n_iter + 1)


def newton(problem: Problem, now: Estimate) -> Estimate:
    """A Newton step on the support, if it lowers the violation.

    A few large eigenvalues, as an offset gives, magnify errors of x that splitting hardly sees.
    Conjugate gradients remove those first.
    """
    A, terms, objective = problem.sensing.map, now.terms(problem), problem.objective
    descent = objective.descent(now.x, now.correlation, terms.lam, terms.sigma)
    x = now.x + invert_hessian(A, terms, now.x, descent, _NEWTON_STEPS)
    # A group that would turn round stops at 0.
    turned = problem.groups.sum((x * now.x.conj()).real) < 0
    x = objective.constraint.project(x.masked_fill(turned & (terms.lam > 0), 0))
    end = now.at(inspect(A, terms, x))
    best = select(end.violation < now.violation, end, now)
    return best._replace(n_iter=now.n_iter + _NEWTON_STEPS + 1)


def _descend(
    problem: Problem,
    A: Map,
    squared_norm: Tensor,
    terms: Terms,
    start: Estimate,
    goal: Tensor,
    deadline: Tensor,
    tol: float | None = None,
    prox: Prox | None = None,
) -> Estimate:
    longest: Tensor | None
    safe, longest = step_range(squared_norm.expand_as(goal), terms.objective.loss)
    runner, usual = problem.runner, terms.objective.is_scale_free()
    if not usual or prox is not None or problem.sensing.resolvents is None:
        prox = prox or cheapest_prox(terms.objective, terms.lam * longest, terms.sigma)
    else:
        # Beside splitting these steps are rare, and compiling at a random moment would cost more.
        longest, prox, runner = None, Prox(terms.objective), runner.eager()
    change = None if tol is None else problem.full(tol)
    data = MonotoneData(terms, prox, safe, longest, goal, change, deadline)
    point = terms.point(start.x, start.correlation, start.residual_norm)
    end = runner.run(monotone_step, A, data, monotone_start(data, point, start.n_iter), every=4)
    return start.at(end.point, dual=end.point.correlation, n_iter=end.n_iter + ~end.done)


def descend(
    problem: Problem,
    start: Estimate,
    goal: Tensor,
    deadline: Tensor,
    tol: float | None = None,
    prox: Prox | None = None,
) -> Estimate:
    """Proximal steps until the violation is `goal` and the relative change `tol`, or the deadline.

    An `n_iter` of one more than the budget marks running out. `prox` is as for `split`.
    """
    A, terms = problem.sensing, start.terms(problem)
    return _descend(problem, A.map, A.squared_norm, terms, start, goal, deadline, tol, prox)


def working_set_size(x: Tensor) -> Tensor:
    """How many columns `descend_on_columns` takes."""
    return (2 * total(x != 0) + _ROOM).clamp(max=x.shape[-1])


def descend_on_columns(
    problem: Problem, start: Estimate, goal: Tensor, deadline: Tensor
) -> Estimate:
    """`descend` on the support and the columns nearest to entering it; then look at them all."""
    terms, size = start.terms(problem), working_set_size(start.x)
    excess = problem.objective.entry_size(start.correlation) - terms.lam / 2
    index = excess.masked_fill(start.x != 0, torch.inf).topk(int(size.max())).indices
    live = torch.arange(index.shape[-1], device=index.device) < size
    A = some_columns(problem.sensing.map, index, live)
    few = start._replace(
        x=start.x.gather(1, index), correlation=start.correlation.gather(1, index) * live
    )
    own = terms if problem.weights is None else terms._replace(lam=terms.lam.gather(1, index))
    # Its sizes change all the time, and each would be compiled anew.
    eager = problem.but(runner=problem.runner.eager())
    # Half of the goal is left for the columns outside the set.
    end = _descend(eager, A, A.bound(), own, few, goal / 2, deadline)
    residual = terms.objective.loss.residual(A.apply(end.x), terms.b)
    x = torch.zeros_like(start.x).scatter_(1, index, end.x)
    point = terms.point(x, problem.sensing.map.adjoint(residual), end.residual_norm)
    return start.at(point, dual=point.correlation, n_iter=end.n_iter + 1)
