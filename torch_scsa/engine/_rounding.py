"""An A whose products are coarser than the working dtype: noticing it, and not iterating in vain.

A stopping test that asks for more digits than the products have is never met.
"""

from collections.abc import Callable
from functools import partial

import torch

from torch_scsa._base.rows import norm, write
from torch_scsa.engine._problem import Method, Outcome, Problem
from torch_scsa.engine._solution import Status
from torch_scsa.linear._sensing import Sensing

# Honest sums and transforms err by a few units in the last place, and TF32 by two thousand.
_HONEST = 100
# The first budget suffices for an easy problem, and each next one is this many times larger.
_FIRST_BUDGET, _GROWTH = 256, 4


def _until_still(run: Callable[[Problem], Outcome], rounding: float, problem: Problem) -> Outcome:
    """Run with growing budgets, and give up on a sample whose answer no longer changes with them.

    Starting again costs a third more than going on would, and works for every method.
    """
    limit = problem.runner.max_iter

    def within(budget: int, part: Problem) -> Outcome:
        return run(part.but(runner=part.runner._replace(max_iter=budget)))

    budget = min(_FIRST_BUDGET, limit)
    # Fields may share memory, with each other or with the problem.
    outcome = within(budget, problem).copied()
    while budget < limit and len(index := (outcome.status == Status.MAX_ITER).nonzero()[:, 0]):
        budget = min(_GROWTH * budget, limit)
        longer = within(budget, problem.take(index))
        # Momentum and conditioning magnify the rounding, so only half of its digits count.
        still = norm(longer.x - outcome.x[index]) < rounding**0.5 * norm(longer.x)
        stuck = still & (longer.status == Status.MAX_ITER)
        status = longer.status.masked_fill(stuck, Status.BREAKDOWN)
        write(outcome, index, longer._replace(status=status))
    return outcome


def allow_for_rounding(method: Method, sensing: Sensing) -> tuple[Method, str]:
    """`method`, made to stop early if A's products are coarse, and what a warning should add."""
    rounding, eps = sensing.rounding, torch.finfo(sensing.dtype).eps
    # A = 0 gives NaN.
    if not rounding > _HONEST * eps:
        return method, ""
    cause = (
        f" The likely cause is lost precision: products with A are accurate to only {rounding:.0e}"
        f", where {sensing.dtype} resolves {eps:.0e}. Look inside the operator for TF32, autocast "
        "or a cast to a narrower dtype. Samples that had all but ceased to move were stopped "
        "early, at their last iterate."
    )
    return method._replace(run=partial(_until_still, method.run, rounding)), cause
