"""The posterior of least squares from Markov chains, which start at and near `x0`."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.rows import norm, squared, total
from torch_scsa._base.tensors import in_double
from torch_scsa.engine._loop import Runner
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._rounds import on_subset
from torch_scsa.linear._gram import Gram, normal_equations
from torch_scsa.methods._search import search
from torch_scsa.methods.posterior._belief import Belief
from torch_scsa.methods.posterior._round import STAGE, Chains, round_of
from torch_scsa.steps._projection import LARGEST as SEARCHED
from torch_scsa.steps.posterior._hyperprior import NARROWEST, TAILS
from torch_scsa.steps.posterior._luck import Luck
from torch_scsa.steps.posterior._state import LARGEST, Draw, Evidence, Model
from torch_scsa.steps.posterior._tally import COMPONENTS, Moments, in_parts
from torch_scsa.steps.posterior._variances import LEAST_RIDGE

# Chains that disagree run on, to at most this many times the draws that were asked for.
_LONGEST = 8
# A Gram matrix resolves no noise below this share of b, even in double precision.
_QUIETEST = 2e-6
# The numbers that the chains may keep in one table, if their supports grow by so many columns.
_TABLE, _GROWTH = 2**23, 16


class _Start(NamedTuple):
    x: Tensor
    n_iter: Tensor


def _chains(problem: Problem) -> int:
    """From 4 to 16. On few columns a round's time goes to overhead, so more cost little."""
    return 2 * min(max(400 // problem.sensing.m, 2), 8)


def _model(problem: Problem, gram: Gram, seed: int, draws: int) -> Model:
    every = torch.arange(gram.matrices.shape[-1], device=gram.matrices.device)
    groups = problem.groups.of_one(len(every), every.device)
    classes = (every[:, None],) if groups.labels is None else groups.by_size
    firsts = torch.cat([members[:, 0] for members in classes])
    order = every if groups.labels is None else groups.labels[firsts].argsort()
    sizes = groups.compact(groups.sum(torch.ones_like(every)))
    freedom = np.array(sizes.tolist()) * (problem.sensing.signals * (1 + problem.b.is_complex()))
    nonneg, rounds = problem.objective.is_nonneg(), max(math.ceil(draws / STAGE), 2) * STAGE
    return Model(gram, groups, classes, order, sizes, freedom, nonneg, seed, rounds)


def _evidence(problem: Problem, correlation: Tensor, energy: Tensor) -> Evidence:
    rows = in_double(problem.rows)
    least = energy / rows * _QUIETEST**2
    if problem.noise_std is None:
        return Evidence(correlation, energy, rows, least, least + math.inf)
    stated = least.maximum(in_double(problem.noise_std).square())
    return Evidence(correlation, energy, rows, stated, stated)


def _searched(problem: Problem, start: _Start, most: Tensor) -> _Start:
    return start._replace(x=search(problem, start.x, most, start.n_iter).x)


def _sparse_start(problem: Problem) -> Tensor:
    """On close columns `x0` may be smeared, which chains undo far more slowly than the search."""
    start, signals = _Start(problem.start(), problem.full(0, torch.long)), problem.sensing.signals
    size, rows = total(start.x != 0) / signals, problem.rows / signals
    # The search weighs the support of `x0` too, if that leaves it a row.
    most = (rows / 2).floor().maximum(size * (size < rows)).clamp(1, SEARCHED)
    return on_subset((size <= SEARCHED) | (size >= rows), _searched, problem, start, most).x


def _first_draw(problem: Problem, model: Model, evidence: Evidence) -> Draw:
    """The strongest groups of the start that fit, with the variances that it suggests."""
    x, groups, chains = _sparse_start(problem), model.groups, _chains(problem)
    _, _, systems, m, signals = evidence.correlation.shape
    rss = in_double(norm(problem.b - problem.sensing.map.apply(x))).square()
    x = in_double(x).view(len(x), 1, systems, signals, m).mT
    spare = (evidence.rows - total(x.flatten(1) != 0)).clamp(min=1)
    variance = (rss / spare).clamp(evidence.least, evidence.most)[..., None].repeat(1, chains, 1)
    energy = groups.compact(groups.mean(squared(x).mean((2, 4))))
    order = energy.argsort(descending=True, stable=True)
    taken = model.sizes[order].cumsum(-1).gather(-1, order.argsort())
    room = (evidence.rows[..., None] / (systems * signals)).clamp(max=LARGEST)
    # Chains that start alike would agree too easily, so every second one drops half the groups.
    kept = Luck(model.seed, 0, chains, x.device).uniform(len(model.sizes)) < 0.5
    kept[::2] = True
    present = (energy > 0) & (taken <= room) & kept
    ridge = (variance / energy).clamp(LEAST_RIDGE, 2.0**-NARROWEST) * present
    width = -total(ridge.masked_fill(~present, 1).log2()) / total(present).clamp(min=1)
    width = width.round().clamp(min=NARROWEST)
    if model.nonneg:
        # A chain could not leave the boundary.
        x = torch.where(x == 0, variance.sqrt()[..., None, None] / 2, x)
    x = x * groups.expanded(present)[:, :, None, :, None]
    return Draw(
        x, ridge, variance, width, torch.full_like(width, len(TAILS) // 2, dtype=torch.long)
    )


def chains_at_once(problem: Problem) -> int:
    """How many samples have room for their chains, and for Gram matrices of their own."""
    A, m = problem.sensing, problem.sensing.m // problem.sensing.signals
    support = min(int(total(problem.start() != 0).max()) // A.signals + _GROWTH, m, LARGEST)
    own = 0 if A.shared else m + A.n // A.signals
    return max(_TABLE // (A.m * (_chains(problem) * support + own)), 1)


def by_chains(problem: Problem, seed: int, draws: int) -> Belief:
    """Each chain makes at least this many draws."""
    A = problem.sensing
    gram, correlation, energy = normal_equations(A, problem.b)
    model, evidence = _model(problem, gram, seed, draws), _evidence(problem, correlation, energy)
    draw, zero = _first_draw(problem, model, evidence), torch.zeros_like(energy)
    empty, no = zero.new_zeros(*in_parts(draw.x).shape, COMPONENTS), zero > 0
    visits = torch.ones_like(draw.ridge[:, :1])
    state = Chains(draw, visits, Moments(empty, empty, empty), zero, zero, no, no, zero.long(), no)
    end = Runner(_LONGEST * model.rounds).run(round_of, model, evidence, state, STAGE)
    slab = Moments(*(v[:, 0].transpose(2, 3).flatten(1, 3) for v in end.tally.pooled(1)))
    slab = slab._replace(weight=slab.weight / (_chains(problem) * end.weight[..., None, None]))
    flags = (value.to(problem.b.device) for value in (end.agree, end.crowded, end.n_iter))
    like = problem.b_unit
    *parts, noise = (v.to(like.dtype).to(like.device) for v in (*slab, end.noise / end.weight))
    return Belief(Moments(*parts), noise, *flags)
