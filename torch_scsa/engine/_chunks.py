"""Running a method on as many samples at a time as suits the device and the memory."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor

from torch_scsa._base.modes import constant
from torch_scsa._base.rows import Record, norm, total, write
from torch_scsa._base.tensors import is_traced
from torch_scsa.engine._polish import polished
from torch_scsa.engine._problem import Method, Outcome, Problem, unsolved
from torch_scsa.engine._report import ProgressLine
from torch_scsa.engine._solution import Status

# Entries of one `(B, m)` working tensor. A CPU is quickest while these stay in its cache, and an
# accelerator when it is given as much as memory comfortably holds.
_CPU_CHUNK = 2**19
_DEVICE_CHUNK = 2**25
# Kernels see to the cache themselves, and each chunk costs them some torch operations.
_KERNEL_CHUNK = 2**20
# With fewer rows a matrix product waits for memory.
_PRODUCT_ROWS = 256


def chunk_size(problem: Problem, sample_size: Callable[[int, int], int] = max) -> int:
    """How many samples to run at once. `sample_size` is as in `Method`."""
    sensing, on_cpu = problem.sensing, problem.b.device.type == "cpu"
    numbers = sample_size(sensing.n, sensing.m)
    size = _KERNEL_CHUNK if problem.runner.kernels else _CPU_CHUNK if on_cpu else _DEVICE_CHUNK
    size //= numbers
    if (own := sensing.own_entries) or sensing.is_matrix:
        # About 16 working tensors are alive at once, and each sample may bring its own matrix.
        numbers = 16 * numbers + 12 * own
        room = max(problem.options.memory_limit, 2**26) // (numbers * problem.b.element_size())
        if not own:
            size = max(size, _PRODUCT_ROWS // sensing.signals)
        elif on_cpu:
            size = min(size, max(8 * _CPU_CHUNK // own, 8 // sensing.signals))
        size = min(size, room)
    return max(size, 1)


def by_chunks(
    run: Callable[[Problem], Record],
    problem: Problem,
    blank: Record,
    size: int,
    live: Tensor | None = None,
    matrices: Tensor | None = None,
) -> Record:
    """Write into `blank` what `run` gives for the samples `live`, or for all, `size` at a time.

    `matrices` says which of A's each sample uses, unless A has the samples' order already.
    """
    live = torch.arange(len(problem.b), device=problem.b.device) if live is None else live
    for index in live.split(size) if len(live) else ():
        write(blank, index, run(problem.take(index, None if matrices is None else matrices[index])))
    return blank


def in_chunks(run: Callable[[Problem], Outcome], problem: Problem) -> Outcome:
    """`run`, for a schedule that has given each sample of its chunk a matrix of its own."""
    if len(problem.b) <= (size := chunk_size(problem)):
        return run(problem)
    return by_chunks(run, problem, unsolved(problem), size)


@contextmanager
def graphless(chunk: Problem) -> Iterator[None]:
    """Compute on this chunk with no derivative."""
    # Inference mode spares the bookkeeping of each small operation. An operator or a loss is
    # left out: it might keep a tensor made here, which could then never be trained through.
    own = chunk.sensing.is_matrix and chunk.objective.is_squared()
    with torch.inference_mode(own and not is_traced()), constant():
        yield


def run_chunk(method: Method, chunk: Problem, polish: bool = False) -> Outcome:
    """The method's outcome, with the fields that it leaves out."""
    with nullcontext() if method.calibrated else graphless(chunk):
        part = method.run(chunk)
        residual = part.residual_norm
        if residual is None:
            residual = norm(chunk.b - chunk.sensing.map.apply(part.x))
        # Stopping tests take NaN for done, so this is the one place that catches it.
        status = torch.where(residual < math.inf, part.status, int(Status.BREAKDOWN))
        route = torch.full_like(status, method.route) if part.route is None else part.route
        if (noise := part.noise_std) is None:
            noise = residual / (chunk.rows - total(part.x != 0)).clamp(min=1).sqrt()
        part = part._replace(status=status, residual_norm=residual, route=route, noise_std=noise)
        return part._replace(root=polished(chunk, part)) if polish else part


def run_chunks(
    method: Method,
    problem: Problem,
    matrices: Tensor,
    live: Tensor | None,
    progress: bool,
    polish: bool,
) -> Outcome:
    """Solve the samples `live`, or all if that is None, and leave the others zero.

    `matrices` says which of A's each sample uses. The fields of the result may share memory,
    and where A is a matrix they may be inference tensors.
    """
    count = len(problem.b) if live is None else len(live)
    size = chunk_size(problem, method.sample_size)
    with ProgressLine(method.name, count, progress) as line:

        def run(chunk: Problem) -> Outcome:
            part = run_chunk(method, chunk, polish)
            line.advance(len(chunk.b))
            return part

        if progress:
            problem = problem.but(runner=problem.runner._replace(report=line.iteration))
        if live is None and 0 < count <= size and problem.sensing.shared:
            return run(problem)
        outcome = unsolved(problem)
        outcome = outcome._replace(root=outcome.x.clone()) if polish else outcome
        return by_chunks(run, problem, outcome, size, live, matrices)
