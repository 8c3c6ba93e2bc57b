"""min Σ wᵢ|xᵢ| subject to Vx = c, by a batched simplex method with long steps.

Any r independent columns of the `(r, m)` matrix V are a feasible basis, whatever the weights, so
each program of a sequence starts from the vertex at which the last one ended. The step is that of
Barrodale and Roberts: it goes on through changes of sign for as long as the cost falls.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm, total
from torch_scsa.linear._maps import MatrixMap

# A sparse x is a highly degenerate vertex. Moving c by this share of x keeps pivots from cycling.
_NUDGE = 1e-13
# A slope below this share of the terms that it sums is rounding.
_FLAT = 1e-12
_SMALLEST_PIVOT = 1e-10
# The most that rounding may have moved a tableau.
_DRIFT = 1e-9


class Vertex(NamedTuple):
    """A basis and what pivots keep up to date for it.

    Attributes:
        basis, rest: The columns in the basis, `(B, r)`, and the others, `(B, m − r)`.
        tableau: Each of the other columns in terms of the basis, `(B, m − r, r)`.
        values: x on the basis, `(B, r)`.
    """

    basis: Tensor
    rest: Tensor
    tableau: Tensor
    values: Tensor
    n_iter: Tensor
    done: Tensor

    def spread(self, on_basis: Tensor, on_rest: Tensor | None = None) -> Tensor:
        """`(B, m)` from its two parts; the second is 0 by default."""
        on_rest = on_basis.new_zeros(self.rest.shape) if on_rest is None else on_rest
        values = torch.cat([on_basis, on_rest], -1)
        return values.scatter(-1, torch.cat([self.basis, self.rest], -1), values)


def columns(A: MatrixMap, index: Tensor) -> Tensor:
    """For each sample the columns `index`, as the rows of a `(B, k, n)` tensor."""
    if A.matrix.ndim == 2:
        return A.matrix.mT.contiguous()[index]
    return A.matrix.mT.take_along_dim(index[..., None], 1)


def _irregular(count: int, like: Tensor) -> Tensor:
    """Numbers in [1, 3] with no rational relation among them."""
    return 2 + torch.arange(1, count + 1, dtype=like.dtype, device=like.device).square().sin()


def vertex_at(V: MatrixMap, c: Tensor, order: Tensor, hint: Tensor, n_iter: Tensor) -> Vertex:
    """The vertex whose basis is the first r of `order`. Its zeros lean to the signs of `hint`."""
    rank = c.shape[-1]
    basis, rest = order[:, :rank], order[:, rank:]
    targets = torch.cat([c[:, None], columns(V, rest)], 1)
    solved = torch.linalg.solve_ex(columns(V, basis).mT, targets.mT).result.mT
    values = solved[:, 0]
    nudge = (_NUDGE * norm(c) * _irregular(rank, c)).copysign(hint.gather(-1, basis))
    return Vertex(basis, rest, solved[:, 1:].contiguous(), values + nudge, n_iter, n_iter < 0)


class Program(NamedTuple):
    """w, `(B, m)`, at most 1; and `(B, 1)`, the size below which an entry of x counts as 0."""

    weights: Tensor
    zero: Tensor


def degenerate(values: Tensor, zero: Tensor) -> Tensor:
    """Whether so much of the basis is 0 that most pivots would leave x where it is."""
    return 8 * total(values.abs() < zero) > values.shape[-1]


def edges(vertex: Vertex, slopes: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each column outside the basis: the basis's saving, the cost's fall, the edge's length.

    `slopes` is a subgradient of the cost on the basis. If no fall is above 0, x is optimal.
    """
    saving = torch.bmm(slopes[:, None], vertex.tableau.mT)[:, 0]
    length = torch.linalg.vector_norm(vertex.tableau, dim=-1).square_().add_(1).sqrt_()
    fall = saving.abs() - weights.gather(-1, vertex.rest) - _FLAT * norm(slopes) * length
    return saving, fall, length


def pivot(V: MatrixMap, program: Program, vertex: Vertex) -> Vertex:
    """One pivot along the steepest edge; `done` at an optimum, or at a degenerate vertex.

    The tableau is too large to copy, and changes in place.
    """
    basis, rest, tableau, values, n_iter, done = vertex
    weights = program.weights.gather(-1, basis)
    saving, fall, length = edges(vertex, weights.copysign(values), program.weights)
    steepest, entering = (fall / length).max(-1, keepdim=True)

    column = tableau.gather(1, entering[..., None].expand(-1, 1, basis.shape[1]))[:, 0]
    sign = saving.gather(-1, entering).sign()
    speed, size = column * sign, column.abs()
    crosses = (speed.signbit() == values.signbit()) & (size > _SMALLEST_PIVOT * largest(size))
    times, order = torch.where(crosses, values / speed, math.inf).sort(-1)
    # An entry that passes through 0 turns its share of the slope from a saving into a cost.
    rise = (2 * weights * size).gather(-1, order).cumsum(-1)
    passed = torch.minimum(total(rise < fall.gather(-1, entering)), total(crosses) - 1)
    stays = done | ~(steepest > 0) | (passed < 0)
    passed = passed.clamp(min=0)
    leaving, time = order.gather(-1, passed), times.gather(-1, passed)

    corner = column.gather(-1, leaving)
    row = tableau.gather(2, leaving[..., None].expand(-1, rest.shape[1], 1))[..., 0]
    row = torch.where(stays, 0, row.scatter(-1, entering, corner + 1) / corner)
    tableau.addcmul_(row[..., None], column.scatter(-1, leaving, corner - 1)[:, None], value=-1)
    moved = (values - time * speed).scatter(-1, leaving, time * sign)
    return Vertex(
        torch.where(stays, basis, basis.scatter(-1, leaving, rest.gather(-1, entering))),
        torch.where(stays, rest, rest.scatter(-1, entering, basis.gather(-1, leaving))),
        tableau,
        torch.where(stays, values, moved),
        n_iter + ~done,
        stays | degenerate(moved, program.zero),
    )


def drifted(V: MatrixMap, c: Tensor, vertex: Vertex) -> Tensor:
    """Whether x has left Vx = c, or a mixture of all the edges has left V's null space."""
    mixture = (_irregular(vertex.rest.shape[-1], c) - 2).expand(vertex.rest.shape)
    edge = vertex.spread(-torch.bmm(mixture[:, None], vertex.tableau)[:, 0], mixture)
    x = vertex.spread(vertex.values)
    sound = norm(V.apply(edge)) <= _DRIFT * norm(edge)
    return ~(sound & (norm(V.apply(x) - c) <= _DRIFT * norm(x)))
