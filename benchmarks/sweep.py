"""The default method on problems of every kind, beside `LassoLarsCV` and least squares.

python -m benchmarks.sweep [--seed 100] [--problems 240]
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from sklearn.linear_model import LassoLarsCV

import torch_scsa as ts
from benchmarks.tables import Rows, print_table

# An error below this counts as none, so that methods are not ranked by their rounding.
EXACT_DB = 60.0
FOLDS = 5


def chain(correlation: float) -> Callable[[np.ndarray, np.random.Generator], np.ndarray]:
    def build(G: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        for j in range(1, G.shape[1]):
            G[:, j] = correlation * G[:, j - 1] + (1 - correlation**2) ** 0.5 * G[:, j]
        return G

    return build


def bumps(G: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    n, m = G.shape
    lag = (np.linspace(0, 1, n)[:, None] - np.linspace(0, 1, m)) * min(n, m)
    return np.exp(-np.minimum(lag**2 / 2, 30))


def conditioned(G: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    U, S, V = np.linalg.svd(G, full_matrices=False)
    return U * np.logspace(0, -3, len(S)) @ V


# Each turns a Gaussian matrix into one of its kind.
MATRICES = {
    "Gaussian": lambda G, rng: G,
    "neighbours 0.7": chain(0.7),
    "neighbours 0.98": chain(0.98),
    "common factor": lambda G, rng: 0.3 * G + rng.standard_normal((len(G), 1)),
    "low rank": lambda G, rng: (
        0.5 * G + rng.standard_normal((len(G), 5)) @ rng.standard_normal((5, G.shape[1]))
    ),
    "condition 1000": conditioned,
    "0 or 1": lambda G, rng: 1.0 * ((G > 0.5) | (G.max(0) == G)),
    "offset 3": lambda G, rng: G + 3,
    "ones, offset 100": lambda G, rng: np.c_[np.ones(len(G)), G[:, 1:] + 100],
    "Gaussian bumps": bumps,
}
SHAPES = [
    *[(1, 1), (3, 3), (6, 2), (8, 20), (20, 20), (40, 10), (30, 100), (100, 30), (100, 100)],
    *[(1000, 20), (300, 150), (100, 300), (200, 400), (60, 1000)],
]
SIGNALS = {
    "Gaussian": lambda rng, k: rng.standard_normal(k),
    "±1": lambda rng, k: rng.choice([-1.0, 1.0], k),
    "positive": lambda rng, k: rng.uniform(0.2, 1, k),
    "three decades": lambda rng, k: rng.choice([-1, 1], k) * 10 ** rng.uniform(-3, 0, k),
    "power law": lambda rng, k: rng.choice([-1, 1], k) * np.arange(1, k + 1) ** -1.2,
    "dense": lambda rng, k: rng.standard_normal(k),
}
FACTORS = {
    "shape": SHAPES,
    "matrix": list(MATRICES),
    "signal": list(SIGNALS),
    "snr": [np.inf, 60, 40, 20, 10, 0],
    "dtype": ["float32", "float64"],
}


class Kind(NamedTuple):
    shape: tuple[int, int]
    matrix: str
    signal: str
    snr: float
    dtype: str

    def names(self) -> list[str]:
        noise = "no noise" if self.snr == np.inf else f"{self.snr:g} dB"
        shape = "{}×{}".format(*self.shape)
        return [shape, f"A: {self.matrix}", f"x: {self.signal}", noise, self.dtype]


def problems(
    count: int, batch: int, seed: int
) -> Iterator[tuple[Kind, np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """Each problem's kind, A, b, x and noise levels."""
    for number in range(count):
        rng = np.random.default_rng([seed, number])
        kind = Kind(*(levels[rng.integers(len(levels))] for levels in FACTORS.values()))
        n, m = kind.shape
        A = MATRICES[kind.matrix](rng.standard_normal((n, m)), rng)
        k = int(np.ceil(rng.uniform(0.03, 0.25) * min(n, m)))
        k = m if kind.signal in ("power law", "dense") else k
        x = np.zeros((batch, m))
        for row in x:
            row[rng.choice(m, k, replace=False)] = SIGNALS[kind.signal](rng, k)
        clean = x @ A.T
        # The mean of b is no measure of the signal where A has an offset.
        size = clean.std(1) if n > 2 else np.abs(clean).mean(1)
        noise = size * 10 ** (-kind.snr / 20)
        b = clean + noise[:, None] * rng.standard_normal(clean.shape)
        yield kind, A.astype(kind.dtype), b.astype(kind.dtype), x, noise


def score(estimate: np.ndarray, x: np.ndarray) -> float:
    """The median SNR in dB."""
    return min(float(np.median(ts.metrics.snr(estimate, x))), EXACT_DB)


def peers(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """The scores of `LassoLarsCV` and of minimum-norm least squares, both in float64."""
    A, b = A.astype(float), b.astype(float)
    squares = score(np.linalg.lstsq(A, b.T, rcond=None)[0].T, x)
    if len(A) < 2:
        return -np.inf, squares
    lasso = LassoLarsCV(fit_intercept=False, cv=min(FOLDS, len(A)))

    def fit(row: np.ndarray) -> np.ndarray:
        try:
            return lasso.fit(A, row).coef_.copy()
        except ValueError:  # Its path can break down on nearly equal columns.
            return np.zeros(A.shape[1])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return score(np.stack([fit(row) for row in b]), x), squares


class Result(NamedTuple):
    kind: Kind
    lasso: float
    squares: float
    blind: float
    told: float
    unconverged: int

    @property
    def lead(self) -> float:
        return self.blind - max(self.lasso, self.squares)

    @property
    def is_exception(self) -> bool:
        return self.lead < -1 or self.told < self.blind - 1


def sweep(count: int, batch: int, seed: int) -> Iterator[Result]:
    for kind, A, b, x, noise in problems(count, batch, seed):
        both = [ts.solve(A, b, noise_std=level) for level in (None, noise)]
        failed = sum(int((~solution.converged).sum()) for solution in both)
        yield Result(kind, *peers(A, b, x), *(score(s.x, x) for s in both), failed)


def summary(results: list[Result]) -> Rows:
    yield "Kind", "Problems", "Mean lead, dB", "Least lead", "Mean gain if told", "Least gain"
    groups = {"All": results}
    for place, levels in enumerate(FACTORS.values()):
        for level in levels:
            if chosen := [r for r in results if r.kind[place] == level]:
                groups[chosen[0].kind.names()[place]] = chosen
    for name, chosen in groups.items():
        leads, gains = [r.lead for r in chosen], [r.told - r.blind for r in chosen]
        figures = (np.mean(leads), min(leads), np.mean(gains), min(gains))
        yield name, len(chosen), *(f"{value:+.1f}" for value in figures)


def exceptions(results: list[Result]) -> Rows:
    yield "Problem", "`LassoLarsCV`", "Least squares", "auto", "auto, told"
    for result in results:
        if result.is_exception:
            yield ", ".join(result.kind.names()), *(f"{value:.1f}" for value in result[1:5])


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--problems", type=int, default=240)
    parser.add_argument("--batch", type=int, default=32, help="signals in each problem")
    args = parser.parse_args(argv)
    results = list(sweep(args.problems, args.batch, args.seed))
    print_table("sweep", summary(results))
    print_table("exceptions", exceptions(results))
    print(f"\n{sum(r.unconverged for r in results)} solves of a signal did not converge")


if __name__ == "__main__":
    main()
