"""`auto` under a loss: the proposals on a least-squares approximation, then descent on the loss.

Message passing gives such a problem with A as it is. Newton's method gives one with weights on the
rows, so that each sample has an A of its own.
"""

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, power_of_two, select, total
from torch_scsa.engine._chunks import in_chunks
from torch_scsa.engine._problem import Outcome, Problem, status_of
from torch_scsa.engine._rounds import in_rounds, on_subset, unfinished
from torch_scsa.engine._solution import Route
from torch_scsa.linear._reweighted import with_weights
from torch_scsa.methods._scale import scale_at, term_of
from torch_scsa.methods._search import search
from torch_scsa.methods.auto._constrained import Table
from torch_scsa.methods.auto._matrix import is_factored, is_incoherent, is_searchable
from torch_scsa.methods.auto._messages import propagate, standing_in
from torch_scsa.methods.auto._on_loss import Fit, narrowed, settled
from torch_scsa.methods.auto._proposals import BUILT
from torch_scsa.methods.auto._stationary import ROUND
from torch_scsa.objective._term import Term

# Most samples need one or two steps of Newton's method. This bounds those that go in circles.
_STEPS = 6
# Under a loss with a scale, the residual of a row with less weight is not the noise's.
_LIGHTEST = 0.1
# Another step follows if the weights have changed by this share, or the scale has fallen to this.
_CHANGED, _FALLEN = 0.1, 0.5
# One weight cannot serve all rows if their mean is this many times that of those that x reaches.
_UNEVEN = 16


def _solved(problem: Problem, fit: Fit, table: Table, working: Problem, typical: Tensor) -> Fit:
    """The table's answer to the `working` problem, taken some way down the loss itself."""
    norms = problem.full(1) if working.sensing is problem.sensing else working.sensing.scale
    # The table expects a b of order 1.
    unit, objective = power_of_two(largest(working.b)), working.objective
    factor, length = norms / unit, norms.mean(-1, keepdim=True)
    gain, weight = length / unit, length * unit
    working = working.but(
        b=working.b / unit,
        noise_std=None if working.noise_std is None else working.noise_std / unit,
        lam=None if working.lam is None else working.lam / weight,
        sigma_min=None if working.sigma_min is None else working.sigma_min * gain,
        x0=fit.x * factor,
        tol=None,
        objective=objective.constrained(objective.constraint.in_units(factor)),
    )
    end = in_chunks(table, working)
    assert end.route is not None
    x = problem.objective.constraint.snap(end.x / factor)
    lam = end.lam * (typical * weight) if problem.lam is None else problem.lam
    sigma = end.sigma / gain if problem.sigma_min is None else problem.sigma_min
    df, n_iter = total(x != 0).to(lam), fit.n_iter + end.n_iter
    return settled(problem, Fit(x, lam, sigma, df, fit.scale, end.route, n_iter, fit.done), ROUND)


def _has_fallen(problem: Problem, new: Fit, before: Tensor) -> Tensor:
    level = scale_at(problem, problem.sensing.map.apply(new.x), new.df, new.scale)
    return (level < _FALLEN * before) & term_of(problem).loss.has_scale


def _by_messages(problem: Problem, fit: Fit, table: Table) -> Fit:
    found, response = propagate(problem, fit.n_iter)
    fit = fit._replace(x=found.z, scale=response.scale, n_iter=found.n_iter)
    working = standing_in(problem, response.b, response.typical)
    new = _solved(problem, fit, table, working, response.typical)
    loss, z = term_of(problem).at(new.scale), problem.sensing.map.apply(new.x)
    uneven = loss.mean_weight(z, problem.b) > _UNEVEN * loss.normalised(z, problem.b)[1]
    return new._replace(done=~uneven & ~_has_fallen(problem, new, response.scale))


def step_weights(loss: Term, weight: Tensor, distance: Tensor) -> Tensor:
    """What each row counts in a step, from its `weight`. `distance` is its residual in scales."""
    if loss.loss.has_scale and loss.loss._convex:
        weight = weight * (weight >= _LIGHTEST)
    elif loss.loss.has_scale:
        # Sound rows count alike, since weights that follow the noise would favour the fit that they
        # came from. An outlier counts as much as noise does, so that a better x can still claim it.
        far = distance.clamp(min=1).square().reciprocal() * loss.gain.sign()
        weight = torch.where(weight < _LIGHTEST, far, (2 * weight).clamp(max=1))
    return weight


def linearised(
    problem: Problem, loss: Term, z: Tensor, scale: Tensor
) -> tuple[Problem, Tensor, Tensor]:
    """The least squares of a Newton step from z, the factors on its rows, and the mean weight."""
    response, typical = loss.response(z, problem.b), loss.mean_weight(z, problem.b)
    weight = step_weights(loss, loss.weight(z, problem.b), (response - z).abs() / scale)
    rows = (weight / loss.mean(weight)).nan_to_num(1).sqrt()
    working = standing_in(problem, response * rows, typical)
    return working.but(sensing=with_weights(problem.sensing, rows)), rows, typical


def _by_weights(problem: Problem, fit: Fit, table: Table) -> Fit:
    A, b, first = problem.sensing, problem.b, fit.route == Route.NONE
    z = torch.where(first, term_of(problem).guess(b), A.map.apply(fit.x))
    scale = scale_at(problem, z, fit.df, fit.scale).maximum(_FALLEN * fit.scale)
    loss = term_of(problem).at(scale)
    working, _, typical = linearised(problem, loss, z, scale)
    new = _solved(problem, fit._replace(scale=scale), table, working, typical)
    before = loss.weight(z, b).sqrt()
    after = loss.at(new.scale).weight(A.map.apply(new.x), b).sqrt()
    changed = total((after - before).abs()) > _CHANGED * total(before)
    claimed = (before < _LIGHTEST**0.5) & (after.square() > 1 - _LIGHTEST) & loss.loss.has_scale
    changed = changed | claimed.any(-1, keepdim=True)
    return new._replace(done=~changed & ~_has_fallen(problem, new, scale))


def _exceptions(problem: Problem, x: Tensor, scale: Tensor) -> Tensor:
    """How many rows x takes for outliers."""
    loss = term_of(problem).at(scale)
    return total(loss.weight(problem.sensing.map.apply(x), problem.b) < _LIGHTEST * loss.gain)


def _or_searched(problem: Problem, fit: Fit) -> Fit:
    """Least squares on a searched support, if that explains b with fewer entries and outliers.

    On very close columns, descent can misplace an entry and give up on the rows that show it.
    """
    plain = standing_in(problem, problem.b, problem.full(1))
    plain = plain.but(objective=plain.objective.relaxed())
    found = search(plain, 0 * fit.x, (problem.rows / 2).floor().clamp(max=BUILT), fit.n_iter)
    x = problem.objective.constraint.project(found.x)
    old, new = (total(v != 0) + _exceptions(problem, v, fit.scale) for v in (fit.x, x))
    rival = fit._replace(x=x, df=total(x != 0).to(fit.df), done=torch.zeros_like(fit.done))
    return select(new < old, rival, fit)._replace(n_iter=found.n_iter)


def under_loss(table: Table, problem: Problem) -> Outcome:
    """The table's answer, for any loss. Its `noise_std` is the scale of the loss."""
    if problem.objective.is_squared():
        return table(problem)
    zero, limit, loss = problem.full(0, torch.long), problem.runner.max_iter, term_of(problem)
    # At this scale every residual of x = 0 counts about as it does in least squares.
    wide = largest(problem.b).clamp(problem.eps, 1 / problem.eps) / 2
    x, unknown = problem.objective.constraint.project(problem.start()), problem.full(torch.inf)
    fit = Fit(x, problem.full(0), unknown, problem.full(0), wide, zero, zero, zero > 0)
    suited = is_incoherent(problem) & is_factored(problem) & problem.sensing.survey.mixes
    fit = on_subset(suited, _by_messages, problem, fit, table)
    fit = on_subset(~suited & loss.loss.has_scale, narrowed, problem, fit)
    fit = in_rounds(unfinished, _by_weights, problem, fit, table, most=_STEPS)
    if loss.loss.has_scale and not loss.loss._convex:
        doubtful = ~suited & (_exceptions(problem, fit.x, fit.scale) > 0) & is_searchable(problem)
        fit = on_subset(doubtful, _or_searched, problem, fit._replace(done=zero == 0))
        fit = in_rounds(unfinished, _by_weights, problem, fit, table, most=1)
    tol = None if problem.tol is None else max(problem.tol, 4 * problem.eps)
    # The target moves with x, so a long descent may need a second, short one.
    fit = in_rounds(
        unfinished, settled, problem, fit._replace(done=zero > 0), limit + 1, tol, most=2
    )
    misfit = loss.at(fit.scale).misfit(problem.sensing.map.apply(fit.x), problem.b)
    status, n_iter = status_of(fit.done & (fit.n_iter <= limit)), fit.n_iter.clamp(max=limit)
    return Outcome(fit.x, status, n_iter, fit.lam, fit.sigma, misfit, fit.route, fit.scale)
