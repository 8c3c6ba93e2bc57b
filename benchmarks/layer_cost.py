"""The cost of `SparseLinear` and `SparseConv2d`, forward and backward, over that of plain ISTA.

    OMP_NUM_THREADS=1 python -m benchmarks.layer_cost

The ISTA layer has the same depth and learns its atoms and thresholds. Its step is a constant, and
it neither scales its atoms nor has momentum, so it is the cheapest that one would write by hand.
"""

import argparse
import statistics
import time
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_scsa.nn import SparseConv2d, SparseLinear

CASES = [
    (partial(SparseLinear, 64, 256, iters=8, nonneg=True), (256, 64)),
    (partial(SparseConv2d, 3, 32, 6, 2, 2, iters=2), (16, 3, 32, 32)),
    (partial(SparseLinear, 64, 256, iters=8), (32, 64)),
    (partial(SparseLinear, 512, 2048, iters=4), (256, 512)),
    (partial(SparseConv2d, 1, 32, 5, 1, 2, iters=4), (4, 1, 64, 64)),
    (partial(SparseConv2d, 64, 64, 3, 1, 1, iters=2), (16, 64, 16, 16)),
]


class ISTA(nn.Module):
    def __init__(self, like: SparseLinear | SparseConv2d) -> None:
        super().__init__()
        self.iters, self.nonneg = like.iters, like.nonneg
        self.weight = nn.Parameter(like.atoms.detach())
        self.theta = nn.Parameter(
            torch.full((len(self.weight), 1, 1)[: self.weight.ndim - 1], 0.01)
        )
        self.analyse, self.synthesise = functional.linear, torch.matmul
        if isinstance(like, SparseConv2d):
            geometry = {"stride": like.stride, "padding": like.padding}
            self.analyse = partial(functional.conv2d, **geometry)
            self.synthesise = partial(functional.conv_transpose2d, **geometry)

    def shrink(self, v: Tensor) -> Tensor:
        return (v - self.theta).relu() if self.nonneg else v.sign() * (v.abs() - self.theta).relu()

    def forward(self, x: Tensor) -> Tensor:
        z = self.shrink(0.02 * self.analyse(x, self.weight))
        for _ in range(self.iters - 1):
            residual = x - self.synthesise(z, self.weight)
            z = self.shrink(z + 0.02 * self.analyse(residual, self.weight))
        return z


def milliseconds(layers: Sequence[nn.Module], x: Tensor, rounds: int) -> list[float]:
    """The median processor time of a training step of each layer, taken in turns."""
    times = [[] for _ in layers]
    for _ in range(2 + rounds):
        for layer, record in zip(layers, times, strict=True):
            layer.zero_grad()
            start = time.process_time()
            layer(x).sum().backward()
            record.append(time.process_time() - start)
    return [1e3 * statistics.median(record[2:]) for record in times]


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, nargs="+", default=range(len(CASES)))
    parser.add_argument("--rounds", type=int, default=25)
    args = parser.parse_args(argv)
    torch.manual_seed(0)
    print("| Layer | Input | Compiled: ms, ISTA's, ratio | Eager |\n| --- | --- | --- | --- |")
    for make, shape in (CASES[k] for k in args.cases):
        torch.compiler.reset()
        layer, x = make(), torch.randn(shape)
        eager = [layer, ISTA(layer)]
        cells = []
        for pair in ([torch.compile(one, fullgraph=True) for one in eager], eager):
            ours, theirs = milliseconds(pair, x, args.rounds)
            cells.append(f"{ours:.1f}, {theirs:.1f}, {ours / theirs:.2f}×")
        print(f"| `{layer}` | {shape} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
