"""Add the grid's best atom, move all sources, and keep the count that passes `_count`'s test."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import select_blocks
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._report import FAR
from torch_scsa.engine._rounds import in_rounds, on_subset, unfinished
from torch_scsa.methods.locate._count import gain_of, is_better, is_worth, price_of
from torch_scsa.methods.locate._grid import Grid
from torch_scsa.methods.locate._moves import gains_of, worth_of
from torch_scsa.methods.locate._posed import data_of
from torch_scsa.steps._marquardt import Model, marquardt_start, marquardt_step
from torch_scsa.steps._sources import Data, Fit, is_as_stated, loss_of

# The budget of a run while the count is open.
_STEPS = 32
# Additions in a row that gain no more than noise usually does, after which the search ends.
_PATIENCE = 4
# Many sources of like strength hide each other until most are fitted. So the search makes this many
# such additions if its best fit leaves more of b than it explains, and no known noise says why.
_IN_DOUBT = 16


class Search(NamedTuple):
    """The fit that the search has reached, and the `best` one.

    Attributes:
        stalled: The additions since the last that gained much.
    """

    now: Fit
    best: Fit
    stalled: Tensor
    n_iter: Tensor
    done: Tensor


def descended(problem: Problem, grid: Grid, data: Data, fit: Fit, steps: int = _STEPS) -> Model:
    """The model at the minimum that the fit's positions lead to."""
    state = marquardt_start(grid.atoms, data, fit.trimmed(grid.atoms.home))
    runner = problem.runner._replace(max_iter=steps)
    model: Model = runner.run(marquardt_step, grid.atoms, data, state, every=2).model
    return model._replace(fit=model.fit.resized(fit.x.shape[-1], grid.atoms.home))


def _dropped(problem: Problem, fit: Fit, worth: Tensor, grid: Grid) -> Fit:
    """The best fit without the source that is worth least. The last one takes its place."""
    places = torch.arange(worth.shape[-1], device=worth.device)
    order = torch.where(places == worth.argmin(-1, keepdim=True), fit.count - 1, places)
    positions = fit.positions.take_along_dim(order[..., None], 1)
    smaller = fit._replace(positions=positions, count=fit.count - 1)
    return descended(problem, grid, data_of(problem, grid), smaller).fit


def _exchanged(
    problem: Problem, search: Search, worth: Tensor, limit: Tensor, grid: Grid
) -> Search:
    """Drop the weakest source if that loses less than the limit. `worth` only estimates that."""
    smaller = _dropped(problem, search.now, worth, grid)
    cheap = gain_of(data_of(problem, grid), search.now, smaller) < limit
    return search._replace(now=select_blocks(cheap, smaller, search.now))


def _is_out_of_patience(data: Data, best: Fit, stalled: Tensor) -> Tensor:
    """Whether to stop adding. That never happens while the residual is far above a stated noise."""
    left, whole = (loss_of(data, z, best.scale) for z in (best.z, 0 * best.z))
    expected = is_as_stated(data._replace(stated=data.stated.maximum(data.implied)), best)
    patience = torch.where((2 * left < whole) | expected, _PATIENCE, _IN_DOUBT)
    return (stalled >= patience) & ~((data.stated > 0) & (best.variance > FAR**2 * data.stated))


def _grown(problem: Problem, search: Search, most: Tensor, grid: Grid) -> Search:
    """Add a source. If an older one is then worth much less than that gained, drop it."""
    data, before, best = data_of(problem, grid), search.now, search.best
    point = grid.points[gains_of(grid, data, before).argmax(-1)]
    positions = before.positions.where(before.used()[..., None], point[:, None])
    larger = before._replace(positions=positions, count=before.count + 1)
    now = descended(problem, grid, data, larger).fit
    worth = worth_of(grid.atoms, data, now)
    # An older source must be worth less than the new one by the same estimate.
    gain = gain_of(data, now, before).minimum(worth.gather(1, before.count))
    limit = (gain / 2 - now.variance).masked_fill(now.count > most, torch.inf)
    stale = worth.amin(-1, keepdim=True) < limit
    search = on_subset(stale, _exchanged, problem, search._replace(now=now), worth, limit, grid)

    now = search.now
    better = is_worth(data, now, best, price_of(grid, data))
    gaining = is_better(data, now, before, price_of(grid, data, 0.5))
    stalled = (search.stalled + 1).masked_fill(gaining | (better & (now.count > best.count)), 0)
    best = select_blocks(better, now, best)
    exact = now.variance * data.rows <= now.rounding
    done = _is_out_of_patience(data, best, stalled) | exact | ((before.count == most) & ~gaining)
    return search._replace(best=best, stalled=stalled, done=done)


def _pruned(problem: Problem, search: Search, grid: Grid) -> Search:
    """Drop the weakest source if the others can make up for it by moving."""
    data, best = data_of(problem, grid), search.best
    smaller = _dropped(problem, best, worth_of(grid.atoms, data, best), grid)
    keep = is_worth(data, best, smaller, price_of(grid, data))
    best = select_blocks(keep, best, smaller)
    return search._replace(best=best, done=keep | (best.count == 0))


def _is_over(problem: Problem, search: Search, most: Tensor, grid: Grid) -> Tensor:
    return search.best.count > most


def _cut(problem: Problem, search: Search, most: Tensor, grid: Grid) -> Search:
    worth = worth_of(grid.atoms, data_of(problem, grid), search.best)
    return search._replace(best=_dropped(problem, search.best, worth, grid))


def limited(problem: Problem, search: Search, most: Tensor, grid: Grid) -> Fit:
    """The best fit, with its weakest sources dropped until it has no more than `most`."""
    width = search.best.x.shape[-1]
    return in_rounds(_is_over, _cut, problem, search, most, grid, most=width).best


def searched(problem: Problem, fit: Fit, most: Tensor, grid: Grid) -> Search:
    """Grow the fit, to `most` sources at most, and prune the best. It is `done` unless cut off."""
    zero, width = torch.zeros_like(fit.count), fit.x.shape[-1]
    search = Search(fit, fit, zero, zero, most == 0)
    # Each source may need an exchange besides its addition.
    search = in_rounds(unfinished, _grown, problem, search, most, grid, most=2 * width + _IN_DOUBT)
    pruning = search._replace(done=search.best.count == 0)
    pruning = in_rounds(unfinished, _pruned, problem, pruning, grid, most=width)
    return search._replace(best=pruning.best)
