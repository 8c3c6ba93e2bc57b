"""The estimators' error bars beside `ARDRegression`'s, and their inclusion probabilities.

python -m benchmarks.predictive [--genes riboflavin.npz] [--draws 8] [--seed 7]
"""

import argparse
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy.special import expit
from scipy.stats import norm
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ARDRegression
from sklearn.model_selection import KFold
from sklearn.preprocessing import scale

from benchmarks.losses import chained, signals
from benchmarks.posterior import gaps
from benchmarks.tables import Rows, print_table
from torch_scsa import losses
from torch_scsa.sklearn import SCSAClassifier, SCSARegressor


def folds(X, y, seed):
    X, y = scale(X.astype(float)), scale(y.astype(float))
    for train, test in KFold(10, shuffle=True, random_state=seed).split(X):
        yield X[train], y[train], X[test], y[test]


def features(rng, n, p, correlation):
    """X of variance 1, and five coefficients."""
    return chained(rng, n, p, correlation) * n**0.5, signals(rng, 1, p, 5)[0]


def simulated(rng, n, p, correlation):
    X, w = features(rng, n + 500, p, correlation)
    y = scale(X @ w + np.std(X @ w) / 2 * rng.standard_normal(len(X)))
    return X[:n], y[:n], X[n:], y[n:]


def compare(trials):
    """For both: the held-out squared error, coverage at 95%, −log density, and the time."""
    trials, cells = list(trials), []
    for make in SCSARegressor, ARDRegression:
        start = time.process_time()
        found = [make().fit(X, y).predict(new, return_std=True) for X, y, new, _ in trials]
        seconds = (time.process_time() - start) / len(trials)
        mean, std = np.concatenate(found, 1)
        miss = np.concatenate([y for *_, y in trials]) - mean
        covered, surprise = np.mean(abs(miss) < 1.96 * std), -norm.logpdf(miss, 0, std).mean()
        cells.append(
            (f"{np.mean(miss**2):.3f}", f"{covered:.0%}", f"{surprise:.3g}", f"{seconds:.2g}")
        )
    return map(" / ".join, zip(*cells, strict=True))


def error_bars(genes, draws, seed) -> Rows:
    yield "Data", "Error", "Covered", "−log density", "Seconds"
    yield "Diabetes, 442×10", *compare(folds(*load_diabetes(return_X_y=True), seed))
    if genes:
        with np.load(genes) as file:
            yield "Riboflavin, 71×4088", *compare(folds(file["X"], file["y"], seed))
    rng = np.random.default_rng(seed)
    for n, p, correlation in (100, 50, 0.9), (100, 300, 0.5), (2000, 100, 0.5):
        trials = (simulated(rng, n, p, correlation) for _ in range(draws))
        yield f"{n}×{p}, neighbours {correlation}", *compare(trials)


def inclusion(draws, seed) -> Rows:
    rng, counts = np.random.default_rng(seed), SCSARegressor(loss=losses.Poisson())

    def labels(gain, intercept):
        return lambda z: rng.random(z.shape) < expit(gain * z + intercept)

    yield "Target", "Largest gap", "Likely features", "Of those, true", "Expected"
    for name, model, n, p, draw in (
        ("Gaussian", SCSARegressor(), 100, 200, rng.normal),
        ("Counts", counts, 200, 60, lambda z: rng.poisson(np.exp(z / 3))),
        ("Labels", SCSAClassifier(), 300, 60, labels(1, 0)),
        ("Clear labels", SCSAClassifier(), 300, 60, labels(4, 0)),
        ("Rare labels", SCSAClassifier(), 2000, 30, labels(0.5, -5)),
    ):
        problems = [features(rng, n, p, 0.5) for _ in range(4 * draws)]
        found = np.ravel([model.fit(X, draw(X @ w)).inclusion_ for X, w in problems])
        truth, likely = np.ravel([w != 0 for _, w in problems]), found > 0.5
        gap = max(gaps(torch.tensor(found), torch.tensor(truth)), key=abs)
        shares = (f"{values[likely].mean():.0%}" for values in (truth, found))
        yield name, f"{gap:+.2f}", str(likely.sum()), *shares


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--genes", type=Path, help="an .npz with the arrays X and y")
    parser.add_argument("--draws", type=int, default=8, help="of each simulated setting")
    parser.add_argument("--seed", type=int, default=7)
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore")
    print_table("Ours / ARDRegression", error_bars(options.genes, options.draws, options.seed))
    print_table("Inclusion", inclusion(options.draws, options.seed))


if __name__ == "__main__":
    main()
