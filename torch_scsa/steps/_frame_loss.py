"""A loss in a frame: the step towards the data takes a working response in the place of b.

The constants were chosen on scikit-image's photographs, flat shapes and synthetic notes, under
stuck pixels, heavy tails, clipping, counts and labels.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import changed, inner, total
from torch_scsa.linear._data_step import DataStep, rms
from torch_scsa.objective._term import Term
from torch_scsa.steps._frame import Iterate, Levels, begin
from torch_scsa.steps._frame_threshold import Frame

# A row with less than its full weight takes several steps to follow θ, which therefore falls at
# this share of its usual rate. Clipped rows come in long runs, which take longer still.
_PACE, _PACE_CLIPPED = 0.5, 0.25
# θ starts this many times above what b shows, since clipping hides the peaks; and for counts and
# labels at least this many times above where it will end.
_HIGHER = 3.0
# Outliers set the first θ, so they must not set the last. b's unit can be 64 times its median.
_LOWEST = 2**-14
# No outlier enters the start at more than this, in that unit, so that squares stay in range.
_LARGEST = 2**20
# A row is suspect if the loss halves its weight at this many times the noise level that θ suits.
_SUSPECT = 1.2
# The scale, over that noise level. Wide, it lets outliers pass the threshold together;
# narrow, it takes corners for outliers. So it is this over the fourth root of the suspects' share.
_WIDTH, _NARROWEST, _WIDEST = 0.58, 1.0, 2.0
# However it has swung, the response goes this share of the way to where the loss wants it.
_SLOWEST = 1 / 16


class Response(NamedTuple):
    """What a step fits. With the squared loss that is b, and the rest are None.

    Attributes:
        b: Az plus a step down the loss, as `DataStep.level` makes it, `(B, n)`.
        pull: The way from the last response to that, of which `b` has gone the share `rate`.
        share: Each row's weight, but at most the typical one, 1.
        misfit: The root mean square of the step, `(B, 1)`.
    """

    b: Tensor
    pull: Tensor | None
    rate: Tensor | None
    share: Tensor | None
    misfit: Tensor | None


class Start(NamedTuple):
    """What the iteration starts from.

    Attributes:
        frame: With the loss divided by `typical`.
        typical: The typical weight of a row, `(B, 1)`, which is a factor of λ/θ.
        pace: The share of `levels.fall` that a solve should take. A fixed depth does better to
            get further.
    """

    frame: Frame
    iterate: Iterate
    response: Response
    levels: Levels
    typical: Tensor | float
    pace: float


def _with_scale(A: DataStep, frame: Frame, loss: Term, b: Tensor) -> Start:
    target = A.level(b / (b.detach().abs() / _LARGEST).clamp(min=1))
    iterate, levels = begin(A, frame, target)
    if loss.loss._censors:
        levels, pace = changed(levels, first=_HIGHER * levels.first), _PACE_CLIPPED
    else:
        # Outliers pull in proportion to θ, like noise that a smaller ρ would lift above it.
        full, lowest = torch.ones_like(levels.first), levels.lowest.clamp(max=_LOWEST)
        levels, pace = changed(levels, lowest=lowest, least_rho=full), _PACE
    return Start(frame, iterate, _first_response(target), levels, 1.0, pace)


def _with_known_noise(A: DataStep, frame: Frame, loss: Term, b: Tensor) -> Start:
    loss = Term(loss.loss._smoothed(), loss.unit, loss.gain)
    target = A.level(loss.response(loss.guess(b), b))
    iterate, levels = begin(A, frame, target)
    # Weights span decades. The typical one is their geometric mean where the signal has its detail.
    least = torch.finfo(b.dtype).eps ** 2
    logs = loss.weight(A.measure(iterate.z), b).clamp(min=least).log()
    detail = (A.measure(frame.details(iterate.z)).square() + least) * loss.gain
    typical = (inner(logs, detail) / total(detail).clamp(min=least)).exp()
    # A residual's variance is its weight, so the step is noisiest in a row of the typical weight.
    noise = rms(loss.unit * loss.gain, A.rows) * typical.rsqrt()
    end = levels.per_noise * noise
    first, lowest = levels.first.maximum(_HIGHER * end), levels.lowest.maximum(end)
    levels = changed(levels, first=first, lowest=lowest, noise=noise)
    frame = changed(frame, objective=frame.objective.under(loss.over(typical)))
    return Start(frame, iterate, _first_response(target), levels, typical, _PACE)


def _first_response(b: Tensor) -> Response:
    one = torch.ones_like(b.real[:, :1])
    return Response(b, torch.zeros_like(b), one, torch.ones_like(b.real), one)


def start_of(A: DataStep, frame: Frame, b: Tensor) -> Start:
    """`begin`, under the loss of the frame's objective."""
    loss = frame.objective.loss
    if isinstance(loss, Term):
        return (_with_scale if loss.loss.has_scale else _with_known_noise)(A, frame, loss, b)
    target = A.level(b)
    iterate, levels = begin(A, frame, target)
    return Start(frame, iterate, Response(target, None, None, None, None), levels, 1.0, 1.0)


def _scale(loss: Term, fit: Tensor, b: Tensor, theta: Tensor, per_noise: Tensor) -> Tensor:
    """The scale of a loss that has one. It falls with θ, so outliers are shed largest first."""
    if loss.loss._censors:
        # Any more than the noise would push the clipped rows outwards.
        return loss.noise(fit, b)
    suspect = loss.at(_SUSPECT * theta / per_noise).weight(fit, b) < 0.5
    width = _WIDTH * loss.mean(suspect * loss.gain).pow(-0.25)
    return width.clamp(_NARROWEST, _WIDEST) * theta / per_noise


def respond(
    A: DataStep, frame: Frame, b: Tensor, last: Response, z: Tensor, theta: Tensor, levels: Levels
) -> Response:
    """The response that follows `last`, at the signal z that the threshold θ gave."""
    loss = frame.objective.loss
    if not isinstance(loss, Term):
        return last
    assert last.pull is not None
    assert last.rate is not None
    fit = A.measure(z)
    if loss.loss.has_scale:
        loss = loss.at(_scale(loss, fit, b, theta, levels.per_noise))
    # A gradient step for the typical weight, but no further than Newton's in a heavier row.
    weight = loss.weight(fit, b)
    step = loss.residual(fit, b) / weight.clamp(min=1)
    wanted = A.level(fit + step)
    # The step can be steep in z, as for a rare label. Then it swings back and forth until damped.
    pull = (wanted - last.b).detach()
    rate = torch.where(inner(pull, last.pull) < 0, last.rate / 2, last.rate).clamp(min=_SLOWEST)
    damped = wanted + (1 - rate) * (last.b - wanted)
    misfit = rms(step, A.rows)
    if loss.loss.has_scale and not loss.loss._censors:
        # A narrow scale shortens the step too. Judged by that alone, θ would never stop falling.
        misfit = misfit.maximum(loss.noise(fit, b))
    return Response(damped, pull, rate, weight.clamp(max=1), misfit.detach())
