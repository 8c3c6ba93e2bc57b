"""Running a table of proposals: each sample keeps the best offer, until one passes the check."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import select
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._rounds import on_subset
from torch_scsa.engine._solution import Route
from torch_scsa.methods._search import Found
from torch_scsa.methods.auto._check import Offer, passes
from torch_scsa.methods.auto._estimate import Estimate, nothing


class Contest(NamedTuple):
    """Where each sample stands.

    Attributes:
        best, route: The estimate of least risk so far, and its `Route`.
        found: The likeliest support that a search has found, or else the start.
        latest, latest_route: The x of the last offer, whether or not it won, and its `Route`.
        crowded: Whether any offer was crowded.
        done: Whether `best` has passed the last check.
    """

    best: Estimate
    route: Tensor
    found: Found
    latest: Tensor
    latest_route: Tensor
    crowded: Tensor
    n_iter: Tensor
    done: Tensor


class Proposal(NamedTuple):
    """A row of the table. With `always` it also competes with an offer that has passed."""

    name: str
    route: Route
    applies: Callable[[Problem, Contest], Tensor]
    propose: Callable[[Problem, Contest], Offer]
    always: bool = False


def opening(problem: Problem, n_iter: Tensor) -> Contest:
    """The contest before any proposal."""
    zero, x = problem.full(0, torch.long), problem.start()
    unknown, no = problem.full(torch.inf), zero > 0
    none = torch.zeros_like(x.real)
    found = Found(x, unknown, none, none, unknown, no, no, zero)
    return Contest(nothing(problem, n_iter), zero, found, x, zero, no, n_iter, no)


def consider(problem: Problem, contest: Contest, route: Route, offer: Offer) -> Contest:
    """The contest after an offer."""
    now, best = offer.estimate, contest.best
    # While nothing has a risk, the closer fit stands in, for the case that the budget runs out.
    closer = best.risk.isinf() & (now.residual_norm <= best.residual_norm)
    wins = (now.risk < best.risk) | closer
    return Contest(
        best=select(wins, now, best)._replace(n_iter=now.n_iter),
        route=contest.route.masked_fill(wins, route),
        found=offer.found or contest.found,
        latest=now.x,
        latest_route=torch.full_like(contest.route, route),
        crowded=contest.crowded | offer.crowded,
        n_iter=now.n_iter,
        done=contest.done | wins & passes(problem, offer),
    )


def _enter(problem: Problem, contest: Contest, route: Route, propose: Any) -> Contest:
    return consider(problem, contest, route, propose(problem, contest))


def hold(problem: Problem, contest: Contest, proposals: tuple[Proposal, ...]) -> Contest:
    """Go through the table, each row on the samples to which it applies."""
    for row in proposals:
        open_ = contest.best.risk > 0 if row.always else ~contest.done
        if open_.any():
            chosen = open_ & row.applies(problem, contest)
            contest = on_subset(chosen, _enter, problem, contest, row.route, row.propose)
    return contest
