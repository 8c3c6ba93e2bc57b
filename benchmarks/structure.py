"""Signs, groups and shared supports, beside the tools that their fields use.

python -m benchmarks.structure [--spectra usgs_spectra.npy]
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls
from skglm import GroupLasso
from sklearn.linear_model import MultiTaskLassoCV

import torch_scsa as ts
from benchmarks.tables import Rows, print_table

N, M, NOISE_STD, GROUP = 250, 500, 0.01, 4


class Case(NamedTuple):
    name: str
    A: np.ndarray
    x: np.ndarray
    b: np.ndarray
    known: dict[str, Any]
    peer_name: str
    peer: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def snr(estimate: Any, x: np.ndarray) -> float:
    """The median over the samples, in dB."""
    flat = (np.asarray(v).reshape(len(x), -1) for v in (estimate, x))
    return float(ts.metrics.snr(*flat).median())


def short_share(estimate: Any, x: np.ndarray) -> float:
    """The median share of decay times under 40 ms, which myelin imaging reports."""
    values = np.asarray(estimate)
    return float(np.median(values[:, np.geomspace(10, 2000, 60) < 40].sum(1) / values.sum(1)))


def by_nnls(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.stack([nnls(A, row, maxiter=100 * A.shape[1])[0] for row in b])


def by_multitask(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    model = MultiTaskLassoCV(fit_intercept=False, alphas=30)
    return np.stack([model.fit(A, signals.T).coef_ for signals in b])


def by_group_lasso(A: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """At the α that is best on the truth."""
    paths = []
    for row in b:
        model = GroupLasso(GROUP, tol=1e-7, fit_intercept=False, warm_start=True)
        alphas = np.geomspace(1e-3, 1e-5, 7)
        paths.append([model.set_params(alpha=a).fit(A, row).coef_.copy() for a in alphas])
    return max(np.stack(paths, 1), key=lambda estimate: snr(estimate, x))


def supports(rng: np.random.Generator, batch: int, m: int, s: int) -> np.ndarray:
    return rng.random((batch, m)).argsort(1) < s


def mixtures(
    rng: np.random.Generator, A: np.ndarray, batch: int, decibels: float
) -> tuple[np.ndarray, ...]:
    """A, the shares of four spectra in each mixture, the mixtures, and their noise levels."""
    x = np.zeros((batch, A.shape[1]))
    x[supports(rng, *x.shape, 4)] = rng.dirichlet([3] * 4, batch).flatten()
    clean = x @ A.T
    level = np.sqrt((clean**2).mean(1)) / 10 ** (decibels / 20)
    return A, x, clean + level[:, None] * rng.standard_normal(clean.shape), level


def cases(seed: int, batch: int, spectra: np.ndarray | None) -> Iterator[Case]:
    rng = np.random.default_rng(seed)

    def measured(A: np.ndarray, x: np.ndarray, level: Any) -> tuple[np.ndarray, ...]:
        clean = x @ A.T
        return A, x, clean + level * rng.standard_normal(clean.shape)

    A, positive = rng.standard_normal((N, M)), {"nonneg": True}
    A /= np.linalg.norm(A, axis=0)
    x = np.abs(rng.standard_normal((batch, M))) * supports(rng, batch, M, 170)
    yield Case("170 positive values", *measured(A, x, NOISE_STD), positive, "NNLS", by_nnls)

    x = rng.standard_normal((batch, 4, M)) * supports(rng, batch, M, 200)[:, None]
    name, known = "4 signals on 200 shared entries", {"joint": True}
    yield Case(name, *measured(A, x, NOISE_STD), known, "MultiTaskLassoCV", by_multitask)

    x = rng.standard_normal((batch, M)) * supports(rng, batch, M // GROUP, 40).repeat(GROUP, 1)
    name, known = "40 groups of 4", {"groups": np.arange(M) // GROUP}
    yield Case(name, *measured(A, x, NOISE_STD), known, "skglm GroupLasso", by_group_lasso)

    decays = np.exp(-10 * np.arange(1, 33)[:, None] / np.geomspace(10, 2000, 60))
    x = np.zeros((batch, 60))
    x[:, [8, 24]] = 0.2, 0.8
    yield Case("Short share of two decays", *measured(decays, x, 1e-4), positive, "NNLS", by_nnls)

    for decibels in () if spectra is None else (30, 40, 50):
        problem = mixtures(rng, spectra, batch, decibels)[:3]
        yield Case(f"4 minerals at {decibels} dB", *problem, positive, "NNLS", by_nnls)


def rows(problems: Iterator[Case], peer_batch: int) -> Rows:
    yield "Problem", "With the setting", "Without", "Peer", "Which peer", "ms a sample"
    for name, A, x, b, known, peer_name, peer in problems:
        score = short_share if "share of" in name else snr
        start = time.process_time()
        told = ts.solve(A, b, **known)
        milliseconds = 1e3 * (time.process_time() - start) / len(b)
        part = slice(None if peer is by_nnls else peer_batch)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            plain, theirs = ts.solve(A, b), peer(A, b[part], x[part])
        scores = (score(told.x, x), score(plain.x, x), score(theirs, x[part]))
        yield name, *(f"{value:.3g}" for value in scores), peer_name, f"{milliseconds:.0f}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=Path, help="a .npy file with a spectrum in each column")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--peer-batch", type=int, default=8, help="samples for the slow peers")
    args = parser.parse_args(argv)
    spectra = args.spectra and np.load(args.spectra)
    problems = cases(args.seed, args.batch, spectra)
    print_table("Median SNR in dB, noise unknown", rows(problems, args.peer_batch))


if __name__ == "__main__":
    main()
