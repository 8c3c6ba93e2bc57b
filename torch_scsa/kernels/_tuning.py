"""`aim`: the λ and σ that follow from message passing, and the constants of splitting."""

from typing import Any, NamedTuple

from torch_scsa.kernels._prior import fit_prior
from torch_scsa.kernels._products import multiply
from torch_scsa.kernels._scalars import share_rules
from torch_scsa.kernels._simd import Array, by_dtype, helper, largest
from torch_scsa.methods.auto import _rules as rules
from torch_scsa.steps import _splitting as splitting

share_rules(splitting.step_and_move, splitting.enough_length, rules)


class Samples(NamedTuple):
    """The problem, a row for each sample. A setting of 0 stands for none.

    Attributes:
        z: The start, which is overwritten.
        weights: No rows if there are none.
        rows: How many measurements count.
        least_lam, last_lam: The caller's λ, and that of the estimate so far.
    """

    b: Array
    z: Array
    weights: Array
    noise_std: Array
    rows: Array
    least_lam: Array
    last_lam: Array


class Grid(NamedTuple):
    """Each ρ of the `Resolvents`, with its share and its step; S²; and the coherence of A."""

    rho: Array
    share: Array
    step: Array
    eigenvalues: Array
    coherence: float


class Thresholds(NamedTuple):
    """The candidates of `nearest_threshold`.

    Attributes:
        alpha, ratio: θ/τ and θ/σ of each.
        u: The nodes of the histogram.
        distances, slopes: Packed matrices that take a histogram to each candidate's distance from
            the posterior mean, and to its mean slope.
    """

    alpha: Array
    ratio: Array
    u: Array
    distances: Array
    slopes: Array


class Tuning(NamedTuple):
    """What `aim` chooses for each sample: λ and σ, and the constants of its `SplittingData`."""

    gain: Array
    lam: Array
    sigma: Array
    share: Array
    theta: Array
    step: Array
    move: Array
    length: Array


class RatingWork(NamedTuple):
    """Work arrays, with a row for each slot.

    Attributes:
        distances, slopes: Those of each candidate threshold.
        moments: The histogram, and beside it the same times the posterior mean's shift.
        sums: For `fit_prior`.
    """

    slots: Array
    distances: Array
    slopes: Array
    moments: Array
    sums: Array


@helper
def rho_index(share: Array, df: float, m: int) -> int:
    wanted, best = rules.resting_share(df, m, share[0]), 0  # type: ignore[arg-type]
    for g in range(len(share)):
        best = g if abs(share[g] - wanted) < abs(share[best] - wanted) else best
    return best


@helper
def _rate_thresholds(
    thresholds: Thresholds,
    mixture: Any,
    steps: int,
    prior: Array,
    histogram: Array,
    count: int,
    nonneg: bool,
    work: RatingWork,
) -> None:
    """The distances and slopes of `nearest_threshold`, for the first `count` samples."""
    u, nodes, moments, sums = thresholds.u, len(thresholds.u), work.moments, work.sums
    fit_prior(mixture, steps, work.slots, count, histogram, prior, moments, sums)
    for s in range(count):
        for j in range(nodes):
            shift = (sums[s, nodes + j] / sums[s, j] - u.dtype.type(1)) * u[j]
            shift += sums[s, 4 * nodes + j] / sums[s, j] if nonneg else u.dtype.type(0)
            moments[s, j] = histogram[s, j]
            moments[s, nodes + j] = moments[s, j] * shift
    multiply(moments, thresholds.distances, work.distances, work.slots, count)
    multiply(moments, thresholds.slopes, work.slopes, work.slots, count)


@by_dtype
def aim(
    grid: Grid,
    thresholds: Thresholds,
    mixture: Any,
    steps: int,
    samples: Samples,
    found: Any,
    nonneg: bool,
    eps: float,
    work: RatingWork,
    out: Tuning,
) -> None:
    """`aim`, and the constants that `split` derives from its λ and σ. `found` is the `Messages`."""
    r, tau, eigenvalues, coherence = found.r, found.tau, grid.eigenvalues, grid.coherence
    alpha, ratio, slots, m = thresholds.alpha, thresholds.ratio, len(work.slots), r.shape[1]
    for i in range(len(r)):
        s = i % slots
        if s == 0:
            prior, histogram, count = (
                found.prior[i:],
                found.histogram[i:],
                min(slots, len(r) - i),
            )
            _rate_thresholds(thresholds, mixture, steps, prior, histogram, count, nonneg, work)
        distances, slopes = work.distances[s], work.slopes[s]
        most, best, flattest = rules.steepest_threshold(samples.rows[i, 0], m), -1, 0
        for t in range(len(alpha)):
            if slopes[t] <= most and (best < 0 or distances[t] < distances[best]):
                best = t
        if best < 0:
            for t in range(len(alpha)):
                if (slopes[t], distances[t]) < (slopes[flattest], distances[flattest]):
                    flattest = t
            best = flattest
        g = rho_index(grid.share, slopes[best] * m, m)
        rho, share, floor = grid.rho[g], grid.share[g], rules.rounding_floor(largest(r[i]), eps)
        theta = alpha[best] * max(tau[i, 0], samples.noise_std[i, 0])
        lowest = max(samples.last_lam[i, 0] / rules.FALL, floor, samples.least_lam[i, 0])
        lam, sigma = rules.lam_and_sigma(theta, ratio[best], grid.step[g], lowest, 1.0)
        step, move = splitting.step_and_move(rho, share, rules.FIRST_GOAL * lam)
        out.lam[i, 0], out.sigma[i, 0], out.share[i, 0] = lam, sigma, share
        out.theta[i, 0], out.step[i, 0], out.move[i, 0] = lam * step / 2, step, move
        out.length[i, 0] = splitting.enough_length(move, step, coherence)  # type: ignore[arg-type]
        for j in range(len(eigenvalues)):
            out.gain[i, j] = eigenvalues.dtype.type(1) / ((eigenvalues[j] + rho) * share)
