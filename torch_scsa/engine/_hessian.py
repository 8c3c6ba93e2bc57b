"""The objective's Hessian on the support of x, and its inverse."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.engine._cg import conjugate_gradients
from torch_scsa.linear._maps import Map
from torch_scsa.objective._objective import Objective
from torch_scsa.steps._point import Terms


class _Curvature(NamedTuple):
    """The support, the loss's curvature, and the penalty's along and across each group."""

    x: Tensor
    support: Tensor
    of_loss: Tensor | None
    skew: Tensor | None
    direction: Tensor
    along: Tensor
    across: Tensor
    objective: Objective

    def restricted(self, u: Tensor) -> Tensor:
        return self.objective.constraint.tangent(self.x, u, self.support)


def _hessian(A: Map, data: _Curvature, u: Tensor) -> Tensor:
    groups, radial, z = data.objective.groups, u, A.apply(u)
    if u.is_complex() or groups.labels is not None:
        radial = data.direction * groups.sum((data.direction.conj() * u).real)
    curved = z if data.of_loss is None else z * data.of_loss
    of_loss = A.adjoint(curved if data.skew is None else curved + data.skew * z.conj())
    return data.restricted(of_loss + data.along * radial + data.across * (u - radial))


def support_of(terms: Terms, x: Tensor) -> Tensor:
    """The entries that move with the data. An unpenalised one does even where it is 0."""
    lam = terms.lam
    return (terms.objective.groups.size(x) > 0) | ((lam == 0) & (lam != 0).any(-1, keepdim=True))


def invert_hessian(A: Map, terms: Terms, x: Tensor, v: Tensor, steps: int | None = None) -> Tensor:
    """H⁻¹v, for half the objective's Hessian on the support of x."""
    b, lam, sigma, objective = terms
    groups, penalty = objective.groups, objective.penalty
    size = groups.size(x)
    a = size / sigma
    along, across = -lam / 2 * penalty.concavity(a) / sigma, lam / 2 * penalty.slope(a) / size
    across = torch.where(size > 0, across, 0)
    z, loss = A.apply(x), objective.loss
    of_loss, skew = loss.curvature(z, b), loss.skew(z, b)
    of_penalty = groups.direction(x), along, across
    data = _Curvature(x, support_of(terms, x), of_loss, skew, *of_penalty, objective)
    return conjugate_gradients(_hessian, A, data, data.restricted(v), steps)
