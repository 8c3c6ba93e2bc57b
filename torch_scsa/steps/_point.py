"""An x with its exact residual and its distance from stationarity."""

from typing import NamedTuple

from torch import Tensor

from torch_scsa.linear._maps import Map
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._term import SQUARED, DataTerm


class Point(NamedTuple):
    """x, `(B, m)`, as it stands at some λ and σ.

    Attributes:
        correlation: Aᴴ(b − Ax), or what takes its place under another loss.
        residual_norm: The square root of the loss, which is ‖b − Ax‖ for the squared one.
        violation: The largest entry of the objective's smallest subgradient.
    """

    x: Tensor
    correlation: Tensor
    residual_norm: Tensor
    violation: Tensor


class Terms(NamedTuple):
    """An objective with its data. `lam` includes the weights."""

    b: Tensor
    lam: Tensor
    sigma: Tensor
    objective: Objective

    def point(self, x: Tensor, correlation: Tensor, residual_norm: Tensor) -> Point:
        """The point whose products are known already."""
        violation = self.objective.violation(x, correlation, self.lam, self.sigma)
        return Point(x, correlation, residual_norm, violation)

    def cost(self, x: Tensor, residual_norm: Tensor) -> Tensor:
        """The value of the objective."""
        return self.objective.value(x, residual_norm * residual_norm.abs(), self.lam, self.sigma)


def evaluate(A: Map, b: Tensor, x: Tensor, loss: DataTerm = SQUARED) -> tuple[Tensor, Tensor]:
    """The correlation and the residual norm, for one application of A and Aᴴ."""
    z = A.apply(x)
    return A.adjoint(loss.residual(z, b)), loss.misfit(z, b)


def inspect(A: Map, terms: Terms, x: Tensor) -> Point:
    """Measure x."""
    return terms.point(x, *evaluate(A, terms.b, x, terms.objective.loss))
