"""Vector approximate message passing that learns the noise and the signal as it goes.

The state is z, the signal plus an error of variance v that is independent of the noise, whose
variance is s². With ρ = s²/v, one iteration is `decouple`, a denoiser, and `reflect`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.linalg import linalg
from torch_scsa._base.rows import norm, total
from torch_scsa.linear._maps import Map
from torch_scsa.linear._resolvents import Resolvents
from torch_scsa.steps._prior import Tabulated
from torch_scsa.steps._slab import Slab

# Mixing in a little of the old z damps the oscillation that a finite A brings.
DAMPING = 0.05
# An operator has structure, such as a full centre of k-space, in which a few neighbours overshoot
# while τ falls fast. It gets more damping for so many iterations; later it would only stall.
_EARLY_DAMPING, EARLY = 0.3, 4
# Iterations before the first look at who is done, and between two looks. A device waits for each.
FIRST, EVERY = 6, 3
# τ has to fall by this factor to count as progress.
PROGRESS = 0.95
# Near the limit of recovery, τ creeps for this many iterations before it breaks through.
_PATIENCE = 36
# No τ is below s. Once s² is this share of τ², splitting gains the little that is left.
_NEAR_FLOOR = 0.5
# Where all singular values are equal, e cannot tell error from noise, but the denoiser can. Its own
# estimate of v is trusted to this standard deviation of log v.
V_ERROR = 0.7
# The denoiser's mean slope a is kept below this, since the next z is divided by 1 − a.
STEEPEST = 0.95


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


def reflect(z: Tensor, r: Tensor, x: Tensor, a: Tensor, damping: Tensor | float) -> Tensor:
    """The next z: (x − a·r)/(1 − a), from which r's noise has cancelled, mixed with the old z."""
    fresh = torch.addcmul(x, r, a, value=-1)
    return torch.addcdiv(z * damping, fresh, (1 - a) / (1 - damping))


def _whitened(r: Tensor, error: Tensor, signals: int, n: Tensor) -> Tensor:
    """r with its signals mixed so that their errors are uncorrelated and equally large.

    The prior takes that for granted. But signals that resemble each other have errors that do, and
    the signal that converges slowest soon has all the error.
    """
    r, error = r.unflatten(1, (signals, -1)), error.unflatten(1, (signals, -1))
    error = error / norm(error.flatten(1))[..., None].clamp(min=torch.finfo(n.dtype).tiny)
    # A sample covariance is too small in some directions, unless it is drawn towards a sphere.
    shrinkage = (signals**2 / n).clamp(max=1)[..., None]
    sphere = torch.eye(signals, dtype=n.dtype, device=n.device)
    covariance = error @ error.mH * (signals * (1 - shrinkage)) + sphere * shrinkage
    factor, _ = linalg(torch.linalg.cholesky_ex, covariance)
    white: Tensor = linalg(torch.linalg.solve_triangular, factor, r, upper=False)
    return white.flatten(1)


class PassingModel(NamedTuple):
    A: Resolvents
    prior: Tabulated | Slab

    def is_shared(self) -> bool:
        return self.A.is_shared()

    def take(self, index: Tensor) -> "PassingModel":
        return PassingModel(self.A.take(index), self.prior)


class PassingData(NamedTuple):
    y: Tensor
    variance: Tensor | None
    outside: Tensor
    weights: Tensor | None
    n: Tensor
    signals: int
    damped_until: Tensor | None


class Messages(NamedTuple):
    """z, with the variance v of its error, and r, the signal plus noise of level τ."""

    z: Tensor
    v: Tensor
    r: Tensor
    tau: Tensor
    prior: Tensor
    histogram: Tensor | None
    best: Tensor
    stalled: Tensor
    n_iter: Tensor
    done: Tensor


def progress(
    tau: Tensor, best: Tensor, stalled: Tensor, variance: Tensor, told: bool, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The best τ, the iterations since then, and whether to stop. A kernel runs this on numbers."""
    growth, floor = tau / best, variance / tau**2
    better = growth < PROGRESS
    stalled = torch.where(better, 0, stalled + 1)
    # The nearer τ is to the floor, the less there is to wait for.
    going = stalled * torch.clamp_min(floor**2, _NEAR_FLOOR**2 / _PATIENCE) < _NEAR_FLOOR**2
    going = going & (tau > 16 * eps)
    if told:
        going = going & (floor <= _NEAR_FLOOR)
    return torch.where(better, tau, best), stalled, ~going


def believe(A: Resolvents, data: PassingData, state: Messages) -> tuple[Tensor, Tensor, Tensor]:
    """The residual e = Uᴴ(b − Az), how well each ρ explains it, and s² at each."""
    e = data.y - A.spectrum.rows.apply(state.z)
    deviance, variance = A.deviance(e, data.outside, data.n, data.variance)
    if data.variance is None:
        off = (variance / state.v).log() - A.log_rho
        deviance = torch.addcmul(deviance + A.rho_prior, off, off, value=V_ERROR**-2)
    return e, A.belief(deviance), variance


def passing_step(model: PassingModel, data: PassingData, state: Messages) -> Messages:
    """One iteration, averaged over ρ."""
    A, eps = model.A, torch.finfo(state.tau.dtype).eps
    e, belief, variance = believe(A, data, state)
    r, tau = decouple(A.spectrum.rows, state.z, e * A.gain.adjoint(belief), total(belief * A.rest))
    tau = tau.clamp(min=eps)
    white = None if data.signals == 1 else _whitened(r, r - state.z, data.signals, data.n)
    x, slope, prior, histogram = model.prior.denoise(r, tau, state.prior, data.weights, white)
    a = slope.clamp(eps, STEEPEST)
    damping: Tensor | float = DAMPING
    if data.damped_until is not None:
        damping = torch.full_like(a, DAMPING).where(
            state.n_iter >= data.damped_until, _EARLY_DAMPING
        )
    z = reflect(state.z, r, x, a, damping)

    told = data.variance is not None
    noise = variance if told else total(belief * variance)
    best, stalled, done = progress(tau, state.best, state.stalled, noise, told, eps)
    v = state.v if told else tau.square() * a / (1 - a)
    return Messages(
        z, v, r, tau, prior, histogram, best, stalled, state.n_iter + 1, done | state.done
    )
