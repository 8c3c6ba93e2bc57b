"""`locate` beside root-MUSIC and the Cramér–Rao bound, and on other atoms.

python -m benchmarks.locate --seed 21
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torch_scsa as ts
from benchmarks.tables import Rows, print_table
from benchmarks.timing import fastest
from examples.direction_of_arrival import bound, errors, root_music

GRID = torch.arange(128) / 128
PIXELS = torch.cartesian_prod(torch.arange(16.0), torch.arange(16.0))
TIMES = torch.arange(100.0)


def line(frequency: Tensor) -> Tensor:
    return torch.exp(2j * torch.pi * frequency[..., None] * torch.arange(32))


def cosine(frequency: Tensor) -> Tensor:
    return torch.cos(2 * torch.pi * frequency[..., None] * TIMES)


def decay(lifetime: Tensor) -> Tensor:
    return torch.exp(-TIMES / lifetime[..., None])


def ricker(delay: Tensor) -> Tensor:
    square = ((TIMES - delay[..., None]) / 3).square()
    return (1 - square) * torch.exp(-square / 2)


def echo(delay: Tensor) -> Tensor:
    """A burst of about five cycles."""
    lag = TIMES - delay[..., None]
    return torch.exp(-lag.square() / 50) * torch.cos(1.5 * lag)


def spot(centre: Tensor) -> Tensor:
    """A Gaussian whose deviation is 1.3 pixels, and whose peak is 1."""
    return torch.exp(-((PIXELS - centre[..., None, :]) / 1.3).square().sum(-1) / 2)


def chirp(position: Tensor) -> Tensor:
    """The coordinates are the mean frequency and its sweep, in Fourier bins."""
    t = torch.arange(-32, 32) / 64
    return torch.exp(2j * torch.pi * (position[..., :1] * t + position[..., 1:] * t**2 / 2))


def four_lines(count: int, noise: float, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Frequencies, values and b. Two of the lines are half a Fourier bin apart."""
    draw = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.complex128}
    f = torch.tensor([0.1, 0.1 + 0.5 / 32, 0.4, 0.7]) + 0.2 * torch.rand(count, 1, **draw).real
    x = torch.randn(count, 1, 4, **draw).sgn()
    return f, x, (x @ line(f))[:, 0] + noise * torch.randn(count, 32, **draw)


def time_ratio(batches: list[Tensor], grid: Tensor) -> str:
    """The time of `locate` over that of `solve`. They take turns, as the machine's speed drifts."""
    ours, theirs = (
        partial(ts.locate, line, grid=grid, periodic=True),
        partial(ts.solve, line(grid).T),
    )
    times = [[fastest(partial(run, b), most=2)[0] for run in (ours, theirs)] for b in batches]
    total = torch.tensor(times).sum(0)
    return f"{total[0] / total[1]:.2f}"


def spectra(seed: int) -> Rows:
    yield "20 dB for", "dtype", "Count right", "Error/bound", "Root-MUSIC's", "Time", "One by one"
    for name, noise in (("Each line", 0.1), ("Their sum", 0.2)):
        f, x, exact = four_lines(1000, noise, seed)
        music = (root_music(exact.unfold(-1, 16, 1), 4) % 1).sort().values
        for b, grid in ((exact.cfloat(), GRID), (exact, GRID.double())):
            found = ts.locate(line, b, grid, periodic=True)
            right, least = found.count == 4, bound(line, f, x, noise)
            misses = ((found.positions[:, :4] - f)[right], music - f)
            ratios = [f"{miss.square().mean().sqrt() / least:.2f}" for miss in misses]
            times = (time_ratio(batches, grid) for batches in ([b[:250]], list(b[:20])))
            yield name, grid.dtype, f"{right.double().mean():.1%}", *ratios, *times


def directions(seed: int) -> Rows:
    yield "Sources", "Count right", "`locate`", "Root-MUSIC", "Bound"
    for kind in ("Independent", "Coherent"):
        scores, right = errors(500, 30, kind == "Coherent", seed)
        yield kind, f"{right:.1%}", *(f"{value:.4f}°" for value in scores.values())


class Scene(NamedTuple):
    """Sources whose values have a modulus of 1 to 2, and any sign or phase unless `nonneg`.

    Attributes:
        positions: Draws those of so many samples.
        measure: Adds the noise to the sum of the sources.
    """

    atom: Callable[[Tensor], Tensor]
    grid: Tensor
    positions: Callable[[int], Tensor]
    measure: Callable[[Tensor], Tensor]
    settings: dict[str, Any]


def spread(sources: int, low: float, high: float, gap: float) -> Callable[[int], Tensor]:
    """Uniform positions that are at least `gap` apart."""
    room, steps = high - low - gap * (sources - 1), low + gap * torch.arange(sources)
    return lambda count: steps + room * torch.rand(count, sources).sort().values


def around(centres: list[Any], width: Any) -> Callable[[int], Tensor]:
    """Uniform positions in a box of this width around each centre."""
    middle = torch.tensor(centres)
    return lambda count: middle + torch.tensor(width) * (torch.rand(count, *middle.shape) - 0.5)


def gaussian(level: float, outliers: float = 0) -> Callable[[Tensor], Tensor]:
    return lambda z: (
        z + torch.randn_like(z) * torch.where(torch.rand(z.shape) < outliers, 10, level)
    )


_LINES, _HALF = {"periodic": True}, torch.linspace(0, 0.5, 201)
_CHIRPS = torch.cartesian_prod(torch.arange(0, 32, 0.5), torch.arange(-8.0, 9))
SCENES = {
    "Noise alone, as lines": Scene(line, GRID, spread(0, 0, 1, 0), gaussian(1), _LINES),
    "12 lines in 32 samples": Scene(
        line, GRID, spread(12, 0, 0.96, 1 / 32), gaussian(0.05), _LINES
    ),
    "4 real cosines": Scene(cosine, _HALF, spread(4, 0.02, 0.48, 0.01), gaussian(0.1), {}),
    "The same, 10% outliers, `Robust`": Scene(
        cosine, _HALF, spread(4, 0.02, 0.48, 0.01), gaussian(0.1, 0.1), {"loss": ts.losses.Robust()}
    ),
    "3 decays, `nonneg`": Scene(
        decay,
        torch.logspace(0, 2.3, 40),
        around([2.0, 10, 50], [0.6, 3, 15]),
        gaussian(0.001),
        {"nonneg": True},
    ),
    "8 overlapping wavelets": Scene(ricker, TIMES, spread(8, 5, 95, 2), gaussian(0.005), {}),
    "4 overlapping echoes": Scene(
        echo, torch.arange(199) / 2, spread(4, 5, 95, 4), gaussian(0.03), {}
    ),
    "4 spots of photons, `Poisson`": Scene(
        lambda centre: 50 * spot(centre),
        PIXELS,
        around([[4.0, 4], [5, 11], [11, 7], [12, 10]], 1),
        lambda z: torch.poisson(z + 2),
        {"nonneg": True, "loss": ts.losses.Poisson("identity", 2)},
    ),
    "3 chirps": Scene(
        chirp, _CHIRPS, around([[8.0, 0], [16, 0], [24, 0]], [6, 14]), gaussian(0.1), {}
    ),
    "3 chirps that cross": Scene(
        chirp, _CHIRPS, around([[15.0, 0], [16, 0], [17, 0]], [0.5, 14]), gaussian(0.1), {}
    ),
}


def trial(scene: Scene, count: int, seed: int) -> tuple[float, float]:
    """The share of right counts, and the share of their coordinates within 1.96 `std`."""
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        positions = scene.positions(count)
        atoms = scene.atom(positions)
        x = torch.randn_like(atoms[..., :1]).sgn() * (1 + torch.rand(*atoms.shape[:2], 1))
        b = scene.measure(((x.abs() if "nonneg" in scene.settings else x) * atoms).sum(1))
    found, sources = ts.locate(scene.atom, b, scene.grid, **scene.settings), atoms.shape[1]
    right = found.count == sources
    covered = (found.positions[:, :sources] - positions).abs() < 1.96 * found.std[:, :sources]
    return float(right.double().mean()), float(covered[right].double().mean())


def atoms(seed: int) -> Rows:
    yield "Sources", "Count right", "Within 1.96 `std`"
    for name, scene in SCENES.items():
        yield name, *(f"{share:.1%}".replace("nan%", "") for share in trial(scene, 300, seed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    print_table("Four lines in 32 samples, with times over those of `solve`", spectra(seed))
    print_table("Three directions at 30 dB", directions(seed))
    print_table("Other atoms", atoms(seed))


if __name__ == "__main__":
    main()
