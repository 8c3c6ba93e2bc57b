"""Two ways to spare the simplex method most of its pivots, both by Douglas–Rachford splitting.

A step of splitting costs a small fraction of a pivot. Its results are only guesses, which the
simplex method checks, so it runs in single precision.
"""

import math

import torch
from torch import Tensor

from torch_scsa._base.rows import median, norm
from torch_scsa.engine._loop import repeat
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.steps._simplex import Program, Vertex, edges, vertex_at

_START_STEPS = 400
_PROOF_STEPS = 100
# The dual solution is sought this far inside its bounds, so that a rough one is within them.
_MARGIN = 0.9


def _split(V: MatrixMap, c: Tensor, z: Tensor, lower: Tensor, upper: Tensor, steps: int) -> Tensor:
    """Minimise Σ max(lowerᵢ·xᵢ, upperᵢ·xᵢ) subject to Vx = c. z is x plus the dual solution."""
    V = MatrixMap(V.matrix.float())
    c, z, lower, upper = c.float(), z.float(), lower.float(), upper.float()

    def step(_: int, z: Tensor) -> Tensor:
        dual = z.clamp(lower, upper)
        x = z - dual
        return x + V.adjoint(c - V.apply(x - dual))

    return repeat(step, z, steps).nan_to_num().double()


def _independent_first(V: MatrixMap, priority: Tensor) -> Tensor:
    """An order of the columns that starts with a basis, and prefers those of high priority."""
    rank, m = V.matrix.shape[-2:]
    cut = priority.topk(rank).values[:, -1:]
    # Partial pivoting takes a column from below the cut only in place of a nearly dependent one.
    scale = torch.where(priority >= cut, 1, 1e-3 * (priority / cut).clamp(min=0.1))
    swaps = torch.linalg.lu_factor_ex(V.matrix.mT * scale[..., None]).pivots.long() - 1
    order = torch.arange(m, device=priority.device).repeat(len(priority), 1)
    for first in range(rank):
        other = swaps[:, first : first + 1]
        displaced = order[:, first : first + 1].clone()
        order[:, first : first + 1] = order.gather(-1, other)
        order.scatter_(-1, other, displaced)
    return order


def first_vertex(
    V: MatrixMap, c: Tensor, weights: Tensor, x0: Tensor | None, max_iter: int
) -> Vertex:
    """A vertex near the minimum of Σ wᵢ|xᵢ| subject to Vx = c, for V with orthonormal rows."""
    rank, m = V.matrix.shape[-2:]
    steps = min(2 * rank, _START_STEPS, max_iter // 2) if rank < m else 0
    # The median keeps a few huge weights from setting the scale.
    typical = median(torch.where(weights > 0, weights, math.nan))
    bound = (weights / typical).nan_to_num(0).clamp(1e-6, 1e12) * (0.2 * norm(c) / math.sqrt(m))
    z = _split(V, c, V.adjoint(c) if x0 is None else x0, -bound, bound, steps)
    n_iter = torch.full_like(c[:, :1], steps + 1, dtype=torch.long)
    return vertex_at(V, c, _independent_first(V, (z / bound).abs().nan_to_num()), z, n_iter)


def certified(
    V: MatrixMap, program: Program, vertex: Vertex, unproven: Tensor, max_iter: int
) -> Vertex:
    """Set `done`, for the `unproven` samples, to whether a dual solution proves x optimal.

    The slope of |xᵢ| at 0 is anything in [−1, 1], so at a sparse x there are many to choose from.
    """
    tried = unproven & (vertex.n_iter + _PROOF_STEPS <= max_iter)
    index = tried[:, 0].nonzero()[:, 0]
    if len(index) == 0:
        return vertex._replace(done=vertex.done & ~unproven)
    x, weights = vertex.spread(vertex.values), program.weights
    free, fixed = x.abs() < program.zero, weights.copysign(x)
    lower, upper = (torch.where(free, side * _MARGIN * weights, fixed) for side in (-1, 1))
    z, origin = torch.zeros_like(x), torch.zeros_like(vertex.values[index])
    z[index] = _split(V.take(index), origin, z[index], lower[index], upper[index], _PROOF_STEPS)
    _, fall, _ = edges(vertex, z.clamp(lower, upper).gather(-1, vertex.basis), weights)
    done = torch.where(unproven, tried & (fall <= 0).all(-1, keepdim=True), vertex.done)
    return vertex._replace(n_iter=vertex.n_iter + _PROOF_STEPS * tried, done=done)
