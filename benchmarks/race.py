"""Race torch_scsa against other sparse solvers, on the same problems and threads."""

import argparse
import csv
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import torch
from threadpoolctl import threadpool_limits

import torch_scsa as ts
from benchmarks.peers import Peer, Solver, peers
from benchmarks.timing import fastest

NOISE = 0.01
# n, m, s and the batch.
PROBLEMS = [
    (250, 500, 50, 1024),
    (250, 500, 105, 1024),
    (250, 500, 130, 1024),
    (1024, 4096, 300, 512),
]
PILOT = 12
# An entrant takes at most this many turns, and after the second only within this many seconds.
TURNS, BUDGET = 10, 2.5


class Result(NamedTuple):
    problem: str
    threads: int
    solver: str
    ms_per_signal: float
    snr: float
    note: str


def median_snr(x: np.ndarray | torch.Tensor, truth: torch.Tensor) -> float:
    return float(ts.metrics.snr(x, truth[: len(x)]).median())


def choose(peer: Peer, A: np.ndarray, b: np.ndarray, x: torch.Tensor) -> tuple[str, Solver]:
    """The peer's quickest setting among those within 0.3 dB of its best, on other signals."""
    if len(peer.settings) == 1:
        return next(iter(peer.settings.items()))
    next(iter(peer.settings.values()))(A, b[:2])  # Lets Numba compile.
    trials = {k: fastest(partial(solver, A, b), 0) for k, solver in peer.settings.items()}
    scores = {k: median_snr(found, x) for k, (_, found) in trials.items()}
    name = min(
        (k for k in scores if scores[k] > max(scores.values()) - 0.3), key=lambda k: trials[k][0]
    )
    return name, peer.settings[name]


def take_turns(
    entrants: dict[str, Callable[[], Any]],
) -> tuple[dict[str, list[float]], dict[str, Any]]:
    """Each entrant's times and last result. Turns spread a slow spell of the machine over all."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    found = {}
    for turn in range(TURNS):
        for name, work in entrants.items():
            if turn < 2 or min(times[name]) * turn < BUDGET:
                seconds, found[name] = fastest(work, 0)
                times[name].append(seconds)
    return times, found


def finished(work: Callable[[], Any], device: str) -> Any:
    """An accelerator returns before its work is done."""
    result = work()
    if device != "cpu":
        torch.accelerator.synchronize()
    return result


def race(n: int, m: int, s: int, batch: int, threads: int, device: str = "cpu") -> list[Result]:
    A, b, x = ts.problems.make_problem(n, m, s, batch=batch + PILOT, noise_std=NOISE, seed=200)
    pilot, b, x = (b[batch:].numpy(), x[batch:]), b[:batch], x[:batch]
    matrix, rows = A.to(device), b.to(device)
    large, solve = m > 1000, partial(ts.solve, matrix, noise_std=NOISE)
    entrants = {"auto, fused": partial(solve, rows, fused=True), "auto": partial(solve, rows)}
    if not large:
        entrants["fit"] = partial(solve, rows[:128], method="fit")
    notes = {}
    for name, peer in peers(n, s, NOISE, threads).items():
        if name == "SPAMS OMP" or not large:
            notes[name], solver = choose(peer, A.numpy(), *pilot)
            entrants[name] = partial(solver, A.numpy(), b[: peer.signals].numpy())
    times, found = take_turns({k: partial(finished, work, device) for k, work in entrants.items()})
    results = []
    for name in entrants:
        answer = found[name] if name in notes else found[name].x.cpu()
        seconds = min(times[name]) / len(answer)
        if name not in notes:
            steps = float(found[name].n_iter.float().mean())
            notes[name] = f"{steps:.0f} iterations, first call {times[name][0]:.1f} s"
        problem = f"{n}×{m}, s={s}"
        results.append(
            Result(problem, threads, name, 1e3 * seconds, median_snr(answer, x), notes[name])
        )
        print("{} | {} | {} | {:.3g} | {:.1f} | {}".format(*results[-1]), flush=True)
    return results


def plot(results: list[Result], path: Path) -> None:
    """A row for each solver, so that none can hide another."""
    shown = [r for r in results if r.threads == results[0].threads]
    problems, solvers = (list(dict.fromkeys(r[k] for r in shown)) for k in (0, 2))
    figure, axes = plt.subplots(
        1, len(problems), figsize=(2.8 * len(problems), 3.6), sharey=True, layout="constrained"
    )
    times = [r.ms_per_signal for r in shown]
    # The room on the right is for the labels.
    left, right = min(times) / 2, 50 * max(times)
    for axis, problem in zip(axes, problems, strict=True):
        entrants = {r.solver: r for r in shown if r.problem == problem}
        best = max(r.snr for r in entrants.values())
        for row, solver in enumerate(solvers):
            if (r := entrants.get(solver)) is None:
                axis.text(1.2 * left, row, "not run", color="0.5", va="center", fontsize=9)
                continue
            color = "C0" if solver.startswith(("auto", "fit")) else "C1"
            bars = axis.barh(
                row, r.ms_per_signal, color=color, alpha=1 if r.snr > best - 3 else 0.3
            )
            axis.bar_label(bars, [f"{r.snr:.1f} dB"], padding=3, fontsize=9)
        axis.set(xscale="log", title=problem, xlabel="ms per signal", xlim=(left, right))
    axes[0].set(yticks=range(len(solvers)), yticklabels=solvers, ylim=(len(solvers) - 0.4, -0.6))
    figure.suptitle("Time and median SNR. A pale bar is more than 3 dB behind the best")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, nargs="+", default=[1])
    parser.add_argument("--device", default="cpu", help="for torch_scsa; the others use the CPU")
    parser.add_argument("--out", type=Path, default=Path("out"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    warnings.filterwarnings("ignore", module="sklearn|skglm")
    print("problem | threads | solver | ms per signal | median SNR (dB) | note")
    results = []
    for threads in arguments.threads:
        torch.set_num_threads(threads)
        torch.compiler.reset()  # Compiled code is made for one number of threads.
        with threadpool_limits(threads):
            for problem in PROBLEMS:
                results += race(*problem, threads, arguments.device)
    with (arguments.out / "race.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([Result._fields, *results])
    plot(results, arguments.out / "race.png")


if __name__ == "__main__":
    main()
