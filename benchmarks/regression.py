"""`SCSARegressor` beside `LassoCV`, both at their defaults: held-out error and the time of a fit.

python -m benchmarks.regression [--genes riboflavin.npz] [--draws 20] [--seed 2000]
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV
from sklearn.model_selection import KFold
from sklearn.preprocessing import scale

from benchmarks.tables import Rows, print_table
from torch_scsa.sklearn import SCSARegressor

# X, y, and a fitted model's held-out squared error as a share of the variance of y.
Trial = tuple[np.ndarray, np.ndarray, Callable[[Any], float]]

ROWS, FEATURES, NON_ZEROS = 100, 1000, 10


def simulate(correlation: float, snr: float, spread: bool, rng: np.random.Generator) -> Trial:
    """Gaussian features with equal non-zeros. The error is the exact mean over new rows."""
    X = rng.standard_normal((ROWS, FEATURES))
    for j in range(1, FEATURES):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    w = np.zeros(FEATURES)
    w[np.arange(NON_ZEROS) * (FEATURES // NON_ZEROS if spread else 1)] = 1
    covariance = toeplitz(correlation ** np.arange(FEATURES))
    signal = w @ covariance @ w
    noise = signal / snr

    def error(model: Any) -> float:
        miss = model.coef_ - w
        return (miss @ covariance @ miss + model.intercept_**2 + noise) / (signal + noise)

    return X, X @ w + np.sqrt(noise) * rng.standard_normal(ROWS), error


def folds(X: np.ndarray, y: np.ndarray, seed: int) -> Iterator[Trial]:
    for train, test in KFold(10, shuffle=True, random_state=seed).split(X):

        def error(model: Any, test: np.ndarray = test) -> float:
            return np.mean((model.predict(X[test]) - y[test]) ** 2) / y.var()

        yield X[train], y[train], error


def compare(trials: Iterable[Trial]) -> list[str]:
    results = []
    for X, y, error in trials:
        for model in SCSARegressor(), LassoCV():
            with warnings.catch_warnings():
                # Only the peer's own warnings of convergence are hidden.
                warnings.filterwarnings("ignore", "Objective did not converge")
                start = time.process_time()
                model.fit(X, y)
                seconds = time.process_time() - start
            results.append((error(model), seconds, np.count_nonzero(model.coef_)))
    pairs = np.reshape(results, (-1, 2, 3))
    ours, theirs = pairs.mean(0)
    slowest = (pairs[:, 0, 1] / pairs[:, 1, 1]).max()
    return [
        f"{ours[0]:.3f}",
        f"{theirs[0]:.3f}",
        f"{ours[0] / theirs[0]:.2f}",
        f"{ours[1] / theirs[1]:.1f} ({slowest:.1f})",
        f"{ours[2]:.0f} / {theirs[2]:.0f}",
    ]


def table(genes: Path | None, draws: int, seed: int) -> Rows:
    yield "Data", "Error", "`LassoCV`'s", "Ratio", "Time ratio (worst fit)", "Non-zeros"
    yield "Diabetes, 442×10", *compare(folds(*load_diabetes(return_X_y=True), seed))
    if genes:
        with np.load(genes) as file:
            X, y = scale(file["X"].astype(float)), file["y"].astype(float)
        yield "Riboflavin, {}×{}".format(*X.shape), *compare(folds(X, y, seed))
    rng = np.random.default_rng(seed)
    for spread, correlation, snr in itertools.product((False, True), (0.35, 0.7), (1, 3, 6)):
        if draws:
            name = f"{'Spread' if spread else 'Adjacent'}, correlation {correlation}, SNR {snr}"
            yield name, *compare(simulate(correlation, snr, spread, rng) for _ in range(draws))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--genes", type=Path, help="an .npz with the arrays X and y")
    parser.add_argument("--draws", type=int, default=20, help="of each simulated setting")
    parser.add_argument("--seed", type=int, default=2000)
    args = parser.parse_args(argv)
    print_table("regression", table(args.genes, args.draws, args.seed))


if __name__ == "__main__":
    main()
