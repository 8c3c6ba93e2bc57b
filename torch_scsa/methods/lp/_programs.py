"""A sequence of weighted ℓ1 programs on one system Ax = b, from its set-up to its exact answer."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm, take, write
from torch_scsa._base.tensors import in_double
from torch_scsa.engine._problem import Outcome, Problem, status_of
from torch_scsa.engine._solution import Status
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.linear._spectrum import factor_bytes
from torch_scsa.methods._continuation import Progress
from torch_scsa.methods.lp._equations import Equations, RowSpace
from torch_scsa.methods.lp._shortcuts import certified, first_vertex
from torch_scsa.steps._simplex import Program, columns, degenerate, drifted, pivot, vertex_at

MAX_PIVOTS = 200_000
# The largest ‖Ax − b‖/‖b‖ of a converged answer.
_FEASIBILITY = 1e-6
# Every pivot reads all the tableaux, so on a CPU those of one group should fit in its cache.
_CPU_GROUP_BYTES = 2**24
# How often a tableau that rounding has spoilt is computed afresh within one program.
_REBUILDS = 3


class Programs:
    """Solves min Σ wᵢ|xᵢ| subject to Ax = b for one w after another.

    Attributes:
        start: The answer for the caller's weights.
    """

    def __init__(self, problem: Problem, equations: Equations, eps: float) -> None:
        """`eps` is the resolution of the caller's data."""
        self._eps, self._zero = eps, max(8 * eps, 1e-10) * norm(equations.c)
        self._factors = problem.full(1)
        # A pivot is bound by memory traffic, which compiling would not reduce.
        self._equations, self._runner = equations, problem.runner.eager()
        self._weights = problem.weighted(self._factors) / equations.scale
        x0 = None if problem.x0 is None else problem.x0 * equations.scale
        budget = problem.runner.max_iter
        self._vertex = first_vertex(equations.V, equations.c, self._weights, x0, budget)
        zero = problem.full(0, torch.long)
        self.start = self.solve(Progress(problem.start(), zero, zero), self._factors, zero > 0)

    def solve(self, now: Progress, factors: Tensor, skip: Tensor) -> Progress:
        """Go on from the last answer, `now`, with the caller's weights times `factors`."""
        V, c, weights = self._equations.V, self._equations.c, self._weights * factors
        weights = weights / largest(weights).clamp(min=1e-300)
        settled, self._factors = skip, torch.where(skip, self._factors, factors)
        for attempt in range(_REBUILDS + 1):
            self._minimise(weights, settled)
            vertex = self._vertex
            lost = drifted(V, c, vertex) & ~skip
            index = lost[:, 0].nonzero()[:, 0]
            if len(index) == 0 or attempt == _REBUILDS:
                break
            old, settled = take(vertex, index), vertex.done & ~lost
            order, hint = torch.cat([old.basis, old.rest], -1), old.spread(old.values)
            write(vertex, index, vertex_at(V.take(index), c[index], order, hint, old.n_iter))
        status = status_of(vertex.done).masked_fill(lost, Status.BREAKDOWN)
        x = vertex.spread(vertex.values) / self._equations.scale
        return Progress(x, vertex.n_iter, torch.where(skip, now.status, status))

    def _minimise(self, weights: Tensor, skip: Tensor) -> None:
        """Pivot to an optimum. At a sparse x, try to prove it optimal before pivoting on."""
        V, vertex, runner = self._equations.V, self._vertex, self._runner
        if vertex.rest.shape[-1] == 0:
            # There is only one feasible point.
            self._vertex = vertex._replace(done=torch.ones_like(skip))
            return
        program = Program(weights, self._zero)
        vertex = vertex._replace(done=skip | degenerate(vertex.values, program.zero))
        vertex = runner.run(pivot, V, program, vertex)
        unproven = degenerate(vertex.values, program.zero) & ~skip
        vertex = certified(V, program, vertex, unproven, runner.max_iter)
        self._vertex = runner.run(pivot, V, Program(weights, 0 * program.zero), vertex)

    def finish(self, end: Progress) -> Progress:
        """The last answer with exact zeros, and as accurate as the data on its support."""
        x = self._polished()
        # A proof of optimality took entries this small for 0. If b needs them, pivot after all.
        size = (x * self._equations.scale).abs()
        rough = ((size > 0) & (size < self._zero)).any(-1, keepdim=True)
        rough = rough & (end.status == Status.CONVERGED)
        if rough.any():
            self._zero = 0 * self._zero
            end = self.solve(end, self._factors, ~rough)
            x = self._polished()
        return end._replace(x=x)

    def _polished(self) -> Tensor:
        """Least squares on the fewest large entries of x that fit b to its resolution."""
        equations, vertex = self._equations, self._vertex
        basis = vertex.basis.gather(-1, vertex.values.abs().argsort(-1, descending=True))
        rank = basis.shape[-1]
        augmented = torch.cat([columns(equations.A, basis), equations.b[:, None]], 1).mT
        R = torch.geqrf(augmented)[0][:, :rank]
        # The last column is Qᵀb. Dropping entries from the end puts its tail in the residual.
        tail = R[..., rank].square().flip(-1).cumsum(-1).flip(-1).sqrt()
        needed = tail > max(5 * self._eps, 1e-13) * norm(equations.b)
        kept = (R[..., rank] * needed)[..., None]
        values = torch.linalg.solve_triangular(R[..., :rank], kept, upper=True)[..., 0]
        return vertex._replace(basis=basis).spread(torch.where(needed, values, 0)) / equations.scale


# Runs the programs, and returns where they ended and the last σ.
Schedule = Callable[[Problem, Programs], tuple[Progress, Tensor]]


def _group_size(name: str, problem: Problem) -> int:
    """How many samples to solve at once. Refuses what the simplex method cannot take."""
    sensing, limit = problem.sensing, problem.options.memory_limit
    if not sensing.is_matrix or problem.b.is_complex():
        found = "the data are complex" if sensing.is_matrix else "A is an operator"
        raise ValueError(
            f"{name} solves linear programs and needs a dense real matrix, but {found}; "
            "use solve(A, b, noise_std=0)"
        )
    n, m = sensing.n, sensing.m
    matrix = torch.empty(n, m, dtype=torch.float64, device="meta")
    factors, sample = factor_bytes(MatrixMap(matrix)) + 3 * matrix.nbytes, 5 * matrix.nbytes
    if factors + sample > limit:
        raise ValueError(
            f"{name} needs about {factors + sample:,} bytes for a {n}×{m} matrix, but memory_limit "
            f"is {limit:,}; raise it, or use solve(A, b, noise_std=0)"
        )
    size = (limit - factors) // sample if sensing.shared else limit // (factors + sample)
    if problem.b.device.type == "cpu":
        size = min(size, max(2 * _CPU_GROUP_BYTES // matrix.nbytes, 1))
    return int(size)


def _in_double(problem: Problem) -> Problem:
    """In single precision the small entries of a vertex cannot be told from its zeros."""
    tensors = ((name, value) for name, value in vars(problem).items() if torch.is_tensor(value))
    moved: dict[str, Any] = {name: in_double(value) for name, value in tensors}
    return problem.but(**moved)


def _solve_group(schedule: Schedule, problem: Problem, equations: Equations, eps: float) -> Outcome:
    programs = Programs(problem, equations, eps)
    end, sigma = schedule(problem, programs)
    x, n_iter, status = programs.finish(end)
    allowed = _FEASIBILITY * norm(equations.b)
    missed = ~(norm(equations.b - equations.A.apply(x * equations.scale)) <= allowed)
    status = status.masked_fill(missed, Status.BREAKDOWN)
    status = status.masked_fill(missed & (equations.distance > allowed / 2), Status.INFEASIBLE)
    return Outcome(x, status, n_iter, problem.full(0), sigma)


def run_programs(name: str, schedule: Schedule, given: Problem) -> Outcome:
    """Solve a chunk by `schedule`. Where Ax = b has no solution, b is projected on A's range."""
    size, problem = _group_size(name, given), _in_double(given)

    def row_space(part: Tensor) -> RowSpace:
        A = given.sensing.map.take(part)
        assert isinstance(A, MatrixMap)
        return RowSpace(A.matrix.to(part.device).double(), given.eps)

    # What is left as it is here has A = 0.
    x = problem.b.new_zeros(len(problem.b), problem.sensing.m)
    status, count = problem.full(Status.INFEASIBLE, torch.long), problem.full(0, torch.long)
    outcome = Outcome(x, status, count, problem.full(0), problem.full(math.inf))
    samples = torch.arange(len(x), device=x.device)
    shared = row_space(samples) if problem.sensing.shared else None
    for part in samples.tensor_split(math.ceil(len(x) / size)):
        space = shared or row_space(part)
        ranks = space.rank[:, 0].expand(len(part))
        for rank in filter(None, ranks.unique().tolist()):
            members = (ranks == rank).nonzero()[:, 0]
            group = problem.take(part[members])
            equations = space.equations(members, rank, group.b)
            write(outcome, part[members], _solve_group(schedule, group, equations, given.eps))
    x, lam, sigma = (
        t.to(given.b.dtype).to(given.b.device) for t in (x, outcome.lam, outcome.sigma)
    )
    return Outcome(x, status.to(x.device), count.to(x.device), lam, sigma)
