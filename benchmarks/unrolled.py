"""Train SCSANet, LISTA and ALISTA for the same time, and the unrolled SCSAFIT for 300 steps.

    OMP_NUM_THREADS=1 python -m benchmarks.unrolled [ALISTA_DATA]

ALISTA_DATA is the `data` folder of github.com/VITA-Group/ALISTA. Without it, the matrix and the
test signals are drawn from the same distributions. Times are CPU seconds on one thread.
"""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.io import loadmat
from torch import Tensor, nn

import torch_scsa as ts
from benchmarks.lista import ALISTA, LISTA
from torch_scsa.problems import make_matrix, make_signals, measure

LAYERS, BATCH, DENSITY = 16, 64, 0.1
NOISE = {"40 dB": 40.0, "30 dB": 30.0, "20 dB": 20.0, "no noise": None}
TRAIN_SEED, TEST_SEED, VALIDATION_SEED = 1, 2, 4
ROUNDS = 6
STYLES = {
    "SCSANet": {"color": "tab:blue", "marker": "o"},
    "SCSANet, untrained": {"color": "tab:blue", "linestyle": ":"},
    "ALISTA": {"color": "tab:orange", "marker": "s"},
    "LISTA": {"color": "tab:green", "marker": "x", "linestyle": "--"},
}

Net = ts.SCSANet | ts.SCSAFIT | ALISTA
Batches = Iterator[tuple[Tensor, Tensor]]


class Task(NamedTuple):
    """A matrix, test signals and a noise level."""

    A: Tensor
    x: Tensor
    snr_db: float | None

    def batches(self, size: int = BATCH, seed: int = TRAIN_SEED) -> Batches:
        """Fresh pairs (b, x), the same sequence for every model."""
        generator = torch.Generator().manual_seed(seed)
        while True:
            x = make_signals(size, self.A.shape[1], DENSITY, seed=generator)
            yield measure(self.A, x, snr_db=self.snr_db, seed=generator), x

    @torch.no_grad()
    def curve(self, net: Net) -> list[float]:
        """The test NMSE after each layer."""
        b = measure(self.A, self.x, snr_db=self.snr_db, seed=TEST_SEED)
        return [float(ts.metrics.nmse(x, self.x)) for x in net.iterates(b)]

    def score(self, net: Net) -> str:
        """The final test NMSE, as a table's cell."""
        return f"{self.curve(net)[-1]:.2f}"


def load(folder: Path | None) -> tuple[Tensor, Tensor]:
    """The matrix `(250, 500)` and the test signals `(1000, 500)`."""
    if folder is None:
        return make_matrix(250, 500), make_signals(1000, 500, DENSITY, seed=TEST_SEED)
    matrix, signals = folder / "D.mat", folder / "xtest_n500_p10.npy"
    for path in (matrix, signals):
        if not path.is_file():
            raise SystemExit(f"{path} is missing; give the data folder of the ALISTA repository")
    return torch.tensor(loadmat(matrix)["D"]).float(), torch.tensor(np.load(signals).T)


def train_until(end: float, net: Net, task: Task) -> int:
    """Train until the CPU clock shows `end`, and keep the best state seen. Returns the steps."""
    # Under noise, a higher rate and a loss on every layer suit SCSANet and not the others.
    rate, early = (0.03, 0.5) if isinstance(net, ts.SCSANet) else (0.01, 0.0)
    # At the rate of the scalars, gradient noise would swamp LISTA's matrices.
    rates = {1: rate, 2: 1e-5}
    groups = [{"params": [p for p in net.parameters() if p.ndim == k]} for k in rates]
    optimizer = torch.optim.Adam(groups, betas=(0.9, 0.99), fused=True)
    batches, (held_b, held_x) = task.batches(), next(task.batches(len(task.x), VALIDATION_SEED))
    start, steps, states = time.process_time(), 0, []
    for pause in np.linspace(start, end, ROUNDS + 1)[1:]:
        while (now := time.process_time()) < pause:
            for group, first in zip(optimizer.param_groups, rates.values(), strict=True):
                group["lr"] = first * (end - now) / (end - start)
            b, x = next(batches)
            *others, last = (
                ts.metrics.nmse(y, x) for y in (net.iterates(b) if early else [net(b)])
            )
            optimizer.zero_grad()
            (last + early * sum(others) / (LAYERS - 1)).backward()
            nn.utils.clip_grad_norm_(groups[0]["params"], 1.0)
            optimizer.step()
            steps += 1
        with torch.no_grad():
            states.append((float(ts.metrics.nmse(net(held_b), held_x)), deepcopy(net.state_dict())))
    net.load_state_dict(min(states, key=lambda state: state[0])[1])
    return steps


@torch.no_grad()
def best_start(kind: type[ALISTA], task: Task) -> ALISTA:
    """The competitor whose initial thresholds do best on one training batch."""
    b, x = next(task.batches())
    nets = (kind(task.A, LAYERS, theta) for theta in (0.2, 0.1, 0.05, 0.02, 0.01))
    return min(nets, key=lambda net: float(ts.metrics.nmse(net(b), x)))


def contest(task: Task, seconds: float) -> dict[str, tuple[Net, int]]:
    """Each model after `seconds` of building and training, with the steps it took."""
    builders: dict[str, Callable[[], Net]] = {
        "SCSANet": lambda: ts.SCSANet(task.A, layers=LAYERS),
        "ALISTA": lambda: best_start(ALISTA, task),
        "LISTA": lambda: best_start(LISTA, task),
    }
    results = {"SCSANet, untrained": (builders["SCSANet"](), 0)}
    for name, build in builders.items():
        end = time.process_time() + seconds
        net = build()
        results[name] = net, train_until(end, net, task)
    return results


def row(*cells: Any) -> None:
    """Print one row of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*cells: str) -> None:
    """Start a Markdown table."""
    print()
    row(*cells)
    row(*["---"] * len(cells))


def plain_loops(task: Task, share: float) -> None:
    """Adam at a constant rate, with no clipping."""
    header("Model", "Steps", "Seconds", "Before", "After")
    fit = ts.SCSAFIT(task.A, stages=4, iters=4, learn=("lam", "step"))
    for net, steps in ((fit, 300), (ts.SCSANet(task.A, layers=LAYERS), 400)):
        optimizer = torch.optim.Adam(net.parameters(), lr=0.02)
        before, start, taken = task.score(net), time.process_time(), round(steps * share)
        for b, x in islice(task.batches(), taken):
            optimizer.zero_grad()
            ts.metrics.nmse(net(b), x).backward()
            optimizer.step()
        seconds = round(time.process_time() - start)
        row(type(net).__name__, taken, seconds, before, task.score(net))


def moved(net: Net, A: Tensor) -> Net:
    """The learned scalars of `net` around another matrix."""
    other = ts.SCSANet(A, layers=LAYERS) if isinstance(net, ts.SCSANet) else ALISTA(A, LAYERS, 1)
    other.load_state_dict(dict(net.named_parameters()), strict=False)
    return other


def transfer(task: Task, nets: dict[str, Net]) -> None:
    """Test the nets on what they were not trained for."""

    def signals(m: int, density: float) -> Tensor:
        return make_signals(len(task.x), m, density, seed=TEST_SEED)

    changes = {
        "Another Gaussian matrix": task._replace(A=make_matrix(250, 500, seed=3)),
        "Gaussian, 400×1000": Task(make_matrix(400, 1000), signals(1000, DENSITY), task.snr_db),
        "Condition number 100": task._replace(A=make_matrix(250, 500, "conditioned")),
        "5% non-zeros": task._replace(x=signals(500, 0.05)),
        "15% non-zeros": task._replace(x=signals(500, 0.15)),
        "SNR 20 dB": task._replace(snr_db=20.0),
        "SNR 60 dB": task._replace(snr_db=60.0),
    }
    header("Change", *nets)
    for label, changed in changes.items():
        if changed.A is task.A:
            row(label, *map(changed.score, nets.values()))
        else:
            # LISTA's matrices belong to the A that it was trained on.
            cells = (
                "" if isinstance(net, LISTA) else changed.score(moved(net, changed.A))
                for net in nets.values()
            )
            row(label, *cells)


def plot(curves: dict[str, dict[str, list[float]]], path: Path) -> None:
    """The best NMSE up to each layer, one panel for each noise level.

    LISTA and ALISTA train on their last layer alone, so an inner one may be far off at no cost.
    """
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    for ax, (noise, panel) in zip(figure.subplots(2, 2).flat, curves.items(), strict=True):
        for name, curve in panel.items():
            best = np.minimum.accumulate(curve)
            ax.plot(range(1, LAYERS + 1), best, label=name, markersize=4, **STYLES[name])
        ax.set(title=noise, xlabel="Layers", ylabel="Best NMSE so far (dB)")
        ax.grid(alpha=0.25)
    figure.legend(handles=figure.axes[0].lines, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", nargs="?", type=Path, metavar="ALISTA_DATA")
    parser.add_argument("--seconds", type=float, default=30, help="for each model and noise level")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the figure")
    parser.add_argument("--quick", action="store_true", help="only check that the script runs")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    A, x = load(args.data)
    args.out.mkdir(parents=True, exist_ok=True)
    tasks = {label: Task(A, x[:16] if args.quick else x, snr) for label, snr in NOISE.items()}

    curves, nets = {}, {}
    # The first optimiser imports much of torch, which no timed model should pay for.
    plain_loops(tasks["40 dB"], 0.01 if args.quick else 1)
    header("SNR", "Model", "Steps", "NMSE")
    for label, task in tasks.items():
        results = contest(task, 0.2 if args.quick else args.seconds)
        nets[label] = {name: net for name, (net, _) in results.items()}
        curves[label] = {name: task.curve(net) for name, net in nets[label].items()}
        for name, (_, steps) in results.items():
            row(label, name, steps, f"{curves[label][name][-1]:.2f}")
    plot(curves, args.out / "unrolled_layers.png")
    transfer(tasks["40 dB"], nets["40 dB"])


if __name__ == "__main__":
    main()
