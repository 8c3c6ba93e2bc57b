"""Each job beside its quickest peer; the kernels' products, threads, first calls and dispatches.

python -m benchmarks.speed [--spectra usgs_spectra.npy] [--coding convolutional_coding.npz]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import torch_scsa as ts
from benchmarks.operators import coding, one_lasso
from benchmarks.peers import peers
from benchmarks.products import products
from benchmarks.race import NOISE, PILOT, choose, median_snr, take_turns
from benchmarks.structure import by_nnls, mixtures
from benchmarks.tables import Rows, print_table

# n, m, s and the batch.
PROBLEMS = [(250, 500, s, 1024) for s in (10, 50, 105)] + [(1024, 4096, 300, 512)]
FORMS = "Fused", "Fused, noise given", "Default", "Default, noise given"
FIRST_CALL = """
import time, torch_scsa as ts
A, b, _ = ts.problems.make_problem(250, 500, 50, batch=64, noise_std=0.01, matrix={matrix!r})
start = time.perf_counter()
ts.solve(A, b, fused=True)
print(time.perf_counter() - start)
"""


def duel(ours: Callable[..., Any], noise: Any, peer: Callable[[], Any], x: Tensor) -> list[str]:
    """The peer's time, our rate over its in each of the `FORMS`, and the SNRs."""
    forms = {
        f"{f}, {k}": partial(ours, v, f) for f in (True, False) for k, v in enumerate((None, noise))
    }
    times, found = take_turns({"peer": peer, **forms})
    seconds, snr = (
        {k: min(t) for k, t in times.items()},
        {k: median_snr(v, x) for k, v in found.items()},
    )
    rates = [f"{seconds['peer'] / seconds[k]:.2f}×" for k in forms]
    least = min(snr[k] for k in forms)
    return [
        f"{1e6 * seconds['peer'] / len(x):,.0f} µs",
        *rates,
        f"{least:.1f}, {snr['peer']:.1f} dB",
    ]


def duels(seed: int, spectra: Path | None) -> Rows:
    yield "Problem", "Peer", "Its time a signal", *FORMS, "Our least SNR, and the peer's"

    def pair(n: int, m: int, s: int, batch: int, name: str) -> tuple[Any, ...]:
        A, b, x = ts.problems.make_problem(n, m, s, batch=batch + PILOT, noise_std=NOISE, seed=seed)
        _, solver = choose(peers(n, s, NOISE, 1)[name], A.numpy(), b[batch:].numpy(), x[batch:])
        return A, b[:batch], partial(solver, A.numpy(), b[:batch].numpy()), x[:batch]

    def solve(A: Any, b: Any, noise_std: Any, fused: bool, **settings: Any) -> Tensor:
        return ts.solve(A, b, noise_std=noise_std, fused=fused, **settings).x

    for n, m, s, batch in PROBLEMS:
        A, b, peer, x = pair(n, m, s, batch, "SPAMS OMP")
        yield f"{n}×{m}, s={s}", "SPAMS OMP", *duel(partial(solve, A, b), NOISE, peer, x)

    A, b, peer, x = pair(250, 500, 50, 32, "skglm MCP")
    layer = cache(lambda level, fused: ts.SCSA(A, noise_std=level, fused=fused))
    cells = duel(lambda *form: torch.stack([layer(*form)(row) for row in b]), NOISE, peer, x)
    yield "One signal, s=50, prepared `SCSA`", "skglm MCP", *cells

    A, b, peer, x = pair(250, 500, 105, 32, "skglm MCP")
    cells = duel(lambda *form: torch.stack([solve(A, row, *form) for row in b]), NOISE, peer, x)
    yield "One signal, s=105, `solve`", "skglm MCP", *cells

    if spectra:
        A, x, b, level = mixtures(np.random.default_rng(seed), np.load(spectra), 256, 50)
        ours, peer = partial(solve, A, b, nonneg=True), partial(by_nnls, A, b, x)
        yield (
            "Spectra at 50 dB, `nonneg`",
            "SciPy's `nnls`",
            *duel(ours, level, peer, torch.tensor(x)),
        )


def thresholds() -> Rows:
    v, lam = torch.randn(2**18, generator=torch.Generator().manual_seed(0)), 1.645
    compiled = torch.compile(ts.scsa_threshold, fullgraph=True)
    forms = {
        "Soft threshold": lambda: v.sign() * (v.abs() - lam).clamp(min=0),
        "10% survive": lambda: ts.scsa_threshold(v, lam, 2.0),
        "10% survive a threshold that jumps": lambda: ts.scsa_threshold(v, 3.0, 0.5),
        "Nearly all survive": lambda: ts.scsa_threshold(v, 0.01, 2.0),
        "Compiled": lambda: compiled(v, lam, 2.0),
    }
    compiled(v, lam, 2.0)
    times, _ = take_turns(forms)
    yield "Threshold", "ns an entry", "Over the soft threshold's time"
    for name, seconds in times.items():
        yield (
            name,
            f"{1e9 * min(seconds) / len(v):.1f}",
            f"{min(seconds) / min(times['Soft threshold']):.1f}×",
        )


def second_thread(seed: int) -> Rows:
    A, b, _ = ts.problems.make_problem(250, 500, 50, batch=16384, noise_std=NOISE, seed=seed)

    def solve(fused: bool, threads: int) -> None:
        torch.set_num_threads(threads)
        ts.solve(A, b, noise_std=NOISE, fused=fused)
        torch.set_num_threads(1)

    yield "`fused`", "Two threads over one"
    for fused in (True, False):
        times, _ = take_turns({str(k): partial(solve, fused, k) for k in (1, 2)})
        yield fused, f"{min(times['1']) / min(times['2']):.2f}×"


def first_calls() -> Rows:
    yield "Columns", "Empty cache", "Next process"
    for matrix in ("gaussian", "correlated"):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_CALL.format(matrix=matrix)]
            run = partial(
                subprocess.check_output, command, env=os.environ | {"NUMBA_CACHE_DIR": cache}
            )
            yield matrix, *(f"{float(run()):.1f} s" for _ in range(2))


class Counter(TorchDispatchMode):
    """Counts operations, views too, and those that make the host wait for a device."""

    operations = reads = 0

    @property
    def listed(self) -> Callable[[Tensor], Any]:
        """A `tolist` that is counted. On a CPU it dispatches nothing."""

        def tolist(tensor: Tensor, original: Any = Tensor.tolist) -> Any:
            self.reads += 1
            return original(tensor)

        return tolist

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        self.reads += any(
            word in str(func) for word in ("scalar_dense", "nonzero", "equal", "item", "eigh")
        )
        return func(*args, **kwargs or {})


def counted(seed: int, level: float | None) -> tuple[int, int]:
    A, b, _ = ts.problems.make_problem(250, 500, 50, batch=1024, noise_std=NOISE, seed=seed)
    ts.solve(A, b, noise_std=level)
    with Counter() as counter, mock.patch.object(Tensor, "tolist", counter.listed):
        ts.solve(A, b, noise_std=level)
    return counter.operations, counter.reads


def dispatches(seed: int) -> Rows:
    """The slowest sample of a batch decides, so this gives the median and range of nine."""
    yield "Noise", "Operations", "Host reads"
    for name, level in (("Unknown", None), ("Given", NOISE)):
        counts = np.sort([counted(seed + k, level) for k in range(9)], 0).T
        yield name, *(f"{row[4]} ({row[0]} to {row[-1]})" for row in counts)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--spectra", type=Path, help="a .npy file with a spectrum in each column")
    parser.add_argument("--coding", type=Path, help="an .npz with filters D and an image s")
    parser.add_argument("--seed", type=int, default=400)
    parser.add_argument("--only", nargs="+", help="the titles of the tables to make")
    args = parser.parse_args(argv)
    warnings.filterwarnings("ignore", module="sklearn|skglm")
    torch.set_num_threads(1)
    tables = {
        "peers": duels(args.seed, args.spectra),
        "threshold": thresholds(),
        "sparse": one_lasso(),
        "products": products(),
        "coding": coding(args.coding, repeats=3),
        "threads": second_thread(args.seed),
        "first": first_calls(),
        "dispatches": dispatches(args.seed),
    }
    with threadpool_limits(1, "blas"):
        for title in args.only or tables:
            print_table(title, tables[title])


if __name__ == "__main__":
    main()
