"""The estimators on labels, counts and outliers, beside their peers: held-out error and time.

python -m benchmarks.likelihoods [labels] [counts] [outliers] [--genes riboflavin.npz] [--draws 10]
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn import datasets
from sklearn.base import BaseEstimator, clone
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import scale

from benchmarks.tables import Rows, print_table
from torch_scsa import losses
from torch_scsa.sklearn import SCSAClassifier, SCSARegressor

# X and y to fit, and X and y to test.
Trial = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]

ROWS, TEST_ROWS, FEATURES = 200, 2000, 500
VALUES = np.array([1, -0.8, 0.6, -0.5, 0.4])


def simulate(draw: Callable[..., np.ndarray], correlation: float, seed: int) -> Trial:
    """Gaussian features with five non-zeros, which lie ten apart if neighbours are correlated."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS + TEST_ROWS, FEATURES))
    for j in range(1, FEATURES):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    y = draw(X[:, np.arange(len(VALUES)) * (10 if correlation else 1)] @ VALUES, rng) * 1.0
    return X[:ROWS], y[:ROWS], X[ROWS:], y[ROWS:]


def folds(X: np.ndarray, y: np.ndarray, count: int, seed: int) -> Iterator[Trial]:
    X = scale(X)
    for train, test in StratifiedKFold(count, shuffle=True, random_state=seed).split(X, y):
        yield X[train], y[train], X[test], y[test]


def compare(
    models: Sequence[Any], error: Callable[..., float], trials: Iterable[Trial]
) -> list[str]:
    """The mean errors of two models, how often the first has less, and their mean times."""
    results = []
    for X, y, X_test, y_test in trials:
        for model in map(clone, models):
            with warnings.catch_warnings():
                # Only the peer's own warnings of convergence are hidden.
                warnings.filterwarnings("ignore", "Liblinear failed|`ProxNewton` did not")
                start = time.process_time()
                model.fit(X, y)
                seconds = time.process_time() - start
            results.append((error(model, X_test, y_test), seconds))
    errors, times = np.reshape(results, (-1, 2, 2)).T
    wins = f"{(errors[0] < errors[1]).sum()} of {errors.shape[1]}"
    return [*(f"{e:.3f}" for e in errors.mean(1)), wins, "{:.2f} / {:.2f}".format(*times.mean(1))]


def labels(genes: Path | None, seeds: range) -> Rows:
    def draw(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.random(len(z)) < expit(2.5 * z)

    def row(name: str, trials: Iterable[Trial]) -> Sequence[str]:
        return name, *compare(models, lambda m, X, y: log_loss(y, m.predict_proba(X)), trials)

    settings = {"solver": "liblinear", "scoring": "neg_log_loss", "random_state": 0}
    peer = LogisticRegressionCV(l1_ratios=[1], use_legacy_attributes=False, **settings)
    models = SCSAClassifier(), OneVsRestClassifier(peer)
    yield "Data", "Log-loss", "`LogisticRegressionCV`'s", "Lower in", "Seconds"
    for correlation in 0, 0.8:
        yield row(f"Correlation {correlation}", (simulate(draw, correlation, s) for s in seeds))
    yield row("Breast cancer", folds(*datasets.load_breast_cancer(return_X_y=True), 5, seeds[0]))
    yield row("Wine", folds(*datasets.load_wine(return_X_y=True), 5, seeds[0]))
    # The peer takes minutes on more of the digits.
    X, y, X_test, y_test = next(folds(*datasets.load_digits(return_X_y=True), 4, seeds[0]))
    yield row("Digits, a quarter to fit", [(X_test, y_test, X, y)])
    if genes:
        with np.load(genes) as file:
            X, y = file["X"].astype(float), file["y"] > np.median(file["y"])
        yield row("Riboflavin, above its median", folds(X, y, 10, seeds[0]))


class SkglmPoisson(BaseEstimator):
    """skglm's Poisson regression, whose own class cannot be cloned. MCP has its usual γ of 3."""

    def __init__(self, penalty: str, alpha: float = 1.0) -> None:
        self.penalty, self.alpha = penalty, alpha

    def fit(self, X: np.ndarray, y: np.ndarray) -> "SkglmPoisson":
        from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

        l1 = self.penalty == "ℓ1"
        penalty = penalties.L1(self.alpha) if l1 else penalties.MCPenalty(self.alpha, 3.0)
        self.fit_ = GeneralizedLinearEstimator(datafits.Poisson(), penalty, solvers.ProxNewton())
        self.fit_.fit(X, y)
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return np.exp(X @ self.fit_.coef_ + self.fit_.intercept_)


def counts(genes: Path | None, seeds: range) -> Rows:
    def deviance(model: Any, X: np.ndarray, y: np.ndarray) -> float:
        return mean_poisson_deviance(y, model.predict(X))

    def draw(z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(np.exp(z))

    yield "Data", "Deviance", "skglm's", "Lower in", "Seconds"
    for name in "ℓ1", "MCP":
        # The first fit compiles.
        fit, grid = SkglmPoisson(name).fit(*simulate(draw, 0, 0)[:2]), np.geomspace(2, 0.05, 12)
        peer = GridSearchCV(fit, {"alpha": grid}, scoring=lambda *given: -deviance(*given))
        models = SCSARegressor(loss=losses.Poisson()), peer
        for correlation in 0, 0.8:
            trials = (simulate(draw, correlation, seed) for seed in seeds)
            yield f"Correlation {correlation}, {name}", *compare(models, deviance, trials)


def outliers(genes: Path | None, seeds: range) -> Rows:
    """The squared error on sound test rows, over the variance of the noise."""
    noise, bad = 0.3, np.arange(ROWS) % 20 < 3
    faults = {
        "None": lambda y, rng: y,
        "15% off by 100·N(0, 1)": lambda y, rng: y + bad * rng.normal(0, 100, ROWS),
        "15% too high by 8": lambda y, rng: y + bad * 8,
        "Clipped to ±1": lambda y, rng: y.clip(-1, 1),
    }
    yield "Fault in y", "With the loss", "Without", "Without the fault", "Seconds, with / without"
    for name, fault in faults.items():
        loss = losses.Clipped(-1, 1) if "Clipped" in name else losses.Robust()
        sound, results = ~bad | ("15%" not in name), []
        for seed in seeds:
            X, y, X_test, y_test = simulate(lambda z, rng: rng.normal(z, noise), 0, seed)
            given = fault(y, np.random.default_rng([seed, 1]))
            for own, *data in (loss, X, given), (None, X, given), (None, X[sound], y[sound]):
                start = time.process_time()
                model = SCSARegressor(loss=own).fit(*data)
                seconds = time.process_time() - start
                results.append((np.mean((model.predict(X_test) - y_test) ** 2) / noise**2, seconds))
        errors, times = np.reshape(results, (-1, 3, 2)).mean(0).T
        yield name, *(f"{error:.2f}" for error in errors), f"{times[0]:.2f} / {times[1]:.2f}"


TABLES = {"labels": labels, "counts": counts, "outliers": outliers}


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="table", help="all by default")
    parser.add_argument("--genes", type=Path, help="an .npz with the arrays X and y")
    parser.add_argument("--draws", type=int, default=10, help="of each simulated setting")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    if unknown := set(args.tables) - set(TABLES):
        parser.error(f"unknown table {unknown.pop()}; choose from {', '.join(TABLES)}")
    for name in args.tables or TABLES:
        print_table(name, TABLES[name](args.genes, range(args.seed, args.seed + args.draws)))


if __name__ == "__main__":
    main()
