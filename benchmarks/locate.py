"""`locate` beside root-MUSIC and the Cramér–Rao bound.

python -m benchmarks.locate
"""

import torch
from torch import Tensor

import torch_scsa as ts
from benchmarks.tables import Rows, print_table
from benchmarks.timing import fastest
from examples.direction_of_arrival import bound, errors, root_music

GRID, SEED = torch.arange(128, dtype=torch.float64) / 128, 7


def line(frequency: Tensor) -> Tensor:
    return torch.exp(2j * torch.pi * frequency[..., None] * torch.arange(32))


def four_lines(count: int, noise: float, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Frequencies, values and b. Two of the lines are half a Fourier bin apart."""
    draw = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.complex128}
    f = torch.tensor([0.1, 0.1 + 0.5 / 32, 0.4, 0.7]) + 0.2 * torch.rand(count, 1, **draw).real
    x = torch.randn(count, 1, 4, **draw).sgn()
    return f, x, (x @ line(f))[:, 0] + noise * torch.randn(count, 32, **draw)


def lines(noise: float) -> list[str]:
    f, x, b = four_lines(300, noise, SEED)
    ours, found = fastest(lambda: ts.locate(line, b, GRID, periodic=True), 2)
    theirs = fastest(lambda: ts.solve(line(GRID).T, b), 2)[0]
    right, least = found.count == 4, bound(line, f, x, noise)
    music = (root_music(b.unfold(-1, 16, 1), 4) % 1).sort().values
    misses = ((found.positions[:, :4] - f)[right], music - f)
    ratios = [f"{miss.square().mean().sqrt() / least:.2f}" for miss in misses]
    return [f"{right.double().mean():.1%}", *ratios, f"{ours / theirs:.2f}"]


def spectra() -> Rows:
    yield "20 dB for", "Count right", "Error/bound", "Root-MUSIC's", "Time/`solve`'s"
    yield "Each line", *lines(0.1)
    yield "Their sum", *lines(0.2)


def directions() -> Rows:
    yield "Sources", "Count right", "`locate`", "Root-MUSIC", "Bound"
    for kind in ("Independent", "Coherent"):
        scores, right = errors(200, 30, kind == "Coherent", SEED)
        yield kind, f"{right:.1%}", *(f"{value:.4f}°" for value in scores.values())


if __name__ == "__main__":
    print_table("Four lines in 32 samples", spectra())
    print_table("Three directions at 30 dB", directions())
