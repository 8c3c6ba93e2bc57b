"""A `Problem` as the search for sources takes it, and the record of what that finds."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.rows import squared, total
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._solution import Status
from torch_scsa.methods._scale import known_level
from torch_scsa.methods.locate._grid import Grid
from torch_scsa.objective._term import Term
from torch_scsa.steps._projection import LARGEST
from torch_scsa.steps._sources import Data, Fit, with_noise

# While the count is open, a run ends within a hundredth of a noise variance of its minimum, which
# is about a tenth of a standard error.
_ROUGH = 0.01
# Narrow atoms leave most rows quiet, and at the level of those a loss would take a source that is
# fitted only in part for outliers. So the search holds its scale above this share of the peak.
_FLOOR = 1e-3
# Misplaced sources show by the patches that they need, so the search may pass `max_nonzeros` on its
# way, by this factor.
ROOM = 2


class Found(NamedTuple):
    """The answer in the problem's units, with the fields of `Sources` that a `Fit` lacks."""

    fit: Fit
    std: Tensor
    x_std: Tensor
    noise_std: Tensor
    status: Tensor

    def resized(self, width: int, home: Tensor) -> "Found":
        """The same with room for so many sources."""
        more = width - self.x_std.shape[-1]
        std, x_std = pad(self.std, (0, 0, 0, more)), pad(self.x_std, (0, more))
        return self._replace(fit=self.fit.resized(width, home), std=std, x_std=x_std)


def data_of(problem: Problem, grid: Grid) -> Data:
    """What the steps need to know of the samples."""
    b, loss, level = problem.b, problem.objective.loss, problem.noise_std
    signals, response = b.shape[-1] // grid.matrix.shape[0], b
    if isinstance(loss, Term):
        response = loss.response(loss.guess(b), b)
        level = known_level(problem) if level is None else level
    # One source may be as large as all of b. Only sources that cancel each other are larger.
    prior = total(squared(response)).clamp(min=problem.eps) / signals
    if problem.row_weights is not None:
        prior = prior / problem.row_weights.square().mean(-1, keepdim=True).clamp(min=problem.eps)
    stated = problem.full(0) if level is None else level.square()
    implies = isinstance(loss, Term) and not loss.loss.has_scale
    implied = problem.b_unit**-2 if implies else problem.full(0)
    rows, nonneg = problem.rows.clamp(min=1), problem.objective.is_nonneg()
    return Data(
        b,
        problem.row_weights,
        loss,
        rows,
        prior,
        stated,
        implied,
        signals,
        nonneg,
        _ROUGH,
        _FLOOR,
        True,
    )


def most_sources(problem: Problem, grid: Grid, times: int = 1) -> Tensor:
    """As many as leave a degree of freedom to the noise, or so many `times` the caller's limit."""
    data = data_of(problem, grid)
    each = data.parts() * data.signals + grid.points.shape[-1]
    most = ((data.parts() * data.rows - 1) / each).floor()
    return most.minimum(
        problem.full(LARGEST) if problem.max_nonzeros is None else times * problem.max_nonzeros
    ).long()


def no_sources(problem: Problem, grid: Grid, width: int) -> Found:
    """The answer for a b that is all noise."""
    data, zero = data_of(problem, grid), problem.full(0)
    positions = grid.atoms.home.repeat(len(zero), width, 1)
    x, z = data.b.new_zeros(len(zero), data.signals, width), torch.zeros_like(data.b)
    fit = with_noise(data, Fit(positions, x, zero.long(), z, zero + 1, zero, zero, zero))
    return Found(fit, 0 * positions, x.abs(), zero, problem.full(int(Status.CONVERGED), torch.long))
