"""Message passing at a fixed depth, with a few learnable numbers in each layer."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.checks import check_count
from torch_scsa._base.onnx import erfinv
from torch_scsa._base.rows import norm, squared, total
from torch_scsa.engine._input import Settings
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._joint import Joint
from torch_scsa.linear._quadrature import normal, resolve
from torch_scsa.linear._sensing import Sensing
from torch_scsa.linear._spectrum import Spectrum
from torch_scsa.nn._bounded import Bounded
from torch_scsa.nn._unrolled import Stages, Unrolled
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._prox import ContinuousProx
from torch_scsa.steps._message_passing import decouple, reflect

# Keeps the few entries at the edge of the threshold from dominating the mean slope.
_STEEPEST = 10.0
# Where columns are correlated, as under a mask with a dense centre, z can swing ever wider. A
# signal whose misfit has grown by this factor from its least is damped this much from then on,
# which settles any mode that an undamped layer would multiply by −1 to −5.
_SWING, _CALM = 2.0, 2 / 3


def _base_alpha(rate: Tensor) -> Tensor:
    """The α with which the soft threshold recovers the most non-zeros at n/m = rate: a fit."""
    return 0.3 + 0.85 * math.sqrt(2) * erfinv(1 - rate.clamp(1e-6, 1.0))


def _for_field(real_alpha: Tensor, is_complex: bool) -> Tensor:
    """The α that complex noise passes as often as real noise passes `real_alpha`: a fit."""
    real_alpha = real_alpha.clamp(min=0.3)
    return 0.39 + 0.68 * real_alpha if is_complex else real_alpha


def _for_groups(real_alpha: Tensor, freedom: Tensor | float) -> Tensor:
    """The α that the norm of `freedom` real noises passes as often as one passes `real_alpha`.

    By Wilson and Hilferty, the cube root of χ²/freedom is about normal.
    """
    deviation = real_alpha.clamp(min=0.3) ** (2 / 3) - 7 / 9
    return freedom**0.5 * (1 - 2 / (9 * freedom) + deviation / freedom**0.5) ** 1.5


def _denoise(
    r: Tensor, theta: Tensor, sigma: Tensor, objective: Objective
) -> tuple[Tensor, Tensor]:
    """The threshold of r, and its slopes ∂xᵢ/∂rᵢ."""
    x, groups = ContinuousProx(objective)(r, theta, sigma), objective.groups

    def radial(shrinkage: Tensor) -> Tensor:
        # The shrinkage is θ·f'(|x|/σ), so the slope takes no second exponential.
        return objective.penalty.threshold_slope_at(shrinkage / theta, theta / sigma, _STEEPEST)

    if groups.labels is None and not r.is_complex():
        return x, x.detach().sign().abs() * radial((r - x).abs())
    moving = x != 0
    safe = torch.where(moving, r, 1)
    size = safe.abs() if groups.labels is None else groups.size(r * moving) + ~moving
    # The slope is |x|/|r| across the direction of r, which is its phase or that of its group.
    across = (x / safe).real
    along = 1.0 if groups.labels is None else squared(safe) / size.square()
    return x, across + (moving * radial((1 - across) * size) - across) * (
        along / (1 + r.is_complex())
    )


def _linear_estimator(
    A: Sensing, b: Tensor, rows: Tensor, noise_std: Tensor | None
) -> tuple[Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]], Tensor]:
    """The function from z and a factor on ρ to r, τ and the misfit of z; and the misfit of 0."""
    tables, sketch, n, m, eps = A.resolvents, A.sketch, A.n, A.m, torch.finfo(b.dtype).eps
    assert tables is not None
    spectrum, flat = tables.spectrum, tables.spectrum.eigenvalues.shape[-1] == 1
    if sketch.gains is not None:
        spectrum = Spectrum(None, spectrum.rows, sketch.gains)
    y, log_rho, product = spectrum.rotate(b), tables.rho.log(), normal(spectrum.rows)
    outside = spectrum.outside(b, y)
    variance = None if noise_std is None else noise_std.clamp(eps, 1 / eps).square()
    # Where all singular values are equal, the residual says nothing about ρ. This weak prior, just
    # above rounding, then picks a value that serves with and without noise.
    strength = 0.05 + 100 * rows * eps if variance is None else 0.0
    prior = (tables.rho / (0.003 * tables.rho[:, -1:])).log().abs() * strength

    def estimate(z: Tensor, rho_factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        e = y - spectrum.rows.apply(z)
        misfit = norm(e)
        deviance, _ = tables.deviance(misfit if flat else e, outside, rows, variance)
        rho = total(tables.belief(deviance + prior) * log_rho).exp() * rho_factor
        if sketch.tridiagonal is None:
            inverse = 1 / (spectrum.eigenvalues + rho)
            share = spectrum.trace(spectrum.eigenvalues * inverse).clamp(min=eps) / m
            rest = spectrum.complement(rho * inverse, m)
            r, tau = decouple(spectrum.rows, z, e * (inverse / share), (rest / m).sqrt())
        else:
            # Replacing e frees it, and on a whole spectrum it is large.
            e = spectrum.rows.adjoint(e)
            correction, share = resolve(product, sketch.tridiagonal, e, rho)
            share = (share if n > m else share * (rows / m)).clamp(min=eps)
            correction = correction * share.reciprocal()
            r, tau = z + correction, norm(correction) * ((1 - share).clamp(min=1e-3) / m).sqrt()
        return r, tau.clamp(min=eps), misfit.detach()

    return estimate, norm(y.detach())


class _State(NamedTuple):
    """The estimate x of each sample, and for each signal z and its least misfit so far."""

    x: Tensor
    z: Tensor
    least: Tensor


class SCSANet(Unrolled):
    """Unrolled message passing with the SCSA threshold, from b `(..., n)` to x `(..., m)`.

    The iteration is vector approximate message passing (VAMP), and is not in the SCSA paper.
    From z = 0, each layer estimates ρ, the noise variance over the error variance of z, and takes

        r = z + c·Aᴴ(AAᴴ + ρ)⁻¹(b − Az)        the signal plus noise of a known level τ
        x = scsa_threshold(r, θ, σ)            θ = α·τ
        z ← (x − a·r)/(1 − a), damped          a = the mean of ∂x/∂r

    where c makes r unbiased. Each layer learns α, θ/σ, the damping, and factors on a and ρ. They
    are all ratios, so the state of one net serves another A and any scale of b.

    It is for an x that is truly sparse under an incoherent A. There it is about as accurate as
    `SCSA` even before training. It is no denoiser: on patches in a redundant dictionary its output
    is worse than its input. Use an unrolled `SCSAFIT` there, and `SCSAConvNet` or `transform=` for
    images.

    Args:
        A: A matrix `(n, m)`, one per sample `(..., n, m)`, or an operator.
        layers: The depth.
        noise_std: The standard deviation of the noise, one number or one per sample. Each layer
            estimates it if it is not given, but only from a matrix: with an operator, give it.
        checkpoint: Keep only each layer's output, and recompute the layer in the backward pass.
        nonneg: As for `solve`.
        groups: As for `solve`.
        joint: As for `solve`.
        row_weights: As for `solve`. A matrix is then factored in every call, once for each sample
            that has weights of its own.

    A call may replace `row_weights` and `noise_std`, with gradients. There is no λ or σ to set.

    Example:
        >>> A, b, x = ts.problems.make_problem(100, 200, 15, batch=8, noise_std=0.001)
        >>> bool(ts.metrics.nmse(SCSANet(A)(b), x) < -40)
        True
    """

    _factor = True
    noise_std: float | Tensor | None

    def __init__(
        self,
        A: Any,
        *,
        layers: int = 16,
        noise_std: Any = None,
        checkpoint: bool = False,
        nonneg: bool = False,
        groups: Any = None,
        joint: bool = False,
        row_weights: Any = None,
    ) -> None:
        known = {"nonneg": nonneg, "groups": groups, "joint": joint, "row_weights": row_weights}
        super().__init__(A, "auto", Settings(noise_std, **known))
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
        """Return x, `(..., m)`. The settings replace the layer's for this call."""
        return self._run(b, settings, every_stage=False)

    def _usable(self) -> tuple[str, tuple[str, ...]]:
        return "SCSANet", ("noise_std", "row_weights", "nonneg", "groups", "joint")

    def _alphas(self, problem: Problem, rate: Tensor) -> Tensor:
        """Each layer's α at n/m = rate: `(layers, K, 1)`, or with an α for each entry's group."""
        objective, unit = problem.objective, problem.b_unit
        # The parameter is α at n/m = 1/2.
        shift = _base_alpha(rate) - _base_alpha(unit.new_full((), 0.5))
        alphas, is_complex = self.alpha(unit)[:, None, None] + shift, problem.b.is_complex()
        if objective.is_plain():
            return _for_field(alphas, is_complex)
        # Half of the noise has a sign that is not allowed.
        freedom = (
            objective.groups.members(unit.dtype) * (1 + is_complex) / (1 + objective.is_nonneg())
        )
        return _for_groups(alphas, freedom) / math.sqrt(1 + is_complex)

    def _stages(self, problem: Problem) -> Stages:
        whole, objective, unit = problem.sensing, problem.objective, problem.b_unit
        A, signals = whole.single if isinstance(whole, Joint) else whole, whole.signals

        # Each signal of a set has its own noise and error. They meet only in the threshold.
        def apart(values: Tensor) -> Tensor:
            return values.reshape(-1, values.shape[-1] // signals)

        def together(values: Tensor) -> Tensor:
            return values.reshape(-1, values.shape[-1] * signals)

        rows = unit.new_full((1, 1), A.n) if A.sketch.rows is None else A.sketch.rows
        noise = None if problem.noise_std is None else apart(problem.noise_std.expand(-1, signals))
        estimate, first_misfit = _linear_estimator(A, apart(problem.b), rows, noise)
        mean_rows = rows if rows.shape[0] == 1 else together(rows).mean(-1, keepdim=True)
        alphas = self._alphas(problem, mean_rows / A.m)
        ratios, dampings = self.ratio(unit), self.damping(unit)
        slope_factors, rho_factors = self.slope_factor(unit), self.rho_factor(unit)

        def layer(k: int, state: _State) -> _State:
            r, tau, misfit = estimate(state.z, rho_factors[k])
            if signals == 1:
                theta = alphas[k] * tau
                x, slopes = _denoise(r, theta, theta / ratios[k], objective)
            else:
                x, slopes = _denoise(together(r / tau), alphas[k], alphas[k] / ratios[k], objective)
                x, slopes = apart(x) * tau, apart(slopes)
            a = (total(slopes) * (slope_factors[k] / A.m)).clamp(max=0.9)
            # A least misfit of 0 keeps a signal damped once it has begun to swing.
            swings = misfit > _SWING * state.least
            least = torch.where(swings, 0, state.least.minimum(misfit))
            damping = torch.where(swings, dampings[k].clamp(min=_CALM), dampings[k])
            return _State(together(x), reflect(state.z, r, x, a, damping), least)

        zero = problem.start()
        return layer, _State(zero, apart(zero), first_misfit)

    def extra_repr(self) -> str:
        return ", ".join(filter(None, [super().extra_repr(), f"layers={self._depth}"]))
