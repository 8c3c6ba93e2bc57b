"""The default method on real matrices and real regressions, beside scikit-learn's Lasso.

python -m benchmarks.real_data [--spectra library.npy] [--ecg recording.npy] [--genes data.npz]
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LassoCV

import torch_scsa as ts
from benchmarks.accuracy import WAVELETS, ecg_windows
from benchmarks.sweep import peers, score
from benchmarks.tables import Rows, print_table

Case = tuple[str, np.ndarray, np.ndarray, float]


def cases(spectra: Path | None, ecg: Path | None, rng: np.random.Generator) -> Iterator[Case]:
    """A name, A, x and the SNR of b."""
    if spectra:
        A = np.load(spectra)
        x = np.zeros((64, A.shape[1]))
        for row in x:
            row[rng.choice(len(row), 4, replace=False)] = rng.dirichlet([3] * 4)
        yield from ((f"Four minerals, {db} dB", A, x, db) for db in (50, 40, 30))
    ones = torch.tensor(rng.random((154, 512)).argsort(0) < 12).double()
    A, x = WAVELETS.adjoint(ones).numpy(), ecg_windows(ecg, 32).double().numpy()
    yield "ECG under a 0/1 matrix", A, x, np.inf


def recovery(spectra: Path | None, ecg: Path | None, seed: int) -> Rows:
    yield "Problem", "auto, dB", "auto, told", "`LassoLarsCV`", "Least squares", "auto, ms a signal"
    rng = np.random.default_rng(seed)
    for name, A, x, db in cases(spectra, ecg, rng):
        clean = x @ A.T
        noise = np.sqrt((clean**2).mean(1)) * 10 ** (-db / 20)
        b = clean + noise[:, None] * rng.standard_normal(clean.shape)
        start = time.process_time()
        blind = ts.solve(A, b).x
        seconds = (time.process_time() - start) / len(b)
        scores = (score(blind, x), score(ts.solve(A, b, noise_std=noise).x, x), *peers(A, b, x))
        yield name, *(f"{value:.1f}" for value in scores), f"{1e3 * seconds:.0f}"


def ours(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    X, new = (np.c_[np.ones(len(part)), part] for part in (X, new))
    return new @ ts.solve(X, y, weights=np.arange(X.shape[1]) > 0).x.numpy()


def theirs(X: np.ndarray, y: np.ndarray, new: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return LassoCV().fit(X, y).predict(new)


def held_out(predict: Callable[..., np.ndarray], X: np.ndarray, y: np.ndarray, folds: int) -> float:
    """R² over all rows, each predicted without its fold."""
    fold, predicted = np.arange(len(y)) % folds, np.zeros_like(y)
    for k in range(folds):
        predicted[fold == k] = predict(X[fold != k], y[fold != k], X[fold == k])
    return 1 - np.mean((predicted - y) ** 2) / y.var()


def regression(genes: Path | None) -> Rows:
    yield "Data", "Folds", "auto, R²", "`LassoCV`, R²"
    data = {"Diabetes, raw, 442×10": (*load_diabetes(return_X_y=True, scaled=False), 3)}
    if genes:
        with np.load(genes) as file:
            X = (file["X"] - file["X"].mean(0)) / file["X"].std(0)
            data["Riboflavin, standardised, {}×{}".format(*X.shape)] = X, file["y"], 10
    for name, problem in data.items():
        yield name, problem[-1], *(f"{held_out(fit, *problem):.2f}" for fit in (ours, theirs))


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=Path, help="a .npy library with a spectrum a column")
    parser.add_argument("--ecg", type=Path, help="a 1-D .npy file, for the ECG of PyWavelets")
    parser.add_argument("--genes", type=Path, help="an .npz with the arrays X and y")
    parser.add_argument("--seed", type=int, default=100)
    args = parser.parse_args(argv)
    print_table("recovery", recovery(args.spectra, args.ecg, args.seed))
    print_table("regression", regression(args.genes))


if __name__ == "__main__":
    main()
