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
    direction: Tensor
    along: Tensor
    across: Tensor
    objective: Objective

    def restricted(self, u: Tensor) -> Tensor:
        return self.objective.constraint.tangent(self.x, u * self.support)


def _hessian(A: Map, data: _Curvature, u: Tensor) -> Tensor:
    groups, radial, z = data.objective.groups, u, A.apply(u)
    if u.is_complex() or groups.labels is not None:
        radial = data.direction * groups.sum((data.direction.conj() * u).real)
    of_loss = A.adjoint(z if data.of_loss is None else z * data.of_loss)
    return data.restricted(of_loss + data.along * radial + data.across * (u - radial))


def invert_hessian(A: Map, terms: Terms, x: Tensor, v: Tensor, steps: int | None = None) -> Tensor:
    """H⁻¹v, for half the objective's Hessian on the support of x."""
    b, lam, sigma, objective = terms
    groups, penalty = objective.groups, objective.penalty
    size = groups.size(x)
    a = size / sigma
    # An unpenalised entry moves with the data even where it happens to be 0.
    support = (size > 0) | ((lam == 0) & (lam != 0).any(-1, keepdim=True))
    along, across = -lam / 2 * penalty.concavity(a) / sigma, lam / 2 * penalty.slope(a) / size
    across = torch.where(size > 0, across, 0)
    of_loss = objective.loss.curvature(A.apply(x), b)
    data = _Curvature(x, support, of_loss, groups.direction(x), along, across, objective)
    return conjugate_gradients(_hessian, A, data, data.restricted(v), steps)
