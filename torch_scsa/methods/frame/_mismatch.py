"""The check that what a frame has left of b is noise.

Noise is sparse in no frame. So if a few long waves explain the residual, far beyond chance, it is
signal that the frame's atoms do not suit.
"""

import math

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, norm, squared, total
from torch_scsa.engine._report import warn_user
from torch_scsa.linear._cg import fading
from torch_scsa.linear._data_step import DataStep
from torch_scsa.operators import DCT, STFT, Operator
from torch_scsa.steps._frame_threshold import Frame

# A window of this length lifts a half-sampled tone far above chance, and still follows a melody.
_WINDOW = 512
# A frame explains little of b if its prediction error is above this share of b's variation: 13 dB.
_LITTLE = 1 / 20
# That error is no noise if waves hold this share of it. They hold half of a missed tone's, and
# under a tenth of a photograph's.
_WAVES = 1 / 4


def _without(A: DataStep, y: Tensor, x: Tensor) -> Tensor:
    """y less the nearest multiple of Ax."""
    image: Tensor = A.map.apply(x)
    return y - image * fading(inner(x, x))(total(image.conj() * y), inner(image, image))


def _in_waves(A: DataStep, frame: Frame, error: Tensor) -> Tensor:
    """The energy that waves take from `error` beyond what they would from noise, `(B, 1)`."""
    ndim = frame.ndim()
    waves: Operator = STFT(frame.shape, _WINDOW) if ndim == 1 else DCT(frame.shape, ndim=ndim)
    c = waves.adjoint(A.map.adjoint(error).reshape(-1, *frame.shape)).flatten(1)
    norms = waves.column_norms()
    assert norms is not None
    atoms = squared(norms.to(c.real).flatten())
    # Donoho and Johnstone's universal threshold: noise is unlikely to give any atom more energy.
    chance = 2 * math.log(c.shape[-1] + 1)
    kept = squared(c) > chance * atoms * inner(c, c) / atoms.sum()
    found = waves((c * kept).reshape(-1, *waves.in_shape)).flatten(1)
    # An atom counts as its share of a degree of freedom.
    by_chance = chance * total(atoms * kept) / A.rows
    return norm(error).square() * (1 - by_chance) - norm(_without(A, error, found)).square()


def warn_of_mismatch(A: DataStep, frame: Frame, b: Tensor, error: Tensor) -> None:
    """Warn if `error`, that of predicting each row of b from the others, is large and not noise."""
    flat = b.new_ones(len(b), A.m)
    variation, error = norm(_without(A, b, flat)).square(), _without(A, error, flat)
    rounding, energy = torch.finfo(b.dtype).eps ** 0.5 * inner(b, b), inner(error, error)
    is_large = energy > _LITTLE * variation.maximum(rounding)
    count = int((is_large & (_in_waves(A, frame, error) > _WAVES * energy)).sum())
    if not count:
        return
    remedy = "operators.DCT(shape), or a larger size of window, for a periodic pattern"
    if isinstance(frame.W, STFT):
        remedy = "a size of window over which the tones stay steady"
    elif frame.ndim() == 1:
        remedy = "operators.STFT(length), which suits steady tones but not pulses"
    warn_user(
        f"transform: {type(frame.W).__name__} explains little of b in {count} of {len(b)} samples "
        "that were solved together. What it leaves of them is waves, not noise, so their x may be "
        f"far off. If those waves are your signal, try {remedy}. See Solution.noise_std."
    )
