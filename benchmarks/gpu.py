"""A solve of fixed length as a CUDA graph, beside the default solve and `batched-omp`.

python -m benchmarks.gpu [--device cuda] [--batch 1024] [--iters 32] [--table rates]

Each form of `iters=` must give the eager answer on signals that it has not seen, or the command
fails. Other devices have no graphs, and run the rest. The table `kernels` counts what Inductor
generates, and `accuracy` tries other signals.
"""

import argparse
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

import torch_scsa as ts
from benchmarks.operators import photograph
from benchmarks.tables import Rows, print_table
from benchmarks.timing import fastest

N, M, NONZEROS, NOISE = 250, 500, 50, 0.01
# Another order of summation moves λ a little, and with it x.
AGREEMENT_DB = 50

Solver = Callable[[Tensor], Tensor]


def captured(solver: Solver, example: Tensor) -> Solver:
    """`solver` as one CUDA graph. Each call overwrites the result of the last."""
    b, graph, stream = example.clone(), torch.cuda.CUDAGraph(), torch.cuda.Stream()
    # Compilation and the libraries' set-up must be over before the capture.
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(3):
            solver(b)
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        x = solver(b)

    def replay(new: Tensor) -> Tensor:
        b.copy_(new)
        graph.replay()
        return x

    return replay


def batched_omp(A: Tensor, b: Tensor, count: int = NONZEROS) -> Tensor:
    """Told the count, which is its quickest mode. `batched-omp` installs this module."""
    from orthogonal_matching_pursuit_gpu import run_omp

    return run_omp(A, b, count, tol=None, normalize=False, fit_intercept=False)


def seconds_for(solver: Solver, b: Tensor) -> tuple[float, Tensor]:
    def finished() -> Tensor:
        x = solver(b)
        if not b.is_cpu:
            torch.accelerator.synchronize()
        return x

    finished()
    return fastest(finished, budget=3)


def rates(device: str, batch: int, iters: int) -> Rows:
    problem = ts.problems.make_problem(N, M, NONZEROS, batch=2 * batch, noise_std=NOISE)
    A, (b, example), (x, _) = problem.A.to(device), *(t.to(device).chunk(2) for t in problem[1:])
    fixed = ts.SCSA(A, iters=iters)
    forms = {"eager": fixed, "compiled": torch.compile(fixed, fullgraph=True)}
    graphs = {f"{name}, as a CUDA graph": form for name, form in forms.items() if b.is_cuda}
    expected, (peer, found) = fixed(b), seconds_for(partial(batched_omp, A), b)

    def row(name: str, seconds: float, found: Tensor) -> tuple[str, ...]:
        rate, snr = f"{batch / seconds:,.0f}", f"{ts.metrics.median_snr(found, x):.1f} dB"
        return name, rate, f"{peer / seconds:.1f}×", snr

    yield "Solver", "Signals a second", "Over `batched-omp`", "Median SNR"
    yield row("`batched-omp`, told s", peer, found)
    yield row("`SCSA(A)`", *seconds_for(ts.SCSA(A), b))
    for name, form in (forms | graphs).items():
        seconds, found = seconds_for(captured(form, example) if name in graphs else form, b)
        if not (agreement := -ts.metrics.nmse(found, expected)) > AGREEMENT_DB:
            raise SystemExit(f"{name} agrees with eager to only {agreement:.0f} dB")
        yield row(f"`iters={iters}`, {name}", seconds, found)


def problems(batch: int) -> Iterator[tuple[str, Tensor, Tensor, Tensor]]:
    for count, noise in ((10, 0.01), (50, 0.01), (105, 0.01), (130, 0.01), (50, 0.1)):
        problem = ts.problems.make_problem(N, M, count, batch=batch, noise_std=noise, seed=400)
        yield f"s={count}, noise {noise}", *problem
    blocks = photograph(512).unfold(0, 16, 16).unfold(1, 16, 16).flatten(0, 1)
    x, A = ts.operators.DCT((16, 16)).adjoint(blocks).flatten(1), ts.problems.make_matrix(128, 256)
    yield "A photograph's 16×16 blocks", A, ts.problems.measure(A, x, noise_std=NOISE), x


def accuracy(device: str, batch: int, iters: int) -> Rows:
    yield "Signals", "Default", f"`iters={iters}`", "Converged", "`batched-omp`"
    for name, *problem in problems(batch):
        A, b, x = (t.to(device) for t in problem)
        fixed, true = ts.solve(A, b, iters=iters), int((x[0] != 0).sum())
        counts = (true * 9 // 10, true, true * 11 // 10) if true < len(A) else (4, 8, 16, 32)
        omp = max(ts.metrics.median_snr(batched_omp(A, b, count), x) for count in counts)
        default, ours = (ts.metrics.median_snr(s.x, x) for s in (ts.solve(A, b), fixed))
        yield (
            name,
            f"{default:.1f}",
            f"{ours:.1f}",
            f"{fixed.converged.float().mean():.0%}",
            f"{omp:.1f}",
        )


def launches(layer: ts.SCSA, b: Tensor) -> tuple[int, int]:
    """How many of its own kernels Inductor calls, and how many matrix products."""
    from torch._inductor.utils import run_and_get_code

    _, (code,) = run_and_get_code(torch.compile(layer, fullgraph=True), b)
    call = code.partition("def call(")[2]
    kernels, products = r"\b(cpp|triton_\w+)_fused\w*(\.run)?\(", r"extern_kernels\."
    return len(re.findall(kernels, call)), len(re.findall(products, call))


def kernels(device: str, batch: int, iters: int) -> Rows:
    A, b, _ = (t.to(device) for t in ts.problems.make_problem(N, M, NONZEROS, batch=batch))
    yield "Iterations", "Kernels", "Products"
    for length in (iters // 2, iters):
        yield length, *launches(ts.SCSA(A, iters=length), b)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
    parser.add_argument("--batch", type=int, default=1024)
    parser.add_argument("--iters", type=int, default=32)
    tables = {table.__name__: table for table in (rates, accuracy, kernels)}
    parser.add_argument("--table", choices=tables, default="rates")
    args = parser.parse_args(argv)
    with torch.no_grad():
        print_table(args.table, tables[args.table](args.device, args.batch, args.iters))


if __name__ == "__main__":
    main()
