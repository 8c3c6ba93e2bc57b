"""The step towards the data, for any A and with no read on the host."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.layout import Layout
from torch_scsa._base.onnx import plus
from torch_scsa._base.rows import inner, norm, total
from torch_scsa._base.tensors import real_dtype
from torch_scsa.linear._cg import cg_start, cg_step, fading
from torch_scsa.linear._levelled import Levelled
from torch_scsa.linear._maps import Map, MatrixMap, OperatorMap, WeightedMap
from torch_scsa.linear._scaling import safe_norm
from torch_scsa.linear._sensing import Sensing
from torch_scsa.operators import Operator
from torch_scsa.operators._norms import hashed


def rms(x: Tensor, count: Tensor | None = None) -> Tensor:
    """The root mean square of each row, over `count` entries. It stays above 0, and smooth."""
    mean = inner(x, x) / (x.shape[-1] if count is None else count)
    return plus(mean, torch.finfo(x.dtype).eps ** 2).sqrt()


def _least_squares(
    A: Map | Levelled, residual: Tensor, rho: Tensor, steps: int, guess: Tensor | None = None
) -> Tensor:
    """The d `(B, m)` that minimises ‖Ad − residual‖² + ρ‖d‖², which is Aᴴ(AAᴴ + ρ)⁻¹·residual.

    It is exact for orthogonal rows. Otherwise it takes `steps` steps of conjugate gradients from
    `guess`, in the form that never squares A (CGLS).
    """
    if isinstance(A, OperatorMap) and A.row_gain is not None:
        return A.adjoint(residual) / (A.row_gain + rho)
    if isinstance(A, WeightedMap):
        # Any other weighted map is `Levelled`.
        gains = A.inner.row_gain * (A.rows.real / A.scale).square()
        return A.adjoint(residual * (gains + rho).reciprocal())

    def curvature(direction: Tensor) -> tuple[Tensor, Tensor]:
        image = A.apply(direction)
        return image, norm(image).square() + rho * inner(direction, direction)

    if guess is None:
        descent = A.adjoint(residual)
        d = torch.zeros_like(descent)
    else:
        # Start at the best multiple of the guess, which is 1 at a fixed point. Taken whole, a stale
        # guess would pile up in x.
        image, second_derivative = curvature(guess)
        length = fading(inner(residual, residual))(inner(image, residual), second_derivative)
        d, residual = length * guess, torch.addcmul(residual, image, -length)
        descent = A.adjoint(residual) - rho * d
    divide = fading(inner(descent, descent))
    now = cg_step(cg_start(d, residual), descent, curvature, divide)
    for _ in range(steps - 1):
        now = cg_step(now, A.adjoint(now.residual) - rho * now.x, curvature, divide)
    return now.x


@dataclass
class DataStep(Sensing):
    """A, divided so that its singular values have a mean square of 1, and what a probe shows of it.

    Attributes:
        probe: ±1 on each row of A that is not zero, and 0 on the others, `(K, n)`.
        rows: The number of the former, `(K, 1)`.
        strong: ΣS⁴/ΣS² for the singular values S, the size of S² where A is strong, `(K, 1)`.
        stacked: Whether A is a stack of matrices.
    """

    map: Any
    probe: Tensor
    rows: Tensor
    strong: Tensor
    stacked: bool

    @property
    def own_entries(self) -> int:
        return self.n * self.m * self.stacked

    def _part(self, index: Tensor) -> DataStep:
        sizes = (self.n, self.m, self.dtype, self.memory_limit)
        probed = (self.probe[index], self.rows[index], self.strong[index])
        return DataStep(self.map.take(index), self.scale[index], *sizes, *probed, self.stacked)

    def towards(
        self, b: Tensor, z: Tensor, rho: Tensor, steps: int, guess: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The `correction` that moves z towards the data b, and the residual b − Az."""
        residual = b - self.map.apply(z)
        return self.correction(residual, rho, steps, guess), residual

    def correction(
        self, residual: Tensor, rho: Tensor, steps: int, guess: Tensor | None = None
    ) -> Tensor:
        """(1 + ρ/strong)·Aᴴ(AAᴴ + ρ)⁻¹·residual, by `steps` steps from `guess` if not exactly.

        With that factor, ρ only weighs A's weak directions against its strong ones. For orthogonal
        rows the result is the projection onto Ax = b, whatever ρ is.
        """
        factor = 1 + rho / self.strong
        guess = None if guess is None else guess / factor
        return _least_squares(self.map, residual, rho, steps, guess) * factor

    def response(self, rho: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """The level in x of unit noise after a correction, and √(the share of x that it sees)."""
        echo = self.correction(self.probe, rho, steps)
        return rms(echo), rms(self.map.apply(echo), torch.full_like(rho, echo.shape[-1]))

    def level(self, y: Tensor, matrices: Tensor | None = None) -> Tensor:
        """The caller's measurements, as `map` makes them."""
        return self.map.rows(y, matrices) if isinstance(self.map, Levelled) else y

    def measure(self, x: Tensor) -> Tensor:
        """A·x/scale, with no direction turned down."""
        A = self.map
        return A.A.apply(x) * A.gain if isinstance(A, Levelled) else A.apply(x)


def _probe(live: Tensor, dtype: torch.dtype) -> Tensor:
    """±1 on the `live` rows, in an order that does not depend on how many others lie between."""
    signs = hashed(live.shape[-1], real_dtype(dtype), live.device)[0].sign()
    return (signs[live.cumsum(-1) - 1] * live).to(dtype)


def _divided(A: Map, scale: Tensor) -> Map:
    if isinstance(A, MatrixMap):
        return MatrixMap(A.matrix / (scale if A.is_shared() else scale[:, None]))
    if isinstance(A, WeightedMap):
        return WeightedMap(A.inner, A.rows, scale)
    assert isinstance(A, OperatorMap)
    return OperatorMap(A.operator, scale, None if A.row_gain is None else torch.ones_like(scale))


def calibrate(A: Tensor | Operator, layout: Layout, weights: Tensor | None) -> DataStep:
    """The data step for w∘A, which is differentiable in A and in the weights.

    The weights are `(K, n)`. A stack of matrices must then hold one for each of their rows.
    """
    n, m, dtype = math.prod(layout.out_shape), math.prod(layout.in_shape), layout.dtype
    one = torch.ones(1, 1, dtype=real_dtype(dtype), device=layout.device)
    anything, stacked = hashed(m, dtype, layout.device), isinstance(A, Tensor) and A.ndim > 2
    plain: Map
    if isinstance(A, Tensor):
        gain, plain = None, MatrixMap((A.flatten(0, -3) if stacked else A).to(dtype))
        anything = anything.expand(math.prod(A.shape[:-2]), -1)
    else:
        gain = A.row_gain()
        plain = OperatorMap(A, one, None if gain is None else gain * one)
    # A mask is often written as a product, whose zeros are no measurements.
    live = plain.apply(anything) != 0
    if weights is not None:
        plain, live = WeightedMap(plain, weights.to(dtype), one), live & (weights != 0)
    probe = _probe(live, dtype)
    rows, size = total(live).clamp(min=1).to(one.dtype), safe_norm(plain.adjoint(probe))
    scale = torch.where(size > 0, size / rows.clamp(max=m).sqrt(), 1)
    plain = _divided(plain, scale)
    linear: Map | Levelled = plain
    if gain is None:
        linear = Levelled.of(plain, probe, m)
        scale = scale / linear.gain
    back = linear.adjoint(probe)
    strong = (rms(linear.apply(back), torch.full_like(size, m)) / rms(back)).square()
    return DataStep(linear, scale, n, m, dtype, 0, probe, rows, strong, stacked)
