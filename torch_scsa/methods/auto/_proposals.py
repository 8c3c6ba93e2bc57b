"""The table of proposals: when each applies, and what it proposes.

`python -m benchmarks.ablation` shows what is lost without each.
"""

import torch
from torch import Tensor

from torch_scsa._base.rows import select
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._rounds import on_subset
from torch_scsa.engine._solution import Route
from torch_scsa.methods._search import search
from torch_scsa.methods.auto._check import (
    Offer,
    beats_noise,
    is_coloured,
    passes,
    thresholded,
    unchecked,
)
from torch_scsa.methods.auto._contest import Contest, Proposal
from torch_scsa.methods.auto._dense import least_squares
from torch_scsa.methods.auto._estimate import Estimate, nothing
from torch_scsa.methods.auto._fit import fit, may_need_fit
from torch_scsa.methods.auto._matrix import (
    ENOUGH,
    is_factored,
    is_incoherent,
    is_searchable,
    is_separable,
    is_wide,
)
from torch_scsa.methods.auto._messages import by_messages
from torch_scsa.methods.auto._natural import is_natural, one_step_further
from torch_scsa.methods.auto._path import fitted, lasso_path
from torch_scsa.methods.auto._rounds import refine, settle
from torch_scsa.methods.auto._rules import FULL
from torch_scsa.methods.auto._score import noise_variance, selected, selection, with_spread
from torch_scsa.methods.auto._tuning import lam_floor, unshrunk
from torch_scsa.steps._projection import LARGEST

# From nothing, the search builds a support of up to this many columns.
BUILT = 32


def _is_unanswered(problem: Problem, contest: Contest) -> Tensor:
    """Whether message passing has no answer that its theory vouches for."""
    answered = (contest.route == Route.MESSAGE_PASSING) & contest.best.risk.isfinite()
    return ~(is_incoherent(problem) & answered)


def _messages(problem: Problem, contest: Contest) -> Offer:
    return thresholded(problem, by_messages(problem, nothing(problem, contest.n_iter)))


def _as_rival(problem: Problem, now: Estimate) -> Estimate:
    """A stationary point that is fit to be set against a searched support."""
    return with_spread(problem, settle(problem, now))


def _messages_anyway(problem: Problem, contest: Contest) -> Offer:
    now = by_messages(problem, nothing(problem, contest.n_iter))
    return unchecked(problem, on_subset(now.risk < contest.best.risk, _as_rival, problem, now))


def _search_from(problem: Problem, contest: Contest, start: Tensor, most: int) -> Offer:
    """Least squares on the likelier of the last support and the one that is found from `start`."""
    signals, rival = problem.sensing.signals, contest.best
    n, m = problem.rows / signals, problem.sensing.m // signals
    # Unless A is tall, two supports of more than n/2 columns can explain the same b. Each further
    # signal on the support tells more of them apart.
    unique = torch.minimum((n + signals - 1) / 2, n - 1).maximum(n / 2).ceil()
    # Groups leave so few supports to choose from that one spare row will do.
    unique = n - 1 if 0 < problem.groups.count < m else unique
    new = search(problem, start, torch.where(n > m, m, unique).clamp(max=most), contest.n_iter)
    found = select(contest.found.score <= new.score, contest.found, new)
    crowded = found.crowded & is_separable(problem)
    found = found._replace(exact=found.exact & ~crowded)
    now = unshrunk(problem, found.x, new.n_iter)
    uncertain = selection(problem, found, noise_variance(problem, now), hidden=True).uncertain
    # That takes the residual for noise, which it is not if the search stopped short of the signal.
    uncertain = uncertain.masked_fill((now.df >= most * signals) | is_coloured(problem, now), 1)
    # A rival that explains nothing is no measure of the noise.
    own = rival.risk.isinf() | beats_noise(problem, now) & ~beats_noise(problem, rival)
    now = selected(problem, found, now, select(own, now, rival))
    return Offer(now, uncertain, crowded, found)


def _first_search(problem: Problem, contest: Contest) -> Offer:
    offer = _search_from(problem, contest, problem.start(), BUILT)
    # Its own residual is the only measure of the noise so far, and too small if it has overfitted.
    # Unless it passes the check, it waits for a rival and competes in the second search.
    risk = offer.estimate.risk.where(passes(problem, offer), torch.inf)
    return offer._replace(estimate=offer.estimate._replace(risk=risk))


def _second_search(problem: Problem, contest: Contest) -> Offer:
    return _search_from(problem, contest, contest.best.x, LARGEST)


def _lasso(problem: Problem, contest: Contest) -> Estimate:
    return lasso_path(problem, unshrunk(problem, contest.found.x, contest.n_iter))


def _path(problem: Problem, contest: Contest) -> Offer:
    now, searchable = _lasso(problem, contest), is_searchable(problem)
    natural = ~searchable & is_natural(problem, now)
    now = on_subset(natural, one_step_further, problem, now)
    now = on_subset(~natural, refine, problem, now)
    now = on_subset(searchable, _as_rival, problem, now)
    offer = thresholded(problem, now)
    # Where a search can follow, it may still find a sparser x.
    return offer._replace(uncertain=offer.uncertain.masked_fill(searchable, 1))


def _fit(problem: Problem, contest: Contest) -> Offer:
    now = refine(problem, fit(problem, contest))
    now = on_subset(~is_incoherent(problem) & is_searchable(problem), _as_rival, problem, now)
    # With most rows used up, risks are erratic. So it has to predict new rows better than its rival
    # fits the old ones, except in a crowded A, where a wrong x predicts nearly as well.
    rival = contest.best
    counts = (now.risk < noise_variance(problem, rival)) & (now.df < FULL * problem.rows)
    counts = counts | contest.crowded | rival.risk.isinf()
    return thresholded(problem, now._replace(risk=now.risk.where(counts, torch.inf)))


def _is_small(problem: Problem) -> Tensor:
    """Whether least squares costs little beside a factorisation or a search that was made."""
    return is_searchable(problem) | is_factored(problem)


def _allowed(problem: Problem) -> Tensor:
    assert problem.noise_std is not None
    return 2 * problem.noise_std * problem.rows.sqrt()


def _misses_stated_noise(problem: Problem, contest: Contest) -> Tensor:
    """With few rows the risk is less to be believed than a stated noise level."""
    if problem.noise_std is None or problem.lam is not None:
        return problem.full(False, torch.bool)
    # A fit that is exact but for rounding meets any noise level, even 0.
    rounding = lam_floor(problem, contest.best.x)
    missed = contest.best.residual_norm > _allowed(problem).maximum(rounding)
    return missed & (problem.rows < ENOUGH) & is_wide(problem)


def _stated_noise(problem: Problem, contest: Contest) -> Offer:
    now = fitted(problem, _lasso(problem, contest), _allowed(problem))
    return unchecked(problem, now._replace(risk=problem.full(0)))


PROPOSALS = (
    Proposal(
        "message passing",
        Route.MESSAGE_PASSING,
        lambda problem, _: is_incoherent(problem) & is_factored(problem),
        _messages,
    ),
    Proposal(
        "first search",
        Route.SEARCH,
        lambda problem, now: _is_unanswered(problem, now) & is_searchable(problem),
        _first_search,
    ),
    Proposal("path", Route.PATH, _is_unanswered, _path),
    Proposal(
        "message passing on any wide A",
        Route.MESSAGE_PASSING,
        lambda problem, _: ~is_incoherent(problem) & is_factored(problem) & is_wide(problem),
        _messages_anyway,
    ),
    Proposal(
        "second search",
        Route.SEARCH,
        lambda problem, now: (_is_unanswered(problem, now) | now.crowded) & is_searchable(problem),
        _second_search,
    ),
    Proposal("fit", Route.FIT, may_need_fit, _fit),
    Proposal(
        "search from the fit",
        Route.SEARCH,
        lambda problem, now: (
            (now.latest_route == Route.FIT) & ~is_incoherent(problem) & is_searchable(problem)
        ),
        lambda problem, now: _search_from(problem, now, now.latest, LARGEST),
    ),
    Proposal("stated noise", Route.PATH, _misses_stated_noise, _stated_noise, always=True),
    Proposal(
        "least squares",
        Route.LEAST_SQUARES,
        lambda problem, now: ~is_wide(problem) & (_is_small(problem) | ~now.done),
        lambda problem, now: unchecked(problem, least_squares(problem, now.best)),
        always=True,
    ),
)
