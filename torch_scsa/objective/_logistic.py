"""A loss for labels."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_scsa.objective._loss import LEAST_WEIGHT, Loss


@dataclass(frozen=True, eq=False)
class Logistic(Loss):
    """Labels b of 0 or 1, `(..., n)`, where a 1 has the probability 1/(1 + exp(−z)).

    With z = Ax, the loss is the deviance 2·(log(1 + exp z) − b·z). For an intercept, give A a
    column of ones, and give that column 0 in `weights`.

    Example:
        >>> A, _, x = ts.problems.make_problem(400, 100, 3, seed=0)
        >>> luck = torch.rand(400, generator=torch.Generator().manual_seed(0))
        >>> labels = luck < (40 * x @ A.T).sigmoid()
        >>> bool(ts.metrics.snr(ts.solve(40 * A, labels, loss=ts.losses.Logistic()).x, x) > 10)
        True
    """

    needs = "labels of 0 or 1"
    _calibrated = True

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return 2 * torch.lerp(softplus(z, threshold=40), softplus(-z, threshold=40), b)

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        return b - z.sigmoid()

    def curvature(self, z: Tensor, b: Tensor) -> Tensor:
        return z.sigmoid() * (-z).sigmoid()

    def weight(self, z: Tensor, b: Tensor) -> Tensor:
        return self.curvature(z, b).clamp(min=LEAST_WEIGHT)

    def mean(self, z: Tensor) -> Tensor:
        return z.sigmoid()

    def allows(self, b: Tensor) -> Tensor:
        return (b == 0) | (b == 1)
