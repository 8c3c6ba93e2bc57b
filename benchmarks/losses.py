"""`solve` under each loss and within bounds, beside least squares and what knowing more would give.

python -m benchmarks.losses [--seed 7] [--batch 256] [--index index_2010.npz]
"""

import argparse
import time
import warnings
from collections.abc import Sequence

import numpy as np
import scipy.optimize
import torch

import torch_scsa as ts
from benchmarks import sweep
from benchmarks.tables import Rows, print_table
from torch_scsa import losses

TRADING_DAYS = 252


def chained(rng, n, m, correlation):
    A = sweep.chain(correlation)(rng.standard_normal((n, m)), rng)
    return A / np.linalg.norm(A, axis=0)


def blur(m, width=1.5):
    A = np.exp(-0.5 * ((np.arange(m)[:, None] - np.arange(m)) / width) ** 2)
    return A / A.sum(0).max()


def signals(rng, batch, m, k, values=None):
    x = np.zeros((batch, m))
    for row in x:
        row[rng.choice(m, k, replace=False)] = values(k) if values else rng.standard_normal(k)
    return x


def additive(rng, A, k, batch):
    """Each kind of noise: its name, b, its loss, and the same measurements with Gaussian noise."""
    x = signals(rng, batch, A.shape[1], k)
    z = x @ A.T
    level = z.std() / 35
    sound = z + level * rng.standard_normal(z.shape)
    gross, luck = 300 * level * rng.standard_normal(z.shape), rng.random(z.shape)
    top = np.quantile(abs(z), 0.5)
    return x, sound, {
        "None": (sound, losses.Robust()),
        "15% outliers": (sound + gross * (luck < 0.15), losses.Robust()),
        "30% outliers": (sound + gross * (luck < 0.3), losses.Robust()),
        "20% too high": (sound + abs(gross) * (luck < 0.2), losses.Robust()),
        "Student's t, 1.5 degrees": (z + level * rng.standard_t(1.5, z.shape), losses.Robust()),
        "Half clipped": (sound.clip(-top, top), losses.Clipped(-top, top)),
    }  # fmt: skip


def timed(A, b, x, **settings):
    """The median SNR, and the seconds."""
    A, b, x = (torch.as_tensor(value, dtype=torch.float32) for value in (A, b, x))
    start = time.process_time()
    found = ts.solve(A, b, **settings).x
    return float(ts.metrics.median_snr(found, x)), time.process_time() - start


def faults(rng, batch) -> Rows:
    yield "A", "Fault", "With its loss", "Least squares", "Without the fault", "Times as long"
    for name, correlation, k in (("Gaussian", 0.0, 30), ("Neighbours 0.9", 0.9, 12)):
        A = chained(rng, 250, 500, correlation)
        x, sound, kinds = additive(rng, A, k, batch // (1 + 3 * (correlation > 0)))
        best, seconds = timed(A, sound, x)
        for kind, (b, loss) in kinds.items():
            own, longer = timed(A, b, x, loss=loss)
            plain = timed(A, b[:16], x[:16])[0]
            yield name, kind, *(f"{v:.1f}" for v in (own, plain, best, longer / seconds))


def draws(rng, batch):
    """Counts and labels: the name, A, x, b, the settings, and what least squares is given."""
    A = rng.standard_normal((200, 500))
    x = signals(rng, batch, 500, 5, lambda k: rng.choice([-1, 1], k) * rng.uniform(0.4, 1, k))
    mean, counts = np.exp(x @ A.T), {"loss": losses.Poisson()}
    for name, b in (
        ("Counts, log link", rng.poisson(mean)),
        ("The same, negative binomial", rng.negative_binomial(5, 5 / (5 + mean))),
    ):
        yield name, A, x, b, counts, np.log(b + 0.5)
    b = rng.random(mean.shape) < 1 / (1 + mean**-2.5)
    yield "Labels", A, 2.5 * x, b, {"loss": losses.Logistic()}, 4.0 * b - 2
    photons = {"loss": losses.Poisson("identity", 1), "nonneg": True}
    for name, A, size in (
        ("Photons through random masks", (rng.random((250, 500)) < 0.5) / 25, batch),
        ("Photons behind a blur", blur(200), batch // 8),
    ):
        x = signals(rng, size, A.shape[1], 8, lambda k: rng.uniform(100, 500, k))
        b = rng.poisson(x @ A.T + 1)
        yield name, A, x, b, photons, b - 1.0


def likelihoods(rng, batch) -> Rows:
    yield "b", "With its loss", "Least squares", "Times as long"
    for name, A, x, b, settings, linear in draws(rng, batch):
        plain, seconds = timed(A, linear, x, nonneg="nonneg" in settings)
        own, longer = timed(A, b, x, **settings)
        yield name, *(f"{v:.1f}" for v in (own, plain, longer / seconds))


def reweighted_qp(A, b, count, high):
    """The usual way to a sparse portfolio: reweighted ℓ1, strengthened until `count` are left."""
    gram, target, m = 1e4 * A.T @ A, 1e4 * A.T @ b, A.shape[1]
    summed = {"type": "eq", "fun": lambda w: w.sum() - 1, "jac": np.ones_like}

    def least(held, slope):
        Q, c = gram[np.ix_(held, held)], target[held] - slope / 2
        return scipy.optimize.minimize(
            lambda w: (w @ Q @ w - 2 * c @ w, 2 * (Q @ w - c)),
            np.full(len(held), 1 / len(held)),
            jac=True,
            method="SLSQP",
            bounds=[(0, high)] * len(held),
            constraints=summed,
        ).x

    # Non-negative least squares finds the few stocks that the fit without a penalty holds.
    held = scipy.optimize.nnls(np.r_[A, np.ones((1, m))], np.r_[b, 1], maxiter=100 * m)[
        0
    ].nonzero()[0]
    w, strength = least(held, 0.0), 1e-4
    while len(held) > count:
        held, w = held[w > 1e-7], w[w > 1e-7]
        w, strength = least(held, strength / (w + 1e-3)), 1.2 * strength
    return np.bincount(held, least(held, 0.0), m)


def tracking(path) -> Rows:
    with np.load(path) as file:
        X, r = file["X"].astype(float), file["r"].astype(float)
    yield "Fitted to", "At most", "solve: stocks, error", "Reweighted ℓ1"
    halves = slice(0, len(r) // 2), slice(len(r) // 2, None)
    for name, (known, unseen) in (("The first half", halves), ("The second", halves[::-1])):
        for count in (40, 30):
            A, b, cells = X[known], r[known], []
            ours = ts.solve(A, b, bounds=(0, 0.05), total=1, max_nonzeros=count).x.numpy()
            for w in (ours, reweighted_qp(A, b, count, 0.05)):
                error = np.sqrt(TRADING_DAYS * np.mean((X[unseen] @ w - r[unseen]) ** 2))
                cells.append(f"{(w > 1e-7).sum()}, {error:.2%}")
            yield name, count, *cells


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--batch", type=int, default=256)
    parser.add_argument(
        "--index", help="an .npz with the returns X of stocks, and r of their index"
    )
    args = parser.parse_args(argv)
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(args.seed)
    ts.solve(chained(rng, 60, 120, 0), np.ones(60))
    print_table("Outliers and clipping", faults(rng, args.batch))
    print_table("Counts and labels", likelihoods(rng, args.batch))
    if args.index:
        print_table("Tracking an index", tracking(args.index))


if __name__ == "__main__":
    main()
