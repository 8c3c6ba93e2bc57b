"""Message passing under a loss: generalised VAMP (Schniter, Rangan and Fletcher).

Each row is predicted from all the others. The loss turns that prediction and the row's own b into a
response, which is Ax plus noise of one level. So the factors of A serve every sample unchanged.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import changed, total
from torch_scsa.objective._term import Term
from torch_scsa.steps._message_passing import (
    Messages,
    PassingData,
    PassingModel,
    believe,
    passing_step,
)

# The rows are taken to keep at least this share of their freedom, since it is divided by.
_SPARE = 0.02
# Outliers can turn the mean curvature negative. It is at least this share of the mean weight.
_FLATTEST = 0.25
# The noise of a response falls with τ and is no floor to it, so τ gets this long to fall further.
_PATIENCE = 6
# Rows far heavier than the mean overshoot, unless this share of the old response stays.
_DAMPING = 0.5


class Response(NamedTuple):
    """What stands in for b.

    Attributes:
        b: The response, `(B, n)`.
        z: The estimate of Ax at which the loss was linearised.
        typical: The curvature that the loss has for it, `(B, 1)`.
        scale: The level of b − z, if the loss has a scale.
    """

    b: Tensor
    z: Tensor
    typical: Tensor
    scale: Tensor


class Propagation(NamedTuple):
    messages: Messages
    response: Response
    n_iter: Tensor
    done: Tensor


class PropagationData(NamedTuple):
    """`level` is the noise's for a curvature of 1, if that is known."""

    passing: PassingData
    b: Tensor
    loss: Term
    level: Tensor | None


def respond(loss: Term, b: Tensor, prediction: Tensor, doubt: Tensor, z: Tensor) -> Response:
    """The response to a prediction of Ax whose variance is `doubt` times that of unit noise.

    A loss with a scale takes that variance into its scale. Any other is linearised at z.
    """
    scale = torch.ones_like(doubt)
    if loss.loss.has_scale:
        z, scale = prediction, loss.noise(prediction, b)
        loss = loss.at(scale)
        least = _FLATTEST * loss.mean_weight(z, b)
        slope = typical = loss.mean(loss.curvature(z, b)).maximum(least)
        pull = loss.residual(z, b)
    else:
        weight = loss.weight(z, b)
        kept = (1 + doubt * weight).reciprocal()
        pull, slope = (
            (loss.residual(z, b) + weight * (z - prediction)) * kept,
            loss.mean(weight * kept),
        )
        z, typical = prediction + doubt * pull, slope / loss.mean(kept * loss.gain.sign())
    tiny = torch.finfo(doubt.dtype).eps ** 2
    return Response(prediction + pull / slope.clamp(min=tiny), z, typical.clamp(min=tiny), scale)


def first_response(loss: Term, b: Tensor) -> Response:
    """The response to no prediction at all."""
    zero, guess = torch.zeros_like(b), loss.guess(b)
    return respond(loss, b, zero, (_SPARE * loss.mean_weight(guess, b)).reciprocal(), guess)


def _fed(model: PassingModel, data: PropagationData, response: Response) -> PassingData:
    spectrum = model.A.spectrum
    y = spectrum.rotate(response.b)
    variance = None if data.level is None else data.level.square() / response.typical
    return changed(data.passing, y=y, outside=spectrum.outside(response.b, y), variance=variance)


def propagation_step(model: PassingModel, data: PropagationData, state: Propagation) -> Propagation:
    """A new response, and an iteration of message passing on it."""
    A, old, passing = model.A, state.response, _fed(model, data, state.response)
    e, belief, _ = believe(A, passing, state.messages)
    fitted = passing.y - e * A.fit.adjoint(belief)
    fitted = fitted if A.spectrum.basis is None else A.spectrum.basis.apply(fitted)
    leverage = total(belief * A.share) * state.messages.z.shape[-1] / passing.n
    spare = (1 - leverage).clamp(min=_SPARE)
    # This is the prediction of each row by a fit that leaves it out.
    prediction = old.b - (old.b - fitted) / spare
    new = respond(data.loss, data.b, prediction, (1 / spare - 1) / old.typical, old.z)
    if not data.loss.loss.has_scale:
        new = changed(new, b=new.b.lerp(old.b, _DAMPING))
    messages = passing_step(model, _fed(model, data, new), state.messages)
    done = (messages.stalled >= _PATIENCE) | ~(messages.tau > 16 * torch.finfo(spare.dtype).eps)
    return Propagation(messages, new, messages.n_iter, done | state.done)
