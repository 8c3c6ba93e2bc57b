"""What the search scores a support by, and when it ends. A kernel runs these on numbers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Moves without a new best after which the search ends.
PATIENCE = 6
# Values that stand further above the noise than this, in energy, come in all sizes down to it.
_RANGE = 1e4


class Sample(NamedTuple):
    """What a score needs to know of a sample, each `(B, 1)`.

    Attributes:
        rows: The rows of one signal.
        columns, free: How many columns have a weight, and how many have none.
        width: The mean number of columns in a group.
        variance: The stated variance of the noise, or 0.
        energy: ‖b‖².
        most: The largest number of columns in a support.
        enough: If it is not negative, the search is for the fewest columns that leave this much of
            `energy`, and failing that for the least residual.
    """

    rows: Tensor
    columns: Tensor
    free: Tensor
    width: Tensor
    variance: Tensor
    energy: Tensor
    most: Tensor
    enough: Tensor


def log_supports(m: Tensor | int, k: Tensor) -> Tensor:
    """log C(m, k), kept from falling beyond k = m/2 so that no column is ever paid to enter."""
    whole = m + 0 * k
    k = torch.minimum(k, whole / 2)
    return torch.lgamma(whole + 1) - torch.lgamma(k + 1) - torch.lgamma(whole - k + 1)


def chance_gain(nats: Tensor, values: Tensor | int) -> Tensor:
    """The noise variances that chance gains, by the best of e^nats groups of so many values."""
    gain: Tensor = ((values - 1) ** 0.5 + torch.sqrt(2 * nats)) ** 2
    return gain


def price(rss: Tensor, sample: Sample, signals: int) -> Tensor:
    """About what the best column would take off the residual by chance."""
    level = torch.maximum(rss / (sample.rows * signals), sample.variance)
    return level * chance_gain(torch.log(2 * (sample.columns + sample.free)), signals)


def deviance(
    rss: Tensor, size: Tensor, cost: Tensor, sample: Sample, signals: int, parts: int
) -> Tensor:
    """−2·log of a support's prior times its marginal likelihood.

    The values have Zellner's g-prior, with g and the noise at their likeliest: the gMDL of Hansen
    and Yu. The residual is divided by the rows that are left, so the noise cannot collapse as the
    support fills them. Each further group halves the prior of that size of support.

    Args:
        size, cost: The number of its columns, and the sum of their squared weights.
        parts: 2 for complex data, else 1.
    """
    n, k = sample.rows, torch.clamp_min(size - sample.free, 0)
    # A stated noise level is only a floor, since entries too small to find act as noise too.
    variance = torch.maximum(rss / (torch.clamp_min(n - size, 1) * signals), sample.variance)
    fit = parts * (signals * (n * torch.log(variance) + size) + rss / variance)
    g = (sample.energy - rss) / (torch.clamp_min(size, 1) * signals * variance)
    values = parts * k * signals * torch.log(torch.clamp_max(torch.clamp_min(g, 1), _RANGE))
    groups = k / sample.width
    prior = 2 * (log_supports(sample.columns / sample.width, groups) + math.log(2) * groups)
    # With few rows, a few more columns fit anything. Hurvich and Tsai correct the AIC likewise.
    prior = prior + size**2 / torch.clamp_min(n - size, 1)
    return fit + (values + prior) * cost / torch.clamp_min(k, 1)


def score(
    rss: Tensor, size: Tensor, cost: Tensor, sample: Sample, signals: int, parts: int
) -> Tensor:
    """The `deviance`, or the rank of a support under a limit; inf if it is too large."""
    # Supports that leave more than enough score above 0, and the others below it by their size.
    excess = sample.rows * torch.log(rss / sample.enough)
    rank = torch.where(excess > 0, excess, 2 * (size - sample.most - 1) + rss / sample.enough)
    value = torch.where(sample.enough < 0, deviance(rss, size, cost, sample, signals, parts), rank)
    return torch.where((size <= sample.most) & (value < math.inf), value, math.inf)


def may_add(exchange: Tensor, now: Tensor) -> Tensor:
    """A column is added only to a support that no swap or removal improves.

    Added sooner, it would patch a misplaced neighbour, which could then never move.
    """
    return exchange >= now - 1


def progress(
    now: Tensor,
    following: Tensor,
    best: Tensor,
    stalled: Tensor,
    exact: Tensor,
    pruning: Tensor,
    gaining: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether the score `now` is a new best, the moves since the last, and whether to stop.

    A support that needs `pruning` does not count, and pruning that is `gaining` is progress.
    """
    better = (now < best) & ~pruning
    stalled = torch.where(better | gaining, 0, stalled + ~pruning)
    done = (stalled >= PATIENCE) | (exact & (following >= now)) | (following == math.inf)
    return better, stalled, done & ~pruning
