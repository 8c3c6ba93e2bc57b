"""Search for sources, restart where they overlap, and refine the best fit."""

import torch
from torch import Tensor

from torch_scsa._base.rows import power_of_two, select_blocks
from torch_scsa.engine._problem import Problem, status_of
from torch_scsa.engine._rounds import on_subset
from torch_scsa.engine._solution import Status
from torch_scsa.methods._scale import on_ladder
from torch_scsa.methods.locate._count import gain_of
from torch_scsa.methods.locate._errors import noise_of, standard_errors
from torch_scsa.methods.locate._grid import Grid
from torch_scsa.methods.locate._posed import ROOM, Found, data_of, most_sources, no_sources
from torch_scsa.methods.locate._restarts import untangled
from torch_scsa.methods.locate._search import Search, descended, limited, searched
from torch_scsa.steps._marquardt import resolution
from torch_scsa.steps._projection import LARGEST
from torch_scsa.steps._sources import Fit, with_noise


def _in_order(fit: Fit) -> Fit:
    order = fit.positions[..., 0].where(fit.used(), torch.inf).argsort(stable=True)
    positions = fit.positions.take_along_dim(order[..., None], 1)
    return fit._replace(positions=positions, x=fit.x.take_along_dim(order[:, None], 2))


def _widened(problem: Problem, search: Search, room: Tensor, grid: Grid) -> Search:
    return searched(problem, search.best, room, grid)


def find_sources(problem: Problem, grid: Grid, width: int) -> Found:
    """The sources of one chunk of samples, in tensors with room for `width` of them."""
    data, most = data_of(problem, grid), most_sources(problem, grid)
    first = searched(problem, no_sources(problem, grid, width).fit, most, grid)
    room = most_sources(problem, grid, ROOM)
    wider = on_subset(
        (first.best.count == most) & (most < room), _widened, problem, first, room, grid
    )
    wider = wider._replace(best=untangled(problem, wider.best, grid))
    best = limited(problem, wider, most, grid)
    # What is left of a larger fit may be worse than the one that never passed the limit.
    worse = (wider.best.count > most) & (gain_of(data, first.best, best) > 0)
    best = select_blocks(worse, first.best, best)

    # The ridge and the scale are now held where they are locally constant in b, which makes the
    # implicit gradient exact.
    data = data._replace(floor=0)
    best = with_noise(data, best)
    best = best._replace(ridge=power_of_two(best.ridge), scale=on_ladder(best.scale))
    final = data._replace(tol=problem.eps, adapts=False)
    model = descended(problem, grid, final, best, problem.runner.max_iter)
    best = model.fit
    # At a kink of the atom the gradient does not vanish. Within a standard error is close enough.
    close = model.decrement <= best.variance + resolution(data, model)
    capped = (best.count == LARGEST) & (problem.max_nonzeros is None)
    status = status_of(close & first.done & ~capped)
    status = status.where(model.value.isfinite(), int(Status.BREAKDOWN))
    best = _in_order(best.trimmed(grid.atoms.home))
    errors = standard_errors(grid.atoms, data, best)
    return Found(best, *errors, noise_of(data, best), status).resized(width, grid.atoms.home)
