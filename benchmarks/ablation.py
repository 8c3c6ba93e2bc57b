"""What `auto` loses without each proposal, and with each constant set lower or higher.

python -m benchmarks.ablation [--seed 500] [--only NAME ...]

A cell gives the change in mean SNR with its standard error, and the factor on the iterations.
"""

import argparse
import importlib
import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

import torch_scsa as ts
from benchmarks import sweep
from benchmarks.losses import additive, blur, chained, draws
from benchmarks.operators import photograph
from benchmarks.tables import Rows, print_table
from torch_scsa import operators as ops
from torch_scsa.methods.auto._proposals import PROPOSALS
from torch_scsa.steps import _approximate, _prior

BATCH = 96


class Case(NamedTuple):
    A: Any
    b: Any
    x: Any
    settings: dict[str, Any]


def gaussian(rng, n, m, kind="Gaussian"):
    A = sweep.MATRICES[kind](rng.standard_normal((n, m)), rng)
    return A / np.linalg.norm(A, axis=0)


def measured(rng, A, k, snr, values="Gaussian", batch=BATCH, told=False, **settings):
    x = np.zeros((batch, A.shape[1]))
    for row in x:
        row[rng.choice(len(row), k, replace=False)] = sweep.SIGNALS[values](rng, k)
    clean = (A @ x.T).T
    noise = clean.std(1) * 10 ** (-snr / 20)
    b = clean + noise[:, None] * rng.standard_normal(clean.shape)
    return Case(A, b, x, settings | {"noise_std": noise if told else None})


def incoherent(rng):
    A = gaussian(rng, 100, 200)
    for k, snr in ((5, 30), (20, 12), (30, 22), (42, 40), (48, math.inf)):
        yield measured(rng, A, k, snr, told=k % 4 == 2)
    yield measured(rng, A, 200, 60, "power law")
    yield measured(rng, A, 55, 40, "positive", nonneg=True)
    yield measured(rng, gaussian(rng, 100, 200, "condition 1000"), 12, 50)
    yield measured(rng, gaussian(rng, 100, 200, "0 or 1"), 25, 30, batch=48)
    yield measured(rng, gaussian(rng, 60, 1000), 6, 15, batch=48, told=True)
    yield measured(
        rng, ops.DCT(200)(torch.eye(200).double()).numpy()[rng.permutation(200)[:100]], 15, 30
    )


def random(rng):
    """Large enough for the first try, and with small entries that it could take for noise."""
    A = gaussian(rng, 250, 500)
    for k, snr in ((10, 25), (10, 5), (50, 15), (100, 35)):
        yield measured(rng, A, k, snr, batch=48)
    yield measured(rng, A, 60, 45, "three decades", 48)
    yield measured(rng, np.linalg.qr(A.T)[0].T, 70, 40, "±1", 48)
    _, b, x, settings = measured(rng, A, 80, math.inf, "±1", 48)
    large = measured(rng, A, 5, math.inf, "±1", 48)
    yield Case(A, large.b + b / 50, large.x + x / 50, settings)


def fixed(rng):
    for A, b, x, settings in incoherent(rng):
        yield Case(A, b, x, settings | {"iters": 32})
    yield measured(rng, gaussian(rng, 100, 200), 35, 40, lam=0.03, iters=16)


def coherent(rng):
    kinds = ("neighbours 0.7", "neighbours 0.98", "offset 3", "low rank", "common factor")
    for kind, k, snr in zip(kinds, (16, 6, 60, 12, 8), (20, 30, 20, 40, 10), strict=True):
        yield measured(rng, gaussian(rng, 60, 120, kind), k, snr, batch=48, told=k == 12)
    yield measured(rng, gaussian(rng, 90, 180, "neighbours 0.98"), 20, 60, "three decades", 48)
    yield measured(rng, gaussian(rng, 60, 180, "condition 1000"), 14, math.inf, "three decades", 24)
    A, b, *rest = measured(rng, gaussian(rng, 160, 320, "ones, offset 100"), 28, 60, "±1", 12)
    yield Case(A.astype("float32"), b.astype("float32"), *rest)
    yield measured(rng, gaussian(rng, 120, 60, "offset 3"), 45, 30, batch=48)
    yield measured(rng, gaussian(rng, 40, 100, "Gaussian bumps"), 4, 30, "positive", nonneg=True)


def small(rng):
    for n, m, k, snr in ((8, 20, 2, 20), (20, 20, 20, 60), (30, 100, 6, 15), (40, 10, 10, 20)):
        yield measured(rng, gaussian(rng, n, m), k, snr)
    yield measured(rng, gaussian(rng, 40, 60), 22, 30, batch=48, told=True)
    yield measured(rng, gaussian(rng, 100, 30, "ones, offset 100"), 30, 10)
    yield measured(rng, gaussian(rng, 10, 20), 20, math.inf, "power law", told=True)
    yield measured(rng, gaussian(rng, 30, 100, "Gaussian bumps"), 6, math.inf, "positive", 48)


def crowded(rng):
    yield measured(rng, gaussian(rng, 100, 200), 38, 35, "±1")
    yield measured(rng, gaussian(rng, 100, 200), 38, 35, "±1", 48, told=True)
    for n, k in ((15, 8), (50, 55)):
        A = scipy.linalg.block_diag(*(gaussian(rng, n, 2 * n) for _ in range(4)))
        yield measured(rng, A, k, 40, "±1", 96 if n == 15 else 24, told=True)


def unfactored(rng):
    tight = {"options": ts.Options(memory_limit=1), "batch": 4}
    A = scipy.sparse.random(400, 4000, 0.025, "csr", rng=rng, data_rvs=rng.standard_normal)
    yield measured(rng, A, 25, 40, **tight)
    yield measured(rng, np.eye(300) + 0.2 * np.eye(300, k=1), 100, 40, "±1", **tight)
    yield measured(rng, gaussian(rng, 100, 200), 200, 40, "power law", **tight)
    yield measured(rng, gaussian(rng, 60, 60) / 8 + np.eye(60), 60, 60, told=True, **tight)


def scanned(rng):
    def case(A, x, noise_std):
        noise = noise_std * torch.tensor(rng.standard_normal((len(x), *A.out_shape))).float()
        return Case(A, A(x) + noise, x + 0j, {"options": ts.Options(memory_limit=2**24)})

    def spikes(count, chance):
        shape = (count, 64, 64)
        return torch.tensor(rng.standard_normal(shape) * (rng.random(shape) < chance)).float()

    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
    W, image = ops.Wavelet((64, 64), "db2"), photograph(64)
    A = ops.Fourier(torch.tensor(rng.random((64, 64)) < (0.12 / (frequency + 0.03)) ** 1.5)) @ W
    x = W.adjoint(torch.stack([image, image.T]))
    yield case(A, x, 0.003)
    yield case(A, x * (x.abs() > 0.5), 0.003)
    A = ops.Fourier(torch.tensor((frequency < 0.12) | (rng.random((64, 64)) < 0.21)))
    yield case(A, spikes(16, 0.015), 0.01)


def lasso(rng):
    kernels = torch.tensor(rng.standard_normal((3, 9, 9))).cumsum(-1).cumsum(-2).float()
    A = ops.Convolution(kernels, (48, 48), mode="circular")
    x = torch.tensor(rng.standard_normal((2, 3, 48, 48)) * (rng.random((2, 3, 48, 48)) < 0.01))
    yield Case(A, A(x.float()), x.float(), {"lam": 1.0, "sigma_min": math.inf})


def spoilt(rng):
    """Outliers and clipping, under a random A, close columns and a blur."""
    for A, k in ((gaussian(rng, 100, 200), 14), (chained(rng, 60, 120, 0.9), 4), (blur(100), 3)):
        x, _, kinds = additive(rng, A, k, 16)
        for kind in ("None", "15% outliers", "Half clipped")[: 3 - (k == 3)]:
            yield Case(A, kinds[kind][0], x, {"loss": kinds[kind][1]})


def drawn(rng):
    for _, A, x, b, settings, _ in draws(rng, 32):
        yield Case(A, b, x, settings)


def fixed_under_loss(rng):
    for A, b, x, settings in (*list(spoilt(rng))[:3], *list(drawn(rng))[:4]):
        yield Case(A, b, x, settings | {"iters": 32})


Family = Callable[[np.random.Generator], Iterator[Case]]
FAMILIES = (random, incoherent, coherent, small, crowded, unfactored, scanned)
# For each constant: the problems on which it acts, and the values to try.
TUNED: dict[str, tuple[Family, Any, Any]] = {
    "steps._approximate.RATIO": (random, 0.5, 0.97),
    "steps._approximate.STEEPEST": (random, 1.0, math.inf),
    "steps._approximate_rules.COST": (random, 2.0, 9.0),
    "steps._approximate_rules.FEWEST": (random, 0.001, 1.0),
    "steps._approximate_rules.FIRST_CROWD": (random, 0.002, 0.1),
    "steps._approximate_rules.LONGEST_MEMORY": (random, 0.4, 0.999),
    "steps._approximate_rules.DAMPING": (random, 0.0, 0.6),
    "steps._approximate_rules.PACE": (random, 0.8, 0.999),
    "steps._approximate_rules.SETTLING": (random, 0.9, 0.999),
    "steps._approximate_rules.LAG": (random, 1.05, 3.0),
    "steps._approximate_rules.STALLED": (random, 0.5, 2.0),
    "steps._approximate_rules.CROWDING": (random, 0.0, 80.0),
    "steps._approximate_rules.APART": (random, 0.0, 4.5),
    "steps._approximate_rules.MOST_MISSED": (random, 0.3, 0.95),
    "methods.auto._matrix._SPREAD": (random, 0.0, math.inf),
    "methods.auto._check._BY_CHANCE": (crowded, 0.0, 0.1),
    "steps._message_passing.DAMPING": (incoherent, 0.0, 0.2),
    "steps._message_passing._EARLY_DAMPING": (scanned, 0.05, 0.6),
    "steps._message_passing.EARLY": (scanned, 1, 16),
    "steps._prior.WARM_STEPS": (incoherent, 1, 16),
    "steps._message_passing.PROGRESS": (incoherent, 0.8, 0.995),
    "steps._message_passing._PATIENCE": (incoherent, 6, 144),
    "steps._message_passing._NEAR_FLOOR": (incoherent, 0.1, 1.0),
    "steps._message_passing.V_ERROR": (incoherent, 0.1, math.inf),
    "steps._message_passing.STEEPEST": (incoherent, 0.6, 0.9999),
    "steps._prior.BONUS": (incoherent, 0.0, 2.0),
    "steps._prior.ONSET": (incoherent, 1, 40),
    "steps._prior.SEED": (incoherent, 0.0, 0.02),
    "steps._prior.RESTING_STEPS": (incoherent, 1, 64),
    "steps._slab._NARROWEST": (fixed, 0.1, 16.0),
    "methods.auto._fixed._PASSING": (fixed, 0.3, 0.95),
    "methods.auto._fixed._STARTING": (fixed, 0.1, 0.9),
    "methods.auto._fixed._RATIO": (fixed, 0.5, 0.999),
    "methods.auto._fixed._ONSET": (fixed, 0.6, 1.1),
    "steps._splitting.DAMPING": (coherent, 0.0, 0.5),
    "steps._criterion.PATIENCE": (coherent, 1, 20),
    "steps._criterion._RANGE": (coherent, 100.0, math.inf),
    "steps._projection.LARGEST": (coherent, 16, 512),
    "methods.auto._proposals.BUILT": (coherent, 4, 128),
    "methods.auto._check._UNCERTAIN": (coherent, 0.0, 1.0),
    "methods.auto._fit._ASSUMED_NOISE": (crowded, 0.001, 0.1),
    "methods.auto._fit._STEPS": (crowded, 100, 5000),
    "steps._admm._DAMPING": (lasso, 0.0, 0.4),
    "steps._admm._RETUNE": (lasso, 1, 8),
    "steps._admm._CHANGE": (lasso, 1.0, math.inf),
    "methods.auto._matrix._COHERENT": (coherent, 0.4, 1.0),
    "methods.auto._matrix.ENOUGH": (small, 1, 200),
    "methods.auto._natural._AIMED": (scanned, 0.0, math.inf),
    "methods.auto._natural._CLEAR": (scanned, 1.0, 16.0),
    "methods.auto._natural._CROWDED": (scanned, 0.0, 4.0),
    "methods.auto._path._GROWTH": (coherent, 0.0, math.inf),
    "methods.auto._path._PURSUIT": (small, 1e-6, 0.1),
    "methods.auto._rounds._RETRIES": (coherent, 1, 15),
    "methods.auto._rounds._DESCENT": (unfactored, 20, 2000),
    "methods.auto._rounds._LONGEST": (coherent, 0.05, 1.0),
    "methods.auto._rules.ROUGH": (coherent, 0.04, 0.6),
    "methods.auto._rules.FULL": (incoherent, 0.6, 0.99),
    "methods.auto._rules.FALL": (incoherent, 1.5, math.inf),
    "methods.auto._rules._CAUTION": (small, 0.0, 16.0),
    "methods.auto._rules._DISAGREEMENT": (incoherent, 0.7, math.inf),
    "methods.auto._rules._BREAKTHROUGH": (incoherent, 0.0, 0.95),
    "methods.auto._rules._SLACK": (crowded, 0.1, 1000.0),
    "methods.auto._score.STEEPEST": (incoherent, 1.0, math.inf),
    "methods.auto._stationary.ROUND": (coherent, 8, 120),
    "methods.auto._stationary._NEWTON_STEPS": (coherent, 1, 12),
    "objective._loss._SOUND": (spoilt, 2.0, 6.0),
    "objective._loss.LEAST_WEIGHT": (drawn, 0.002, 0.1),
    "steps._propagation._PATIENCE": (spoilt, 1, 24),
    "steps._propagation._DAMPING": (drawn, 0.0, 0.8),
    "steps._propagation._FLATTEST": (spoilt, 0.01, 1.0),
    "methods.auto._fixed._DESCENDING": (fixed_under_loss, 0.05, 0.6),
    "methods.auto._newton._STEPS": (spoilt, 1, 20),
    "methods.auto._newton._LIGHTEST": (spoilt, 0.02, 0.4),
    "methods.auto._newton._CHANGED": (drawn, 0.02, 1.0),
    "methods.auto._newton._FALLEN": (spoilt, 0.1, 0.9),
    "methods.auto._newton._UNEVEN": (drawn, 1, math.inf),
    "methods.auto._on_loss._FALL": (spoilt, 1.5, 64),
    "methods.auto._on_loss._REACHED": (spoilt, 0.4, 0.97),
}


@contextmanager
def replaced(name: str, value: Any) -> Iterator[None]:
    """Give a name another value, in its own module and in those that have imported it."""
    module, _, attribute = f"torch_scsa.{name}".rpartition(".")
    old = getattr(importlib.import_module(module), attribute)
    with ExitStack() as stack:
        for path, user in list(sys.modules.items()):
            if path.startswith("torch_scsa.") and vars(user).get(attribute) is old:
                stack.enter_context(mock.patch.object(user, attribute, value))
        for table in (_prior._mixture, _approximate._table):
            table.cache_clear()
            stack.callback(table.cache_clear)
        yield


def quality(family: Family, seed: int) -> tuple[list[torch.Tensor], float]:
    """The SNR of each signal, kept within −10 to 100 dB, and the iterations of them all."""
    snr, iterations = [], 0.0
    for A, b, x, settings in family(np.random.default_rng(seed)):
        solution = ts.solve(A, b, **settings)
        each = ts.metrics.snr(solution.x.flatten(1), torch.as_tensor(x).flatten(1))
        snr.append(each.nan_to_num(-10).clamp(-10, 100))
        iterations += float(solution.n_iter.float().mean())
    return snr, iterations


baseline = cache(quality)


def change(family: Family, seed: int, name: str, value: Any) -> str:
    snr, iterations = baseline(family, seed)
    with replaced(name, value):
        other_snr, other_iterations = quality(family, seed)
    gains = [other - first for other, first in zip(other_snr, snr, strict=True)]
    mean = np.mean([gain.mean() for gain in gains])
    error = np.linalg.norm([gain.std() / len(gain) ** 0.5 for gain in gains]) / len(gains)
    return f"{mean:+.2f}±{error:.2f} dB, {other_iterations / iterations:.2f}×"


def proposals(seed: int, wanted: Callable[[str], bool]) -> Rows:
    yield "Without", *(family.__name__ for family in FAMILIES)
    if wanted("first try"):
        name = "methods.auto._unfactored.suits_unfactored"
        yield "first try", *(change(family, seed, name, lambda *_: False) for family in FAMILIES)
    for row in PROPOSALS:
        if wanted(row.name):
            never = row._replace(applies=lambda _, contest: torch.zeros_like(contest.done))
            table = tuple(never if other is row else other for other in PROPOSALS)
            # The shortcut for random matrices is the first row, and does not look at the table.
            with replaced("methods.auto._auto.is_usual", lambda *_: False):
                name = "methods.auto._proposals.PROPOSALS"
                yield row.name, *(change(family, seed, name, table) for family in FAMILIES)


def constants(seed: int, wanted: Callable[[str], bool]) -> Rows:
    yield "Constant", "Problems", "Lower", "", "Higher", ""
    for name, (family, *values) in TUNED.items():
        if wanted(name):
            cells = ((f"{value:g}", change(family, seed, name, value)) for value in values)
            yield name, family.__name__, *(cell for pair in cells for cell in pair)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=500)
    parser.add_argument("--only", nargs="+", default=[""], help="parts of the names to try")
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore")
    for table in (proposals, constants):
        print_table(table.__name__, table(args.seed, lambda n: any(p in n for p in args.only)))


if __name__ == "__main__":
    main()
