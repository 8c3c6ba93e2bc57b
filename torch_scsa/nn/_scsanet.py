"""Message passing at a fixed depth, with a few learnable numbers in each layer."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from torch_scsa.nn._bounded import Bounded
from torch_scsa.nn._quadrature import resolve
from torch_scsa.nn._unrolled import Batch, Unrolled
from torch_scsa.solvers.auto import decouple, reflect
from torch_scsa.solvers.batch import check_count, total
from torch_scsa.solvers.driver import Settings
from torch_scsa.threshold._function import threshold

# Keeps the few entries at the edge of the threshold from dominating the mean slope.
_STEEPEST = 10.0


def _base_alpha(rate: Tensor) -> Tensor:
    """The α with which the soft threshold recovers the most non-zeros at n/m = rate: a fit."""
    return 0.3 + 0.85 * math.sqrt(2) * torch.erfinv(1 - rate.clamp(1e-6, 1))


def _for_field(real_alpha: Tensor, is_complex: bool) -> Tensor:
    """The α that complex noise passes as often as real noise passes `real_alpha`: a fit."""
    real_alpha = real_alpha.clamp(min=0.3)
    return 0.39 + 0.68 * real_alpha if is_complex else real_alpha


def _denoise(r: Tensor, theta: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """The threshold of r, and the sum of its slopes ∂xᵢ/∂rᵢ."""
    x = threshold(r, theta, sigma, continuous=True)
    if not r.is_complex():
        stiffness = (1 - (r - x).abs() * sigma.reciprocal()).clamp(min=1 / _STEEPEST)
        return x, total(x.detach().sign().abs() / stiffness)
    moving = x != 0
    size = torch.where(moving, r, 1).abs()
    # The slope across the phase is |x|/|r|.
    across = (x / torch.where(moving, r, 1)).real
    stiffness = (1 - (1 - across) * size / sigma).clamp(min=1 / _STEEPEST)
    return x, total(moving / stiffness + across) / 2


class SCSANet(Unrolled):
    """Message passing with the SCSA threshold as a network, from b `(..., n)` to x `(..., m)`.

    From z = 0, each layer estimates ρ, the noise variance over the error variance of z, and takes

        r = z + c·Aᴴ(AAᴴ + ρ)⁻¹(b − Az)        the signal plus noise of a known level τ
        x = scsa_threshold(r, θ, σ)            θ = α·τ
        z ← (x − a·r)/(1 − a), damped          a = the mean of ∂x/∂r

    where c makes r unbiased. Each layer learns α, θ/σ, the damping, and factors on a and ρ. They
    are all ratios, so the state of one net serves another A and any scale of b.

    Args:
        A: A matrix `(n, m)`, one per sample `(..., n, m)`, or an operator.
        layers: The depth.
        noise_std: The standard deviation of the noise, one number or one per sample. Each layer
            estimates it if it is not given.
        checkpoint: Keep only each layer's output, and recompute the layer in the backward pass.

    Example:
        >>> A, b, x = ts.problems.make_problem(100, 200, 15, batch=8, noise_std=0.001)
        >>> bool(ts.metrics.nmse(SCSANet(A)(b), x) < -40)
        True
    """

    _factor = True
    noise_std: float | Tensor | None

    def __init__(
        self, A: Any, *, layers: int = 16, noise_std: Any = None, checkpoint: bool = False
    ) -> None:
        super().__init__(A, "auto", Settings(noise_std))
        layers = check_count(layers, "layers")
        # The early layers search for the support, and the last ones drop its false entries.
        late = [max(0.0, 1 - (layers - 1 - k) / (0.3 * layers)) for k in range(layers)]
        self.alpha = Bounded([2.0 + 0.7 * p for p in late], 0.5, 6)
        self.ratio = Bounded([0.7 + 0.15 * p for p in late], 0.02, 1)
        self.damping = Bounded([0.1] * layers, 0.005, 0.9)
        self.slope_factor = Bounded([1.0] * layers, 0.5, 2)
        self.rho_factor = Bounded([1.0] * layers, 0.01, 100)
        self._unroll(layers, checkpoint)

    def forward(self, b: Any, **settings: Any) -> Tensor:
        """x, `(..., m)`."""
        return self._run(b, settings, every_stage=False)

    def _usable(self) -> tuple[str, tuple[str, ...]]:
        return "SCSANet", ("noise_std",)

    def _iterates(self, batch: Batch) -> list[Tensor]:
        prepared, b, unit, layout, settings = batch
        A, n, m = prepared.resolvents, b.shape[-1], math.prod(layout.in_shape)
        assert A is not None
        spectrum, eps = A.spectrum, torch.finfo(b.dtype).eps
        y = spectrum.rotate(b)
        outside = spectrum.outside(b, y)
        noise = layout.per_sample(settings.noise_std, "noise_std")
        variance = None if noise is None else (noise / unit).clamp(eps, 1 / eps).square()
        # The parameter is α at n/m = 1/2.
        shift = _base_alpha(unit.new_full((), n / m)) - _base_alpha(unit.new_full((), 0.5))
        alphas = _for_field(self.alpha(unit) + shift, b.is_complex())
        ratios, dampings = self.ratio(unit), self.damping(unit)
        slope_factors, rho_factors = self.slope_factor(unit), self.rho_factor(unit)
        log_rho = A.rho.log()
        # Where all singular values are equal, e says nothing about ρ. This weak preference, just
        # above rounding, then picks a value that serves with and without noise.
        strength = 0.05 + 100 * n * eps if variance is None else 0.0
        preference = (A.rho / (0.003 * A.rho[:, -1:])).log().abs() * strength

        def layer(k: int, z: Tensor) -> tuple[Tensor, Tensor]:
            e = y - spectrum.rows.apply(z)
            belief = A.belief(A.deviance(e, outside, n, variance)[0] + preference)
            rho = (belief * log_rho).sum(-1, keepdim=True).exp() * rho_factors[k]
            if prepared.quadrature is None:
                inverse = 1 / (spectrum.eigenvalues + rho)
                share = spectrum.trace(spectrum.eigenvalues * inverse).clamp(min=eps) / m
                weighted, rest = e * inverse, spectrum.complement(rho * inverse, m)
            else:
                weighted, share = resolve(spectrum.rows, prepared.quadrature, e, rho)
                share = (share * (n / m)).clamp(min=eps)
                rest = (1 - share).clamp(min=1e-3)
            r, tau = decouple(spectrum.rows, z, weighted / share, (rest / m).sqrt())
            theta = alphas[k] * tau.clamp(min=eps)
            x, slopes = _denoise(r, theta, theta / ratios[k])
            a = (slopes * (slope_factors[k] / m)).clamp(max=0.9)
            return x, reflect(z, r, x, a, dampings[k])

        z, iterates = b.new_zeros(b.shape[0], m), []
        for k in range(self._depth):
            x, z = self._stage(layer, k, z)
            iterates.append(x)
        return iterates

    def extra_repr(self) -> str:
        return ", ".join(filter(None, [super().extra_repr(), f"layers={self._depth}"]))
