"""`SparseAutoencoder` beside BatchTopK, a matching-pursuit autoencoder and OMP.

python -m benchmarks.autoencoder [--text FILE] [--only components whole superposition]

Each autoencoder trains for the same time, by Adam on batches of 256, at a rate that falls to 0 over
the second half. `--rate-factor` scales every rate, and `--time-factor` every time.
"""

import argparse
import copy
import time
from collections.abc import Iterator, Sequence
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn.functional import mse_loss, normalize

import torch_scsa as ts
from benchmarks.rivals import BatchTopK, MatchingPursuit, OrderRecursive
from benchmarks.tables import Rows, print_table
from benchmarks.timing import fastest
from examples._common import save

OURS, RAISED, SAMPLE, HELD_OUT = "SparseAutoencoder", 40, 8192, 128


class Task(NamedTuple):
    """The rates are those of `SparseAutoencoder`, BatchTopK and matching pursuit."""

    atoms: int
    k: int
    seconds: float
    rates: tuple[float, float, float]


# Each rival's rate is its best of two to four, a factor of about three apart, in shorter runs.
TASKS = {
    "components": Task(1024, 16, 100, (3e-3, 3e-3, 3e-2)),
    "whole": Task(3072, 32, 600, (3e-3, 3e-3, 1e-2)),
    "superposition": Task(256, 16, 40, (3e-3, 3e-3, 3e-2)),
}


def train(model: nn.Module, x: Tensor, rate: float, seconds: float) -> int:
    loss = getattr(model, "loss", lambda batch: mse_loss(model(batch), batch))
    optimizer, start, steps = torch.optim.Adam(model.parameters(), rate), time.process_time(), 0
    while (spent := (time.process_time() - start) / seconds) < 1:
        optimizer.param_groups[0]["lr"] = rate * min(1, 2 * (1 - spent))
        optimizer.zero_grad()
        loss(x[torch.randint(len(x), (256,))]).backward()
        optimizer.step()
        steps += 1
    model.eval().requires_grad_(False)
    return steps


def sample(x: Tensor) -> Tensor:
    return x[torch.randperm(len(x), generator=torch.Generator().manual_seed(0))[:SAMPLE]]


def with_iters(layer: nn.Module, x: Tensor, iters: int) -> nn.Module:
    return copy.deepcopy(layer).calibrate(sample(x), iters=iters)


def entrants(task: Task, x: Tensor) -> Iterator[tuple[str, int | str, nn.Module]]:
    """Each one's name, training steps and model, with thresholds set on the same samples."""
    makers = {
        OURS: lambda x, m, k: ts.nn.SparseAutoencoder(x.shape[1], m, k),
        "BatchTopK": BatchTopK,
        "Matching pursuit": MatchingPursuit,
    }
    for (name, make), rate in zip(makers.items(), task.rates, strict=True):
        torch.manual_seed(0)
        model = make(x, task.atoms, task.k)
        steps = train(model, x, rate, task.seconds)
        model.calibrate(sample(x))
        yield name, steps, model
        if name == OURS:
            yield f"{RAISED} iterations", "", with_iters(model, x, RAISED)
            yield "OMP on its atoms", "", OrderRecursive(model, sample(x)[:2048], task.k)


def unexplained(model: nn.Module, x: Tensor, codes: Tensor) -> float:
    return float((model.decode(codes) - x).square().sum() / (x - x.mean(0)).square().sum())


def microseconds(model: nn.Module, x: Tensor) -> float:
    return 1e6 * fastest(partial(model.encode, x[:4096]), budget=2)[0] / len(x[:4096])


COLUMNS = ("Model", "Steps", "Unexplained", "Count", "Dead", "µs to encode")


def figures(model: nn.Module, x: Tensor) -> list[str]:
    codes = model.encode(x)
    count, dead = codes.count_nonzero() / len(x), (codes.count_nonzero(0) == 0).float().mean()
    cells = [f"{unexplained(model, x, codes):.4f}", f"{count:.1f}", f"{dead:.1%}"]
    return [*cells, f"{microseconds(model, x):.1f}"]


@cache
def language(name: str, block: int, text: Path | None, tokens: int):
    """The model, the test passages, and the activations for training and for testing."""
    from examples._language import LanguageModel

    model = LanguageModel(name, block)
    passages = model.passages(text, tokens)
    test, rest = passages.tensor_split([min(HELD_OUT, len(passages) // 4)])
    return model, test, model.activations(rest), model.activations(test)


def plot(models: dict[str, nn.Module], x: Tensor, test: Tensor, folder: Path) -> Rows:
    def point(model: nn.Module) -> tuple[float, float]:
        base, own = microseconds(models["BatchTopK"], test), microseconds(model, test)
        return own / base, unexplained(model, test, model.encode(test))

    curve = {n: point(with_iters(models[OURS], x, n)) for n in (2, 3, 4, 5, 6, 8, 12, 20, 40)}
    rivals = {n: point(models[n]) for n in ("BatchTopK", "Matching pursuit", "OMP on its atoms")}
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    panel = figure.subplots()
    panel.plot(*zip(*curve.values(), strict=True), "o-", label=f"{OURS}, by iterations")
    for iters, place in curve.items():
        panel.annotate(str(iters), place, xytext=(4, 4), textcoords="offset points", size=8)
    for name, place in rivals.items():
        panel.plot(*place, "s", label=name)
    panel.set(
        xscale="log", xlabel="Time to encode, over BatchTopK's", ylabel="Unexplained variance"
    )
    panel.legend()
    save(figure, folder, "autoencoder")
    yield "Iterations", "Time over BatchTopK's", "Unexplained"
    for name, (ratio, error) in (curve | rivals).items():
        yield name, f"{ratio:.1f}", f"{error:.4f}"


def components(task: Task, args: argparse.Namespace) -> Rows:
    _, _, x, test = language(args.model, args.block, args.text, args.tokens)
    mean, axes = x.mean(0), torch.linalg.eigh(x.T.cov())[1][:, -128:]
    x, test = (x - mean) @ axes, (test - mean) @ axes
    x, test, models = x / x.std(), test / x.std(), {}
    yield COLUMNS
    for name, steps, models[name] in entrants(task, x):
        yield name, steps, *figures(models[name], test)
    print_table("error against time", plot(models, x, test, args.out))


def whole(task: Task, args: argparse.Namespace) -> Rows:
    lm, passages, x, test = language(args.model, args.block, args.text, args.tokens)
    mean, spread, clean = x.mean(0), x.var(0).mean().sqrt(), lm.loss(passages)
    yield *COLUMNS, f"Rise in loss from {clean:.3f}"
    for name, steps, model in entrants(task, (x - mean).div_(spread)):

        def spliced(hidden: Tensor, model: nn.Module = model) -> Tensor:
            return model((hidden - mean).flatten(0, 1) / spread).view_as(hidden) * spread + mean

        rise = lm.loss(passages, spliced) - clean
        yield name, steps, *figures(model, (test - mean) / spread), f"{rise:.3f}"


def features(task: Task, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Atoms in 64 dimensions, the samples in which each is active, and their noisy sums."""
    torch.manual_seed(seed)
    atoms, odds = normalize(torch.randn(task.atoms, 64)), (10 + torch.arange(task.atoms)) ** -0.5
    active = torch.rand(204_096, task.atoms) < task.k * odds / odds.sum()
    x = (active * torch.empty(active.shape).log_normal_(0, 0.5)) @ atoms
    return atoms, active, x / x.std() + 0.05 * torch.randn_like(x)


def superposition(task: Task, args: argparse.Namespace) -> Rows:
    yield "Seed", "Model", "Steps", "Unexplained", "Count", "Mean cosine", "F1"
    for seed in range(args.seed, args.seed + 3):
        atoms, active, x = features(task, seed)
        test, x, active = x[:4096], x[4096:], active[:4096]
        true = ts.nn.SparseAutoencoder.from_decoder(atoms, k=task.k).eval().requires_grad_(False)
        known = (f"True atoms, {RAISED} iterations", "", with_iters(true, x, RAISED))
        for name, steps, model in (*entrants(task, x), known):
            cosines, nearest = (atoms @ model.atoms.float().T).max(1)
            codes = model.encode(test)
            f1 = 2 * (active & (codes[:, nearest] > 0)).sum() / (active.sum() + (codes != 0).sum())
            cells = (
                f"{unexplained(model, test, codes):.4f}",
                f"{(codes != 0).sum() / len(test):.1f}",
            )
            yield seed, name, steps, *cells, f"{cosines.mean():.3f}", f"{f1:.3f}"


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path, help="the default is Python's language reference")
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--block", type=int, default=3)
    parser.add_argument("--tokens", type=int, default=272_000)
    parser.add_argument("--seed", type=int, default=10)
    parser.add_argument("--rate-factor", type=float, default=1)
    parser.add_argument("--time-factor", type=float, default=1)
    parser.add_argument("--only", nargs="+", choices=list(TASKS), default=list(TASKS))
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the figure")
    args = parser.parse_args(argv)
    torch.set_num_threads(1)
    for table in (whole, components, superposition):
        if table.__name__ in args.only:
            task = TASKS[table.__name__]
            rates = tuple(args.rate_factor * rate for rate in task.rates)
            task = task._replace(rates=rates, seconds=args.time_factor * task.seconds)
            print_table(table.__name__, table(task, args))


if __name__ == "__main__":
    main()
