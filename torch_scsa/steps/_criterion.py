"""What the search scores a support by, and when it ends. A kernel runs these on numbers."""

import math

import torch
from torch import Tensor

# Moves without a new best after which the search ends.
PATIENCE = 6
# Values that stand further above the noise than this, in energy, come in all sizes down to it.
_RANGE = 1e4


def log_supports(m: Tensor | int, k: Tensor) -> Tensor:
    """log C(m, k), kept from falling beyond k = m/2 so that no column is ever paid to enter."""
    whole = m + 0 * k
    k = torch.minimum(k, whole / 2)
    return torch.lgamma(whole + 1) - torch.lgamma(k + 1) - torch.lgamma(whole - k + 1)


def chance_gain(nats: Tensor, values: Tensor | int) -> Tensor:
    """The noise variances that chance gains, by the best of e^nats groups of so many values."""
    gain: Tensor = ((values - 1) ** 0.5 + torch.sqrt(2 * nats)) ** 2
    return gain


def price(rss: Tensor, n: Tensor, m: int, variance: Tensor, signals: int) -> Tensor:
    """About what the best of m columns of pure chance would take off the residual."""
    level = torch.maximum(rss / (n * signals), variance)
    return level * chance_gain(math.log(2 * m) + 0 * n, signals)


def score(
    rss: Tensor, size: Tensor, cost: Tensor, sample: tuple[Tensor, ...], signals: int, parts: int
) -> Tensor:
    """The extended Bayesian information criterion of a support; inf if it is too large.

    Args:
        size, cost: The number of its columns, and the sum of their squared weights.
        sample: The rows of one signal, the columns that have a weight and those that have none, the
            stated noise variance, ‖b‖², and the largest size.
        parts: 2 for complex data, else 1.
    """
    n, m, free, stated, energy, most = sample
    k = torch.clamp_min(size - free, 0)
    # A stated noise level is only a floor, since entries too small to find act as noise too.
    variance = torch.maximum(rss / (n * signals), stated)
    fit = parts * (n * signals * torch.log(variance) + rss / variance)
    # A value costs the digits by which it stands above the noise. Without them, the more precise
    # the data, the more columns of pure noise would get in.
    digits = torch.clamp_max(energy / (k * signals * variance), _RANGE)
    nats = torch.maximum(signals * torch.log(digits), torch.log(torch.maximum(n, m)))
    # The last term is for small n, where a few more columns fit anything.
    crowding = signals * size**2 / torch.clamp_min(n - size, 1)
    penalty = parts * k * nats + 2 * log_supports(m, k) + crowding
    value = fit + penalty * cost / torch.clamp_min(k, 1)
    return torch.where((size <= most) & (value < math.inf), value, math.inf)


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
