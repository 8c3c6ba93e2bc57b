"""Outer loops around a whole solve: the paper's continuation in σ, and plain reweighting."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import close, largest
from torch_scsa.engine._loop import Carry
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._solution import Status


class Progress(NamedTuple):
    """x, the iterations spent, and a status that stays `CONVERGED` while all is well."""

    x: Tensor
    n_iter: Tensor
    status: Tensor


# Takes the progress so far, σ, the stage's tolerance, and which samples to leave as they are.
Update = Callable[[Progress, Tensor, Tensor, Tensor], Progress]


class _Stage(NamedTuple):
    """Each sample's σ, whether it is the last, and the x with which that σ began."""

    sigma: Tensor
    last: Tensor
    start: Tensor


def _outer_loop(
    problem: Problem,
    step: Callable[[Progress, Carry, Tensor], tuple[Progress, Carry, Tensor]],
    now: Progress,
    carry: Carry,
) -> tuple[Progress, Carry]:
    """Repeat `now, carry, stop = step(now, carry, skip)` until every sample has stopped or failed.

    `step` must spend an iteration of every sample that it does not skip, or give it another status.
    Finished samples are skipped and not dropped, since a step may keep state for the whole batch.
    """
    finished = now.status != Status.CONVERGED
    for _ in range(problem.runner.max_iter + 1):
        if finished.all():
            break
        now, carry, stop = step(now, carry, finished)
        finished = finished | stop | (now.status != Status.CONVERGED)
    return now, carry


def reweight(
    problem: Problem, start: Progress, update: Callable[[Progress, Tensor], Progress], tol: float
) -> Progress:
    """Repeat `update(now, skip)` until it changes x by less than `tol`, sample by sample."""

    def step(before: Progress, _: None, skip: Tensor) -> tuple[Progress, None, Tensor]:
        now = update(before, skip)
        return now, None, close(now.x, before.x, tol)

    return _outer_loop(problem, step, start, None)[0]


def last_tolerance(problem: Problem, eps2: Tensor) -> Tensor:
    """The relative change at which the last stage stops."""
    return eps2 if problem.tol is None else problem.full(max(problem.tol, 2 * problem.eps))


def continuation(
    problem: Problem,
    start: Progress,
    update: Update,
    eps1: Tensor,
    eps2: Tensor,
    repeat: bool = True,
) -> tuple[Progress, Tensor]:
    """Shrink σ from the ℓ1 solution `start`, each sample at its own pace. Returns the last σ too.

    This is the paper's Algorithm 1. With `repeat`, a stage ends when a whole update changes x by
    less than the tolerance; without, after one update.
    """
    options, floor = problem.options, problem.sigma_min
    peak = largest(problem.groups.size(start.x))
    # From x = 0 there is no scale to take, and 0 is stationary at every σ.
    peak = torch.where(peak > 0, peak, 1)
    final_tol = last_tolerance(problem, eps2)

    def floored(stage: _Stage) -> _Stage:
        if floor is None:
            return stage
        return _Stage(torch.maximum(stage.sigma, floor), stage.sigma <= floor, stage.start)

    def step(before: Progress, stage: _Stage, skip: Tensor) -> tuple[Progress, _Stage, Tensor]:
        sigma, last = stage.sigma, stage.last
        tol = torch.where(last, final_tol, eps2)
        now = update(before, sigma, tol, skip)
        ended = close(now.x, before.x, tol) & ~skip if repeat else ~skip
        # While σ is above every entry the penalty is still nearly ℓ1, and a small change there
        # says nothing about the stages to come.
        still = ended & (sigma <= peak) & close(now.x, stage.start, eps1)
        stop = still if floor is None and problem.tol is None else ended & last
        last = last | still if floor is None else last
        advance = ended & ~last & (now.status == Status.CONVERGED)
        sigma = torch.where(advance, sigma * options.c, sigma)
        return now, floored(_Stage(sigma, last, torch.where(advance, now.x, stage.start))), stop

    first = _Stage(options.sigma0_factor * peak, problem.full(0, torch.bool), start.x)
    end, stage = _outer_loop(problem, step, start, floored(first))
    return end, stage.sigma
