"""The data term: how far a prediction z = Ax is from the measurements b."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torch_scsa._base.rows import norm, power_of_two


class Loss(ABC):
    """A smooth, convex ℓ(z, b) ≥ 0, summed over each row. z and b are `(B, n)`.

    Derivatives are halved, so that those of the squared loss are b − z and 1.
    """

    steepest = 1.0
    """An upper bound on `curvature`, from which a safe step follows."""

    @abstractmethod
    def value(self, z: Tensor, b: Tensor) -> Tensor:
        """ℓ, `(B, 1)`."""

    @abstractmethod
    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        """−½·∂ℓ/∂z."""

    @abstractmethod
    def curvature(self, z: Tensor, b: Tensor) -> Tensor | None:
        """½·∂²ℓ/∂z², or None if that is 1 everywhere."""

    def unit(self, peak: Tensor) -> Tensor:
        """What the driver may divide b and x by, given max|b|. By default it rescales nothing."""
        return torch.ones_like(peak)


class Squared(Loss):
    """‖z − b‖², for white Gaussian noise."""

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return norm(b - z).square()

    def residual(self, z: Tensor, b: Tensor) -> Tensor:
        return b - z

    def curvature(self, z: Tensor, b: Tensor) -> None:
        return None

    def unit(self, peak: Tensor) -> Tensor:
        return power_of_two(peak)


SQUARED = Squared()
