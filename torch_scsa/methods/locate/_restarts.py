"""Multistart for sources that overlap.

A greedy search can put an echo half a cycle off, and then patch the error with further sources. No
single exchange mends that, so all the sources that lean on each other get new starting points.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import select_blocks, total
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._rounds import in_rounds
from torch_scsa.methods.locate._count import is_better, is_worth, price_of
from torch_scsa.methods.locate._grid import Grid
from torch_scsa.methods.locate._moves import gains_of, tangled
from torch_scsa.methods.locate._posed import data_of
from torch_scsa.methods.locate._search import descended, searched
from torch_scsa.operators._norms import hashed
from torch_scsa.steps._sources import Fit

# Restarts in a row that find nothing better, after which they end, and the most in all.
_FAILURES = 6
_RESTARTS = 32


class Restarts(NamedTuple):
    """The best fit, which of its sources are `loose`, and the restarts that have `failed` since."""

    best: Fit
    loose: Tensor
    failed: Tensor
    n_iter: Tensor


def _going(problem: Problem, state: Restarts, grid: Grid) -> Tensor:
    # A misplaced pair needs a third source as its patch.
    return (total(state.loose) > 2) & (state.failed < _FAILURES)


def _drawn(problem: Problem, state: Restarts, grid: Grid) -> Fit:
    """The fit with its loose sources at points drawn in proportion to what they would gain."""
    best, order = state.best, state.loose.to(torch.uint8).argsort(stable=True)
    positions = best.positions.take_along_dim(order[..., None], 1)
    rest = best._replace(positions=positions, count=best.count - total(state.loose))
    sums = gains_of(grid, data_of(problem, grid), rest).cumsum(-1)
    # A draw depends on the sample's own restart and source only, and not on its batch mates.
    draws = hashed(order.shape[-1] * _RESTARTS, sums.dtype, sums.device).view(-1, _RESTARTS).T
    index = torch.searchsorted(sums, (draws[state.n_iter[:, 0]] + 1) / 2 * sums[:, -1:])
    points = grid.points[index.clamp(max=len(grid.points) - 1)]
    return best._replace(positions=positions.where(rest.used()[..., None], points))


def _restarted(problem: Problem, state: Restarts, grid: Grid) -> Restarts:
    data, best = data_of(problem, grid), state.best
    start = descended(problem, grid, data, _drawn(problem, state, grid)).fit
    new, price = searched(problem, start, best.count, grid).best, price_of(grid, data)
    fewer = (new.count < best.count) & ~is_worth(data, best, new, price)
    better = fewer | is_better(data, new, best, price)
    best, failed = select_blocks(better, new, best), (state.failed + 1).masked_fill(better, 0)
    return Restarts(best, tangled(grid.atoms, data, best), failed, state.n_iter + 1)


def untangled(problem: Problem, fit: Fit, grid: Grid) -> Fit:
    """The best of this fit and of those from other starts, which have no more sources."""
    loose, zero = tangled(grid.atoms, data_of(problem, grid), fit), torch.zeros_like(fit.count)
    state = Restarts(fit, loose, zero, zero)
    return in_rounds(_going, _restarted, problem, state, grid, most=_RESTARTS).best
