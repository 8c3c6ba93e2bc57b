"""A move of the stepwise search over supports: the best addition, removal or swap.

It sees what is left of each column outside the span of the support, so offsets and nearly parallel
columns do not mislead it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.rows import strongest, total
from torch_scsa.linear._maps import Dense
from torch_scsa.objective._groups import Groups
from torch_scsa.steps._criterion import Sample, may_add, price, progress, score
from torch_scsa.steps._projection import Projection, project

_PRIME = 2**31 - 1


class SearchData(NamedTuple):
    """The constants of one search.

    Attributes:
        lengths: ‖aⱼ‖².
        cost: wⱼ², since a weight scales a threshold, `(B, m)` for the m columns of one signal.
        groups: Those of one signal.
    """

    b: Tensor
    lengths: Tensor
    cost: Tensor
    sample: Sample
    groups: Groups
    signals: int
    nonneg: bool


class SearchState(NamedTuple):
    """The support `(B, m)`, the `keys` of the last ones, and the best so far."""

    support: Tensor
    visited: Tensor
    best: Tensor
    best_score: Tensor
    stalled: Tensor
    n_iter: Tensor
    done: Tensor


def keys(m: int, device: torch.device) -> Tensor:
    """A scrambled number for each column, and 0 for none. A support is known by their sum."""
    numbers = pad(torch.arange(1, m + 1, device=device) * 48271**2 % _PRIME, (0, 1))
    return numbers * numbers % _PRIME * numbers % _PRIME


def _moved(values: Tensor, groups: Groups, columns: Tensor) -> Tensor:
    """The sum of `values` over the group of each of these columns, and 0 for none."""
    return pad(groups.sum(values), (0, 1)).expand(len(columns), -1).gather(1, columns)


def _neighbours(
    data: SearchData, support: Tensor, fit: Projection, chance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Staying, and the moves worth scoring: the column out, the column in, and the score.

    Each column that may leave, and none, is paired with its best replacement and with none. The
    column m stands for none. Staying comes last.
    """
    m, groups, change = support.shape[-1], data.groups, fit.change
    prices = chance * groups.sum(data.cost)
    entering = pad((change[..., :m] + prices[:, None]).argmin(-1, keepdim=True), (0, 1), value=m)
    rss = torch.maximum(fit.rss + change.gather(2, entering).flatten(1), fit.rounding)
    entering = entering.flatten(1)
    leaving = pad(fit.columns, (0, 1), value=m).repeat_interleave(2, 1)

    def after(values: Tensor) -> Tensor:
        moved = _moved(values, groups, entering) - _moved(values, groups, leaving)
        return total(support * values) + moved

    size, parts = after(torch.ones_like(data.cost)), 1 + data.b.is_complex()
    scores = score(rss, size, after(data.cost), data.sample, data.signals, parts)
    removable = fit.used & (data.cost.gather(1, fit.columns) > 0)
    allowed = pad(removable, (0, 1), value=True).repeat_interleave(2, 1)
    return leaving, entering, scores.where(allowed, math.inf)


def _pruned(
    data: SearchData, fit: Projection, loss: Tensor, chance: Tensor, first: Tensor
) -> tuple[Tensor, Tensor]:
    """The columns to drop before the support counts, and whether dropping them is progress."""
    loss = (loss / _moved(data.cost, data.groups, fit.columns)).where(fit.used, math.inf)
    # A start with many needless columns sheds the weaker half of them at once.
    shed = strongest(-loss, total(loss < chance) // 2)
    shed = shed & (total(shed) > 1) & first & (data.sample.enough < 0)
    # Part of a group may be redundant or negative. The final fit leaves such columns at 0.
    if data.groups.labels is not None:
        return shed, shed.any(-1, keepdim=True)
    shed = shed | fit.dependent
    gaining = shed.any(-1, keepdim=True)
    if data.nonneg:
        values = fit.x.unflatten(1, (data.signals, -1)).amax(1).gather(1, fit.columns)
        wrong = loss.where(fit.used & (values <= 0), -1)
        shed = shed | (wrong >= 0) & (wrong == wrong.amax(-1, keepdim=True))
        gaining = gaining | shed.any(-1, keepdim=True) & first
    return shed, gaining


def search_move(A: Dense, data: SearchData, state: SearchState) -> SearchState:
    """Score the support, and go to its best neighbour that has not been visited."""
    support, m, groups = state.support, state.support.shape[-1], data.groups
    fit = project(A, data.b, support, data.lengths, data.nonneg, groups)
    chance = price(torch.maximum(fit.rss, fit.rounding), data.sample, data.signals)
    leaving, entering, scores = _neighbours(data, support, fit, chance)

    numbers, now = keys(m, support.device)[None, :m], scores[:, -1:]
    key = total(numbers * support)
    visited = torch.cat([key, state.visited[:, :-1]], -1)
    reached = key + _moved(numbers, groups, entering) - _moved(numbers, groups, leaving)
    fresh = scores.masked_fill((reached[..., None] == visited[:, None]).any(-1), math.inf)
    fresh[:, -2:-1].masked_fill_(~may_add(fresh[:, :-2].amin(-1, keepdim=True), now), math.inf)
    following, move = fresh.min(-1, keepdim=True)

    first = state.best_score.isinf()
    shed, gaining = _pruned(data, fit, fit.change[:, :-1, m], chance, first)
    pruning, columns = shed.any(-1, keepdim=True), torch.arange(m, device=support.device)
    moved = (columns == leaving.gather(1, move)) | (columns == entering.gather(1, move))
    moved = torch.where(pruning, torch.zeros_like(support).scatter(1, fit.columns, shed), moved)
    moved = support ^ (groups.sum(moved.long()) > 0)

    better, stalled, done = progress(
        now, following, state.best_score, state.stalled, fit.rss <= fit.rounding, pruning, gaining
    )
    best = torch.where(better | first, support, state.best)
    best_score = torch.where(better, now, state.best_score)
    return SearchState(moved, visited, best, best_score, stalled, state.n_iter + 1, done)
