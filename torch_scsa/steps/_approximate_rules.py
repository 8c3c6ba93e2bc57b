"""How approximate message passing sets its threshold, and when it stops.

The rules run on tensors `(B, 1)` and, inside a kernel, on numbers. ‖z‖ is √n·τ.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

# θ/τ is √(2·log(m/(COST·crowd))), as in thresholding at a false discovery rate. The crowd counts
# the entries just above θ. FEWEST is added to it, and at first it is this share of m.
COST, FEWEST, FIRST_CROWD = 4.4, 0.05, 0.025
# β is kept below this, since z is a sum of its powers.
LONGEST_MEMORY = 0.9
# The nearer β is to 1, the nearer the iteration is to oscillating. r moves less by this share of β.
DAMPING = 0.1
# On average ‖z‖ has to fall by the first factor in an iteration, or by the second once it looks
# like noise. It may lag behind that by the third.
PACE, SETTLING, LAG = 0.96, 0.993, 1.2
# At a stall, the share of τ² that `is_noisy` finds missed is about the first of these, if it allows
# (CROWDING·crowd/n)² for what the crowd hides.
STALLED, CROWDING = 0.85, 26.0
# To count as noise, that share has to be so many standard deviations lower, and below the second.
APART, MOST_MISSED = 2.6, 0.6


def _missed_share_limits(n: int, m: int) -> tuple[float, float]:
    """The most that counts as noise, and the standard deviation of its estimate."""
    error = math.sqrt(2 * m) / n
    return min(STALLED - APART * error, MOST_MISSED), error


def can_see_stalls(n: int, m: int) -> bool:
    """Whether noise passes `is_noisy`, unless the estimate errs by two standard deviations."""
    most, error = _missed_share_limits(n, m)
    return most > 2 * error


class Rates(NamedTuple):
    """The constants for one shape of A, as numbers or as tensors.

    On one signal, an operation with a number takes torch twice as long as one with a tensor.
    """

    one: Any
    per_row: Any
    longest: Any
    damping: Any
    fewest: Any
    cost: Any
    commonest: Any
    scale: Any
    crowding: Any
    most_missed: Any
    stated: Any
    goal: Any
    pace: Any
    settling: Any
    lag: Any
    falling: Any

    @staticmethod
    def of(n: int, m: int, nonneg: bool, goal: float) -> "Rates":
        """A sample stops at a violation of `goal`·λ. Under x ≥ 0, half as much noise passes θ."""
        return Rates(
            one=1.0,
            per_row=1 / n,
            longest=LONGEST_MEMORY,
            damping=DAMPING,
            fewest=FEWEST,
            cost=COST * (1 + nonneg) / m,
            commonest=0.5,
            scale=-2 / n,
            crowding=(CROWDING / n) ** 2,
            most_missed=_missed_share_limits(n, m)[0] + m / n,
            stated=1 / (1 - MOST_MISSED),
            goal=goal,
            pace=PACE,
            settling=SETTLING,
            lag=LAG,
            falling=PACE / LAG,
        )


def memory_of(df: Tensor, rates: Rates) -> Tensor:
    """β."""
    return torch.minimum(df * rates.per_row, rates.longest)


def threshold_for(length: Tensor, crowd: Tensor, least: Tensor, rates: Rates) -> Tensor:
    """θ, at `least` this, from ‖z‖."""
    share = torch.minimum((crowd + rates.fewest) * rates.cost, rates.commonest)
    return torch.maximum(torch.sqrt(torch.log(share) * rates.scale) * length, least)


def is_noisy(gain: Tensor, memory: Tensor, crowd: Tensor, rates: Rates) -> Any:
    """Whether little of τ² is signal that was missed, from gain = ‖Aᵀ(b − Ax)‖/‖b − Ax‖.

    By Stein's lemma the error of x makes up the share gain² + 2β − m/n of τ² (Bayati, Erdogdu and
    Montanari), of which noise explains β. Entries that crowd at the threshold hide some more.
    """
    return gain * gain + memory + crowd * crowd * rates.crowding < rates.most_missed


def is_as_stated(residual_norm: Tensor, noise_norm: Tensor, fresh: Tensor, rates: Rates) -> Any:
    """The same, judged by the norm of the stated noise. `fresh` is 1 − β."""
    return residual_norm < noise_norm * torch.sqrt(fresh * rates.stated)


def goes_on(violation: Tensor, length: Tensor, ceiling: Tensor, rates: Rates) -> Tensor:
    """Whether to take another step. At the least λ, ‖z‖ may still fall once x is stationary."""
    return length < ceiling * torch.where(violation > rates.goal, rates.one, rates.falling)


def next_ceiling(ceiling: Tensor, length: Tensor, noisy: Tensor, rates: Rates) -> Tensor:
    """What the next ‖z‖ has to stay below."""
    paced = ceiling * torch.where(noisy, rates.settling, rates.pace)
    return torch.minimum(paced, length * rates.lag)
