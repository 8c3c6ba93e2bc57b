"""The two loops of the paper's Algorithm 1, around any way of descending at a fixed σ."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import close, largest
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._solution import Status


class Progress(NamedTuple):
    """x, the iterations spent, and a status that stays `CONVERGED` while all is well."""

    x: Tensor
    n_iter: Tensor
    status: Tensor


# Takes the progress so far, σ, the stage's tolerance, and which samples to leave as they are.
Update = Callable[[Progress, Tensor, Tensor, Tensor], Progress]


def continuation(
    problem: Problem,
    start: Progress,
    update: Update,
    eps1: Tensor,
    eps2: Tensor,
    repeat: bool = True,
) -> tuple[Progress, Tensor]:
    """Shrink σ from the ℓ1 solution `start`, each sample at its own pace. Returns the last σ too.

    `update` must spend an iteration of every sample that it runs, or give it another status.
    With `repeat`, a stage ends when a whole update changes x by less than the tolerance;
    without, after one update.
    """
    options, floor = problem.options, problem.sigma_min
    peak = largest(problem.groups.size(start.x))
    # From x = 0 there is no scale to take, and 0 is stationary at every σ.
    peak = torch.where(peak > 0, peak, 1)
    sigma = options.sigma0_factor * peak
    final_tol = eps2 if problem.tol is None else problem.full(max(problem.tol, 2 * problem.eps))
    last = problem.full(0, torch.bool)
    finished = start.status != Status.CONVERGED
    now, stage_start = start, start.x
    for _ in range(problem.runner.max_iter + 1):
        if floor is not None:
            last, sigma = sigma <= floor, torch.maximum(sigma, floor)
        if finished.all():
            break
        tol = torch.where(last, final_tol, eps2)
        before, now = now, update(now, sigma, tol, finished)
        ended = close(now.x, before.x, tol) & ~finished if repeat else ~finished
        # While σ is above every entry the penalty is still nearly ℓ1, and a small change there
        # says nothing about the stages to come.
        still = ended & (sigma <= peak) & close(now.x, stage_start, eps1)
        stop = ended & last
        if floor is None and problem.tol is None:
            stop = still
        elif floor is None:
            last = last | still
        finished = finished | stop | (now.status != Status.CONVERGED)
        advance = ended & ~last & ~finished
        sigma = torch.where(advance, sigma * options.c, sigma)
        stage_start = torch.where(advance, now.x, stage_start)
    return now, sigma
