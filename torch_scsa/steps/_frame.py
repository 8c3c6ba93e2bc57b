"""One iteration in a frame: threshold, step towards the data, extrapolate.

The constants here and in the schedule of `methods.frame` were chosen on scikit-image's photographs
and PyWavelets' ECG, under random, Fourier, coil, inpainting and blur operators.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import largest
from torch_scsa.linear._data_step import DataStep
from torch_scsa.linear._start import smooth_start
from torch_scsa.steps._frame_threshold import Frame

# FISTA's momentum after a dozen steps. It grows no further, because θ keeps moving the target.
MOMENTUM = 0.8
# ρ at the noise level, over the size of S² where A is strong. It keeps the noise in x nearly white.
# No correction then exceeds 4/3 of the error, and this momentum is stable up to 1.38.
_RHO = 1 / 3
# The steps of conjugate gradients in an iteration. Each starts from the last one's result, so the
# correction is exact at a fixed point however few they are.
STEPS = 4
# At the least ρ, x settles only with this many. With fewer, the momentum amplifies their error.
SETTLING_STEPS = 6
# The least share of ρ. Below it those steps would miss directions, in which the kept correction
# would then pile up.
_LEAST_RHO = 1 / 16
# The steps that measure the response to noise, once and from zero.
_COLD_STEPS = 6
# θ/σ times the penalty's curvature, if A sees all of x. At 1 the threshold would begin to jump.
# The less A sees, the less concavity it can hold in check, so this shrinks in proportion.
_RATIO = 0.6
# θ falls by this share an iteration if A sees all of x, and likewise more slowly if not.
_FALL = 0.3
# Those two shrink no further than this, which bounds the descent at about 230 iterations.
_LEAST_SEEN = 0.1
# The threshold that removes noise best, in units of its level in x.
_PER_NOISE = 1.7
# It is this many times higher where few coefficients are signal: in a volume, a spectrogram or
# decorrelated colours.
IF_VERY_SPARSE = 1.3
# The first threshold, over the largest detail of the start.
_FIRST = 0.5
# The lowest threshold, over the first one, and in roundings of x.
_RANGE, _ROUNDINGS = 2**-8, 256


class Iterate(NamedTuple):
    """All `(B, m)`: the thresholded signal, its correction, and the next to be thresholded."""

    z: Tensor
    d: Tensor
    y: Tensor

    def answer(self, frame: Frame, noisy: Tensor) -> Tensor:
        """x. The correction is noise as far as noise accounts for θ, and otherwise fine detail."""
        return frame.objective.constraint.project(self.z + (1 - noisy.square()) * self.d)


class Levels(NamedTuple):
    """What the thresholds of a sample are measured against, each `(B, 1)`.

    Attributes:
        first, lowest: The range of θ.
        per_noise: The θ that suits noise of level 1 in b.
        fall: The share by which θ may fall in an iteration.
        ratio: θ/σ.
        noise: The least level of noise that the loss implies.
        least_rho: The least share of its full size that ρ may have.
    """

    first: Tensor
    lowest: Tensor
    per_noise: Tensor
    fall: Tensor
    ratio: Tensor
    noise: Tensor
    least_rho: Tensor


def lam_per_theta(A: DataStep, typical: Tensor | float) -> Tensor:
    """λ/θ. With orthogonal rows and a basis, a fixed point is stationary for this λ.

    `typical` is the weight of a row under the loss.
    """
    return 2 * A.strong * typical


def theta_for(A: DataStep, lam: Tensor, typical: Tensor | float) -> Tensor:
    """The threshold for a given λ. It stays above 0, since the signal is divided by it."""
    return (lam / lam_per_theta(A, typical)).clamp(min=torch.finfo(lam.dtype).eps)


def begin(A: DataStep, frame: Frame, b: Tensor) -> tuple[Iterate, Levels]:
    """The smooth start, corrected, and the levels that follow from it."""
    rho = _RHO * A.strong
    gain, seen = A.response(rho, _COLD_STEPS)
    z = smooth_start(A.map, b, frame.shape, frame.ndim())
    d, _ = A.towards(b, z, rho, STEPS)
    rounding = _ROUNDINGS * torch.finfo(b.dtype).eps * largest(z + d).clamp(min=1)
    first = torch.maximum(_FIRST * largest(frame.details(z + d)), rounding)
    lowest = torch.maximum(_RANGE * first, rounding)
    gain, seen = gain.expand_as(first), seen.clamp(_LEAST_SEEN, 1.0).expand_as(first)
    ratio = _RATIO / frame.objective.penalty.curvature * seen
    per_noise = _PER_NOISE * (IF_VERY_SPARSE if frame.is_very_sparse() else 1)
    zero = torch.zeros_like(first)
    levels = Levels(first, lowest, per_noise * gain, _FALL * seen, ratio, zero, zero + _LEAST_RHO)
    return Iterate(z, d, z + d), levels


def frame_step(
    A: DataStep,
    b: Tensor,
    now: Iterate,
    z: Tensor,
    noisy: Tensor,
    levels: Levels,
    momentum: Tensor | float,
    steps: int = STEPS,
) -> tuple[Iterate, Tensor]:
    """The iterate that follows from z, the threshold of `now.y`, and b − Az.

    The noise calls for the share `noisy` of θ. ρ has that share of its full size, so that θ·ρ is
    constant on the way down.
    """
    rho = _RHO * A.strong * noisy.clamp(min=levels.least_rho)
    d, residual = A.towards(b, z, rho, steps, now.d)
    x = z + d
    return Iterate(z, d, x + momentum * (x - now.z - now.d)), residual
