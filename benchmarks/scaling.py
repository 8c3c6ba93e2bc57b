"""A training step, and growth with the problem."""

import math
import multiprocessing
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import torch
from threadpoolctl import threadpool_limits

import torch_scsa as ts
from benchmarks.timing import fastest


def training_step() -> None:
    A, b, x = ts.problems.make_problem(250, 500, 50, batch=64, noise_std=0.01, seed=200)
    net = ts.SCSANet(A)
    optimiser = torch.optim.Adam(net.parameters())

    def step() -> None:
        optimiser.zero_grad()
        (net(b) - x).square().mean().backward()
        optimiser.step()

    training, forward = fastest(step, 2)[0], fastest(lambda: net(b))[0]
    inference = fastest(torch.no_grad()(lambda: net(b)))[0]
    print(
        f"SCSANet, batch 64: training step {1e3 * training:.0f} ms, {training / forward:.1f}× the "
        f"forward pass, {training / inference:.1f}× that without a graph"
    )


def batch_problem(size: int) -> tuple[object, torch.Tensor, torch.Tensor]:
    A, b, x = ts.problems.make_problem(250, 500, 50, batch=1000, noise_std=0.01, seed=200)
    return A, b.repeat(size // 1000, 1), x


def image_problem(side: int) -> tuple[object, torch.Tensor, torch.Tensor]:
    generator = torch.Generator().manual_seed(200)
    A = ts.operators.Fourier(torch.rand(side, side, generator=generator) < 0.25)
    x = ts.problems.make_signals(1, side * side, 0.04, seed=generator, dtype=torch.complex64)
    b = A(x.reshape(1, side, side))
    return A, b + 0.01 * torch.randn(b.shape, dtype=b.dtype, generator=generator), x


def grow(
    make: Callable[[int], tuple[object, torch.Tensor, torch.Tensor]], size: int, fused: bool
) -> str:
    torch.set_num_threads(1)
    A, b, x = make(size)
    if fused:
        ts.solve(A, b[:1000], noise_std=0.01, fused=True)
    seconds, solution = fastest(lambda: ts.solve(A, b, noise_std=0.01, fused=fused), 0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    snr = ts.metrics.snr(solution.x[: len(x)].flatten(1), x).median()
    steps = math.ceil(solution.n_iter.float().mean())
    return f"{seconds:.2f} s, {steps} iterations, peak {peak:.0f} MB, {snr:.1f} dB"


def main() -> None:
    cases = [(batch_problem, n, fused) for fused in (False, True) for n in (10_000, 100_000)]
    for make, size, fused in cases + [(image_problem, side, False) for side in (256, 512, 1024)]:
        # A process for each, since a peak of memory cannot be reset.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            result = pool.submit(grow, make, size, fused).result()
        print(f"{make.__name__} {size}, fused={fused}: {result}", flush=True)
    torch.set_num_threads(1)
    with threadpool_limits(1):
        training_step()


if __name__ == "__main__":
    main()
