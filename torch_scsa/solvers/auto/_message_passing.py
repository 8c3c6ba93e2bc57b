"""The three parts of a message-passing iteration.

The state is z, the signal plus an error of variance v that is independent of the noise, whose
variance is s². With ρ = s²/v, one iteration is `decouple`, `denoise`, `reflect`. With ρ, the
threshold and a = share all held fixed, it is Peaceman–Rachford splitting.
"""

import torch
from torch import Tensor

from torch_scsa.solvers.batch import norm, total
from torch_scsa.solvers.sensing import Map
from torch_scsa.threshold._function import threshold

# Keeps the few entries at the edge of the threshold from dominating the mean slope.
_STEEPEST = 10.0


def decouple(rows: Map, z: Tensor, weighted: Tensor, rest: Tensor) -> tuple[Tensor, Tensor]:
    """r, which is the signal plus noise of a level τ, and τ.

    Args:
        rows: S·Vᴴ.
        z: `(B, m)`.
        weighted: (Uᴴb − S·Vᴴz) / ((S² + ρ)·share), where share = Σ S²/(S² + ρ) / m.
        rest: √((1 − share)/m).
    """
    correction = rows.adjoint(weighted)
    return z + correction, norm(correction) * rest


def denoise(r: Tensor, theta: Tensor, sigma: Tensor, continuous: bool) -> tuple[Tensor, Tensor]:
    """The threshold of r, and the sum of its slopes ∂xᵢ/∂rᵢ."""
    x = threshold(r, theta, sigma, continuous=continuous)
    if not r.is_complex():
        stiffness = (1 - (r - x).abs() * sigma.reciprocal()).clamp(min=1 / _STEEPEST)
        return x, total(x.detach().sign().abs() / stiffness)
    moving = x != 0
    size = torch.where(moving, r, 1).abs()
    # The slope across the phase is |x|/|r|.
    across = (x / torch.where(moving, r, 1)).real
    stiffness = (1 - (1 - across) * size / sigma).clamp(min=1 / _STEEPEST)
    return x, total(moving / stiffness + across) / 2


def reflect(z: Tensor, r: Tensor, x: Tensor, a: Tensor, damping: Tensor | float) -> Tensor:
    """The next z: (x − a·r)/(1 − a), from which r's noise has cancelled, mixed with the old z."""
    weight = (1 - damping) / (1 - a)
    return torch.addcmul(torch.addcmul(z * damping, x, weight), r, weight * a, value=-1)
