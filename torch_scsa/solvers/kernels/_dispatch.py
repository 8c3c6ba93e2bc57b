"""Which problems the kernels take. Numba is imported only when one comes."""

import functools
from collections.abc import Callable
from dataclasses import replace

from torch_scsa._tensors import is_traced
from torch_scsa.solvers.auto import proposals, splitting, stationary
from torch_scsa.solvers.batch import Kernels
from torch_scsa.solvers.driver import Outcome, Problem
from torch_scsa.solvers.sensing import MatrixMap


@functools.cache
def _kernels() -> Kernels | None:
    try:
        import numba  # noqa: F401
    except ImportError:
        return None
    from torch_scsa.solvers.kernels._first_pass import first_pass
    from torch_scsa.solvers.kernels._splitting import inspection, splitting_loop

    return {
        proposals.first_pass: first_pass,
        splitting.splitting_step: splitting_loop,
        stationary.inspect: inspection,
    }


def _suits(problem: Problem) -> bool:
    A, b = problem.sensing.map, problem.b
    dense = isinstance(A, MatrixMap) and A.is_shared() and problem.sensing.fits
    usual = problem.structure.groups is None and problem.options.penalty == "exponential"
    return dense and usual and b.device.type == "cpu" and not b.is_complex() and not is_traced()


def with_kernels(run: Callable[[Problem], Outcome], problem: Problem) -> Outcome:
    """`run(problem)`, with the kernels in place of `torch.compile` where they apply."""
    if problem.runner.fused and _suits(problem) and (kernels := _kernels()) is not None:
        problem = replace(problem, runner=problem.runner._replace(fused=False, kernels=kernels))
    return run(problem)
