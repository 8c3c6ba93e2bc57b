"""The posterior of a few columns from a sum over all supports, written out in NumPy."""

import itertools
import math

import numpy as np


def _on_support(A, b, labels, support, count, rng, noise_std, nonneg):
    """`count` draws of x, `(count, m, L)`, and the logs of their weights, for b `(n, L)`."""
    (n, signals), half = b.shape, 1 if np.iscomplexobj(b) else 0.5
    columns, groups = np.flatnonzero(np.isin(labels, support)), labels.max() + 1
    width, nu = rng.integers(2, 20, (count, 1)), rng.choice([1, 4, 32], (count, 1))
    ridge = (rng.chisquare(nu, (count, groups)) / nu / 2.0**width)[:, labels[columns]]
    used, energy = A[:, columns], (abs(b) ** 2).sum()
    precision = used.conj().T @ used + ridge[..., None] * np.eye(len(columns))
    mean = np.linalg.solve(precision, used.conj().T @ b[None])
    misfit = energy - ((used @ mean).conj() * b).real.sum((1, 2))
    weight = half * signals * (np.log(ridge).sum(1) - np.linalg.slogdet(precision)[1])
    if noise_std is None:
        variance = half * misfit / rng.gamma(half * n * signals, size=count)
        weight -= half * n * signals * np.log(misfit)
    else:
        variance = np.full(count, noise_std**2)
        weight -= half * misfit / variance
    weight += np.minimum(np.log2(energy / variance) - width[:, 0], 0)
    weight -= 2 * math.log(len(support) + 1) + math.log(math.comb(groups, len(support)))
    noise = rng.normal(size=mean.shape)
    noise = noise if half == 0.5 else (noise + 1j * rng.normal(size=mean.shape)) / 2**0.5
    root = np.linalg.cholesky(np.linalg.inv(precision))
    x = np.zeros((count, A.shape[1], signals), b.dtype)
    x[:, columns] = mean + variance[:, None, None] ** 0.5 * (root @ noise)
    if nonneg:
        weight += np.where((x >= 0).all((1, 2)), mean[0].size * math.log(2), -np.inf)
    return x, weight - math.log(count)


def enumerated(A, b, groups=None, noise_std=None, nonneg=False):
    """Draws of x and their weights, for unit columns. Likely supports get more of the draws."""
    rng, labels = np.random.default_rng(0), np.arange(A.shape[1]) if groups is None else groups
    every = range(labels.max() + 1)
    supports = [s for k in range(len(every) + 1) for s in itertools.combinations(every, k)]

    def draws(counts, nonneg):
        given = zip(supports, counts, strict=True)
        return [_on_support(A, b, labels, s, c, rng, noise_std, nonneg) for s, c in given]

    rough = np.array([np.logaddexp.reduce(w) for _, w in draws([24] * len(supports), False)])
    share = np.exp((rough - rough.max()) / 2)
    counts = 16 + (300_000 * share / share.sum()).astype(int)
    x, weight = map(np.concatenate, zip(*draws(counts, nonneg), strict=True))
    weight = np.exp(weight - weight.max())
    return x.swapaxes(1, 2), weight / weight.sum()
