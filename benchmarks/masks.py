"""What a sampling mask for each sample costs, beside one mask for the whole batch.

    OMP_NUM_THREADS=1 python -m benchmarks.masks [--size 64] [--batch 8] [--coils 4]

The shared mask is `Fourier(keep)` or `Sense(maps, keep)`. The masks per sample are `row_weights` on
the whole spectrum, which is "flat" where it comes from a mask that is true everywhere. Both keep a
quarter of it. They are timed in turn, in process CPU time.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial

import pywt
import torch

import torch_scsa as ts
from benchmarks.tables import Rows, print_table
from torch_scsa import operators as ops

NOISE, SHARE = 0.01, 0.25


def draw_masks(count: int, size: int) -> torch.Tensor:
    """The centre of k-space, and as many other points as make up `SHARE`."""
    frequency = torch.fft.fftfreq(size)
    centre = torch.hypot(frequency[:, None], frequency) < 0.12
    rank = (torch.rand(count, size, size) - centre.float()).flatten(1).argsort().argsort()
    return (rank < SHARE * size * size).view(count, size, size)


def coil_maps(count: int, size: int) -> torch.Tensor:
    grid = torch.stack(torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij"))
    maps = torch.tensordot(torch.randn(count, 2, dtype=torch.cfloat), grid.cfloat(), 1).exp()
    return maps / torch.linalg.vector_norm(maps, dim=0)


def in_turn(works: list[Callable[[], torch.Tensor]], rounds: int) -> list[tuple]:
    """The least time of each, and its result."""
    best = [(float("inf"), None)] * len(works)
    for _ in range(rounds):
        for k, work in enumerate(works):
            start = time.process_time()
            result = work()
            best[k] = min(best[k][0], time.process_time() - start), result
    return best


def rows(size: int, batch: int, coils: int, rounds: int, only: list[str] | None) -> Rows:
    masks, maps = draw_masks(batch, size), coil_maps(coils, size)
    photograph = torch.tensor(pywt.data.camera())[None] / 255
    images = torch.nn.functional.adaptive_avg_pool2d(photograph, size).expand(batch, -1, -1)
    spikes = ts.problems.make_signals(batch, size * size, 0.02).view(batch, size, size)
    frame = ops.LocalDCT((size, size))
    unrolled = partial(ts.SCSAFIT, stages=4, iters=4, noise_std=NOISE)
    methods = {
        "solve": (spikes, lambda A: lambda b, **w: ts.solve(A, b, **w).x),
        "transform": (images, lambda A: lambda b, **w: ts.solve(A, b, transform=frame, **w).x),
        "SCSAFIT": (spikes, unrolled),
        "SCSAFIT-transform": (images, partial(unrolled, transform=frame)),
        "SCSANet": (spikes, partial(ts.SCSANet, noise_std=NOISE)),
        "SCSAConvNet": (images, partial(ts.SCSAConvNet, pretrained=True)),
    }
    everything = torch.ones(size, size, dtype=torch.bool)
    operators = {
        "Fourier": (ops.Fourier(masks[0]), ops.Fourier(shape=(size, size)), masks),
        "Fourier, flat": (ops.Fourier(masks[0]), ops.Fourier(everything), masks.flatten(1)),
        "Sense, flat": (
            ops.Sense(maps, masks[0]),
            ops.Sense(maps, everything),
            masks.flatten(1)[:, None],
        ),
        "Sense": (ops.Sense(maps, masks[0]), ops.Sense(maps), masks[:, None]),
    }
    yield "Method", "A", "Shared, ms", "Per sample, ms", "Ratio", "NMSE of each, dB"
    for method in only or methods:
        x, build = methods[method]
        for name, (shared, whole, weights) in operators.items():
            b = whole(x)
            b = b + NOISE * torch.randn_like(b)
            works = [
                partial(
                    build(shared), b.reshape(*shared(x).shape[:-1], -1)[..., masks[0].flatten()]
                ),
                partial(build(whole), b, row_weights=weights),
            ]
            (one, first), (each, second) = in_turn(works, rounds)
            errors = " and ".join(f"{ts.metrics.nmse(found, x):.1f}" for found in (first, second))
            yield method, name, f"{1e3 * one:.0f}", f"{1e3 * each:.0f}", f"{each / one:.2f}", errors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for name, default in {"size": 64, "batch": 8, "coils": 4, "rounds": 3}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--only", nargs="+", help="the methods to time, as the table names them")
    torch.manual_seed(0)
    with torch.no_grad():
        print_table("A mask per sample", rows(**vars(parser.parse_args())))


if __name__ == "__main__":
    main()
