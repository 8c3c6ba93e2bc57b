"""The step towards the data, for any A and with no read on the host."""

import torch
from torch import Tensor

from torch_scsa.solvers.batch import inner
from torch_scsa.solvers.sensing import Map, OperatorMap


def quotient(top: Tensor, bottom: Tensor, scale: Tensor) -> Tensor:
    """top/bottom for bottom ≥ 0, fading to 0 where `bottom` is only the rounding of `scale`."""
    info = torch.finfo(bottom.dtype)
    return top / (bottom + (_ROUNDING * info.eps) ** 2 * scale + info.tiny**0.5)


# A product by A or Aᴴ is taken to be wrong by this many roundings.
_ROUNDING = 16


def correction(
    A: Map, residual: Tensor, rho: Tensor, steps: int, guess: Tensor | None = None
) -> Tensor:
    """The d `(B, m)` that minimises ‖Ad − residual‖² + ρ‖d‖², which is Aᴴ(AAᴴ + ρ)⁻¹·residual.

    It is exact for orthogonal rows. Otherwise it takes `steps` steps of conjugate gradients from
    `guess`, in the form that never squares A (CGLS).
    """
    if isinstance(A, OperatorMap) and A.row_gain is not None:
        return A.adjoint(residual) / (A.row_gain + rho)
    if guess is None:
        descent = A.adjoint(residual)
        d = torch.zeros_like(descent)
    else:
        d, residual = guess, residual - A.apply(guess)
        descent = A.adjoint(residual) - rho * d
    direction = descent
    first = size = inner(descent, descent)
    for step in range(steps):
        image = A.apply(direction)
        curvature = inner(image, image) + rho * inner(direction, direction)
        # An exact line search, which cannot climb even once rounding has spoilt the conjugacy.
        length = quotient(inner(descent, direction), curvature, first)
        d = d + length * direction
        if step + 1 < steps:
            residual = residual - length * image
            descent = A.adjoint(residual) - rho * d
            before, size = size, inner(descent, descent)
            direction = descent + quotient(size, before, first) * direction
    return d
