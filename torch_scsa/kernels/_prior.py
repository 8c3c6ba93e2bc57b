"""The learned prior of message passing: its histogram, its fit and its denoiser."""

from typing import Any, NamedTuple

import numpy as np

from torch_scsa.kernels._products import multiply
from torch_scsa.kernels._simd import Array, compiled, helper
from torch_scsa.steps import _message_passing as passing
from torch_scsa.steps import _prior as priors


class PackedMixture(NamedTuple):
    """The matrices of a `Mixture`, and the transpose of its likelihood."""

    likelihood: Array
    transposed: Array
    moments: Array


@helper
def place_entries(
    r: Array,
    tau: float,
    weights: Array,
    nonneg: bool,
    node: Array,
    offset: Array,
    histogram: Array,
    pairs: Array,
) -> None:
    """`Places.of` and its histogram."""
    real, m, cells = r.dtype.type, len(node), priors.CELLS
    level, below = real(tau * priors.MIDDLE), np.int32((cells + 1) * nonneg)
    nodes = cells + 1 + below
    for j in range(m):
        size = abs(r[j])
        place = real(cells) * size / (level * weights[j] + size)
        place = place if place < real(cells) else real(cells)
        whole = np.int32(place)
        node[j], offset[j] = whole + (below if r[j] < 0 else np.int32(0)), place - real(whole)
    # A bin's count and its sum of offsets are adjacent, so one vector addition updates both.
    for u in range(2 * nodes):
        pairs[u] = 0
    for j in range(m):
        at = np.uint64(node[j]) * np.uint64(2)
        count, upper = pairs[at] + real(1), pairs[at + np.uint64(1)] + offset[j]
        pairs[at], pairs[at + np.uint64(1)] = count, upper
    histogram[0] = (pairs[0] - pairs[1]) * real(1 / m)
    for u in range(nodes - 1):
        histogram[u + 1] = (pairs[2 * u + 2] - pairs[2 * u + 3] + pairs[2 * u + 1]) * real(1 / m)


@helper
def _read(table: Array, node: Any, offset: Any) -> Any:
    return table[node] + (table[node + np.uint32(1)] - table[node]) * offset


@compiled
def fit_prior(
    mixture: Any,
    steps: int,
    slots: Array,
    count: int,
    histogram: Array,
    prior: Array,
    density: Array,
    sums: Array,
) -> None:
    """`Mixture.fit`, and the sums of the moments under the new weights."""
    likelihood, transposed = mixture.likelihood, mixture.transposed
    real, components, nodes = prior.dtype.type, likelihood.shape[1], transposed.shape[1]
    for place in range(count):
        for c in range(components):
            prior[slots[place], c] += real(priors.SEED)
    for step in range(steps):
        multiply(prior, likelihood, density, slots, count)
        for place in range(count):
            s = slots[place]
            for u in range(nodes):
                density[s, u] = histogram[s, u] / density[s, u]
        multiply(density, transposed, sums, slots, count)
        for place in range(count):
            s = slots[place]
            for c in range(components):
                prior[s, c] = prior[s, c] * sums[s, c] + real(priors.LEAST)
            if step % 2:
                prior[s, 0] += priors.BONUS * prior[s, 0] ** priors.ONSET
    multiply(prior, mixture.moments, sums, slots, count)


@helper
def denoise(
    z: Array,
    r: Array,
    tau: float,
    node: Array,
    offset: Array,
    histogram: Array,
    sums: Array,
    nodes: int,
    nonneg: bool,
    eps: float,
) -> float:
    """Reflect r in its posterior mean, into z. Returns the mean slope."""
    real, slope = z.dtype.type, z.dtype.type(0)
    gain, mean, square, shift = (
        sums[nodes:],
        sums[2 * nodes :],
        sums[3 * nodes :],
        sums[4 * nodes :],
    )
    for u in range(nodes):
        gain[u] /= sums[u]
    for u in range(nodes):
        expected = mean[u] / sums[u]
        slope += histogram[u] * max(square[u] / sums[u] - expected * expected, real(0))
    a = min(max(slope, eps), passing.STEEPEST)
    weight = real((1 - passing.DAMPING) / (1 - a))
    for j in range(len(node)):
        z[j] = z[j] * real(passing.DAMPING) + weight * r[j] * (
            _read(gain, node[j], offset[j]) - real(a)
        )
    if nonneg:
        for u in range(nodes):
            shift[u] *= tau / sums[u]
        for j in range(len(node)):
            z[j] += weight * _read(shift, node[j], offset[j])
    return float(a)
