"""The rules by which `auto` sets λ and σ, scores an estimate and checks it.

They are plain arithmetic, which runs on tensors `(B, 1)` and, inside a kernel, on numbers.
"""

import math

import torch
from torch import Tensor

# The largest violation, as a share of λ, of a converged answer and of one only passed through.
ACCURACY, ROUGH = 0.04, 0.15
# The violation is twice the gradient's error, and splitting only guesses it. One sample that
# misses makes a whole batch wait for a second round, so the first leaves a margin.
FIRST_GOAL = ACCURACY / 2.5
# With more than this share of the measurements used up, the residual says too little.
FULL = 0.9
# λ falls by at most this factor in a round, so that each round starts near its answer.
FALL = 5.0
# Cross-validation is itself uncertain, by about 1/√n, and now and then picks a fit far too rich.
# A fit that uses up all the measurements, or is all uncertain, has to win by this many times that.
_CAUTION = 4.0
# A threshold moves the entries of r by about τ. By this many τ, message passing was mistaken.
_DISAGREEMENT = 1.5
# If splitting lowers τ by this factor, it has broken through where message passing had stalled.
# A factor of up to √2 is only what message passing left for it to do.
_BREAKTHROUGH = 0.6
# A difference of this many standard deviations is clear.
DEVIATIONS = 3
# A threshold's bias adds to the residual. Its square may be this many times that of the noise.
_SLACK = 2.0


def rounding_floor(peak: Tensor, eps: float) -> Tensor:
    """The smallest λ against which rounding in the gradient is negligible, given max|x|."""
    return torch.clamp_min(peak, 1) * (256 * eps)


def tolerated(lam: Tensor, floor: Tensor, accuracy: float) -> Tensor:
    """The largest violation that counts as stationary, given the `rounding_floor`."""
    return accuracy * torch.maximum(lam, floor)


def resting_share(df: Tensor, m: int, most: Tensor) -> Tensor:
    """The share at which message passing rests with this df, where no ρ gives above `most`."""
    return torch.minimum(torch.clamp_min(df, 0.5) / m, FULL * most)


def steepest_threshold(rows: Tensor, m: int) -> Tensor:
    """The largest mean slope that leaves some measurements unused."""
    return torch.where(rows < m, rows * (FULL / m), 1)


def lam_and_sigma(
    theta: Tensor, ratio: Tensor, step: Tensor, least: Tensor, curvature: float
) -> tuple[Tensor, Tensor]:
    """λ, at least `least`, and σ, for the threshold θ of x + step·Aᴴ(b − Ax) and θ/σ."""
    lam = torch.maximum(2 * theta / step, least)
    return lam, lam * step * (curvature / 2) / ratio


def noise_in_r(residual_norm: Tensor, step: Tensor, df: Tensor, rows: Tensor, eps: float) -> Tensor:
    """τ, the level of the noise in r = x + step·Aᴴ(b − Ax)."""
    spare = rows - torch.minimum(df, FULL * rows)
    return torch.clamp_min(residual_norm * torch.sqrt(step / spare), eps)


def caution(share: Tensor, rows: Tensor) -> Tensor:
    """The factor by which a fit has to win, if this share of it is uncertain."""
    return torch.exp(_CAUTION * share / torch.sqrt(rows))


def plausible(rss: Tensor, df: Tensor, rows: Tensor, noise_std: Tensor) -> Tensor:
    """A fit gets no credit for a residual two standard deviations below the stated noise."""
    spare = torch.clamp_min(rows - df, 0)
    return torch.maximum(rss, noise_std**2 * (spare - torch.sqrt(8 * spare)))


def cross_validated(rss: Tensor, df: Tensor, rows: Tensor, wrong: Tensor | float) -> Tensor:
    """Generalised cross-validation, ‖b − Ax‖²/(n·(1 − df/n)²); inf where it says nothing.

    `wrong` is the share of ‖x‖² that is known to be uncertain, though Ax would not show it.
    """
    used = df / rows
    value = rss / rows / (1 - used) ** 2 * caution(used + wrong, rows)
    return torch.where((used < 1) & (value >= 0), value, math.inf)


def settled_rss(residual_norm: Tensor, violation: Tensor, lam: Tensor) -> Tensor:
    """df is counted for a stationary point. Short of one, x fits b more freely than it shows."""
    return residual_norm**2 * torch.clamp_min(violation / lam + (1 - ROUGH), 1)


def agrees(distance: Tensor, m: int, tau: Tensor, lam: Tensor) -> Tensor:
    """Whether an x this far from message passing's r bears it out."""
    return distance < torch.maximum(tau, lam / 2) * (_DISAGREEMENT * math.sqrt(m))


def broke_through(tau: Tensor, before: Tensor, lam: Tensor, least: Tensor) -> Tensor:
    """Whether τ has fallen so far that a lower λ would pay."""
    return (tau < _BREAKTHROUGH * before) & (lam > 2 * least)


def chance_factor(spare: Tensor) -> Tensor:
    """The factor by which a χ² with these degrees of freedom may exceed its mean."""
    return 1 + DEVIATIONS * torch.sqrt(2 / spare)


def fits_noise(rss: Tensor, df: Tensor, rows: Tensor, noise_std: Tensor) -> Tensor:
    """Whether the residual is about that of the stated noise, with rows left to show it."""
    spare = rows - df
    return (rss <= _SLACK * noise_std**2 * spare * chance_factor(spare)) & (df < FULL * rows)


def is_white(rss: Tensor, df: Tensor, rows: Tensor, correlation: Tensor) -> Tensor:
    """Whether the mean square `correlation` of the columns with the residual is that of noise.

    Signal that was missed lies where A is strong, and noise lies everywhere alike.
    """
    return correlation * rows <= rss * chance_factor(rows - df)


def is_significant(rss: Tensor, df: Tensor, rows: Tensor, energy: Tensor, nats: Tensor) -> Tensor:
    """Whether a fit gains more likelihood over white noise than the `nats` of its support."""
    spare = rows - df
    return spare * torch.log(energy * spare / (rss * rows)) > 2 * nats
