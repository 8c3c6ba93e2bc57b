"""One stage of `SCSAConvNet`: filter, threshold by the surroundings, and synthesise.

The filters are 8×8 at a stride of 2. They act as 4×4 filters on the four phases of the image,
which a CPU does in less than half the time. The constants here give saved weights their meaning.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from torch_scsa._base.onnx import plus
from torch_scsa._base.rows import squared
from torch_scsa._base.tensors import is_traced
from torch_scsa.engine._loop import Runner
from torch_scsa.nn._kept import is_transformed
from torch_scsa.objective._removal import removed_share
from torch_scsa.operators._dct import cosines
from torch_scsa.operators._strips import overlap_add, strips
from torch_scsa.operators._support import join_parts, modulus, split_parts

WINDOW, FILTERS, CONTEXT = 8, 48, 16
# θ/σ. At 1 the threshold would begin to jump.
_RATIO = 0.6
# The highest threshold, in units of the local level of the error.
_HIGHEST = 8.0
# The share of the whole image in the local level, which keeps it above 0 inside a hole.
_WHOLE = 0.02
_MARGIN, _TAPS = WINDOW // 2, WINDOW // 2


class Weights(NamedTuple):
    """The parameters of a stage.

    Attributes:
        analysis, synthesis: The filters, as coefficients on `zero_mean_basis`.
        gather, noise: From the coefficients' sizes, and from the noise level, to the context.
        spread: A 3×3 convolution of the context.
        gate, gate_bias: From the context to the thresholds.
        trust: From the context to the length of the next data step.
    """

    analysis: Tensor
    synthesis: Tensor
    gather: Tensor
    noise: Tensor
    spread: Tensor
    gate: Tensor
    gate_bias: Tensor
    trust: Tensor


def _patterns(size: int) -> NDArray[np.float64]:
    """The 2-D cosines but the constant one, `(size² − 1, size, size)`."""
    table = cosines(size)
    patterns: NDArray[np.float64] = np.einsum("ik,jl->klij", table, table)
    return patterns.reshape(-1, size, size)[1:]


def zero_mean_basis() -> NDArray[np.float64]:
    """An orthonormal basis of the filters that ignore a constant, in phases: `(63, 4·4·4)`."""
    phases = _patterns(WINDOW).reshape(-1, _TAPS, 2, _TAPS, 2).transpose(0, 2, 4, 1, 3)
    return phases.reshape(-1, WINDOW**2)


def initial_weights() -> Weights:
    """A stage that thresholds the 7×7 DCT at the level of the error, whatever the context."""
    size = WINDOW - 1
    analysis = np.pad(_patterns(size), ((0, 0), (0, 1), (0, 1)))
    # At a stride of 2, four windows meet a pixel with an even tap or three with an odd one.
    cover = np.resize([4, 3], WINDOW)
    synthesis = analysis / np.outer(cover, cover)
    basis = _patterns(WINDOW).reshape(-1, WINDOW**2).T
    # Seeded, because a layer must draw nothing from the global generator.
    draw = np.random.default_rng(0).standard_normal
    values = (
        analysis.reshape(FILTERS, -1) @ basis,
        synthesis.reshape(FILTERS, -1) @ basis * _OVERLAP,
        draw((CONTEXT, FILTERS)) * 0.5 + 0.1,
        np.zeros(CONTEXT),
        draw((CONTEXT, CONTEXT, 3, 3)) * 0.25,
        np.zeros((FILTERS, CONTEXT)),
        np.zeros(FILTERS),
        np.zeros(CONTEXT),
    )
    return Weights(*(torch.tensor(value, dtype=torch.float32) for value in values))


# Fixed gains, which bring all parameters to one scale and so let them share a learning rate.
_OVERLAP, _GATHER, _SPREAD, _GATE = 16.0, 0.5, 0.25, 4.0


def _mirrored(images: Tensor, axis: int) -> Tensor:
    """torch's reflecting pad has no deterministic gradient on CUDA, and raises if asked for one."""
    size = images.shape[axis]
    extra = _MARGIN + size % 2
    before, after = images.narrow(axis, 1, _MARGIN), images.narrow(axis, size - 1 - extra, extra)
    return torch.cat([before.flip(axis), images, after.flip(axis)], axis)


def _phases(images: Tensor) -> Tensor:
    """`(N, H, W)`, mirrored at the edges and to even sizes, as `(N, 4, h + 3, w + 3)`."""
    phases = functional.pixel_unshuffle(_mirrored(_mirrored(images, -1), -2)[:, None], 2)
    # This is `channels_last`, which `vmap` does not take by that name.
    return phases.movedim(1, -1).contiguous().movedim(-1, 1)


def _crop(full: Tensor, margin: int, like: Tensor) -> Tensor:
    height, width = like.shape[-2:]
    return full[:, 0, margin : margin + height, margin : margin + width]


def local_level(error: Tensor) -> Tensor:
    """The root mean square of `error` `(N, H, W)` in 16×16 around each window: `(N, 1, h, w)`."""
    local = _phases(squared(error)).mean(1, keepdim=True)
    for size, padding in (((2 * _TAPS, 1), (_TAPS // 2, 0)), ((1, 2 * _TAPS), (0, _TAPS // 2))):
        local = functional.avg_pool2d(local, size, 1, padding, count_include_pad=False)
    whole = local.mean((-2, -1), keepdim=True)
    return plus(local + _WHOLE * whole, torch.finfo(local.dtype).eps ** 2).sqrt()


def _removal(c: Tensor, size: Tensor, gate: Tensor) -> Tensor:
    """What the threshold takes from c. θ is the level over the factor that `gate` gives."""
    return c * removed_share(size * (gate.exp2() + 1 / _HIGHEST), size.new_full((), _RATIO))


class _Flat(NamedTuple):
    """`(count, parts)`, `(count,)` and `(count,)`, so that one compiled form serves every size."""

    c: Tensor
    size: Tensor
    gate: Tensor


def _flat_removal(_: None, flat: _Flat) -> Tensor:
    return _removal(flat.c.mT, flat.size, flat.gate)


def _fused_removal(c: Tensor, size: Tensor, gate: Tensor) -> Tensor:
    if is_traced() or gate.requires_grad or is_transformed(gate):
        return _removal(c, size, gate)
    # In the order of memory, where the filters come last.
    c, size, gate = (values.movedim(-3, -1) for values in (c, size, gate))
    with torch.no_grad():
        flat = _Flat(c.flatten(1).mT, size.flatten(), gate.flatten())
        return Runner(1, True).call(_flat_removal, None, flat).view(c.shape).movedim(-1, -3)


def denoise(
    weights: Weights,
    basis: Tensor,
    y: Tensor,
    level: Tensor,
    noise: Tensor,
    context: Tensor,
    bias: Tensor,
    fused: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """y − Vᵀ(c − scsa_threshold(c, θ, θ/0.6)) with c = W·y, the new context, and the trust.

    Args:
        y: Real or complex images, `(N, H, W)`.
        level: The level of their error, `(N, 1, h, w)`.
        noise: The share of noise in that error, likewise.
        context: The last stage's, `(N, 16, h, w)`.
        bias: What is known about the problem as a whole, `(N, 16, 1, 1)`.
        fused: Compile the threshold, where no gradient is wanted.
    """
    analysis, synthesis = (
        (coefficients @ basis).reshape(FILTERS, 4, _TAPS, _TAPS)
        for coefficients in (weights.analysis, weights.synthesis / _OVERLAP)
    )
    phases = _phases(split_parts(y).flatten(0, 1))
    rows, columns = level.shape[-2:]
    contexts = []

    def removed(strip: range) -> Tensor:
        # One more row on either side, for the 3×3 convolution.
        seen = slice(max(strip.start - 1, 0), min(strip.stop + 1, rows))
        own = slice(strip.start - seen.start, strip.stop - seen.start)
        c = functional.conv2d(phases[:, :, seen.start : seen.stop + _TAPS - 1], analysis)
        c = c.unflatten(0, (-1, y.shape[0]))
        size = modulus(c) * level[:, :, seen].reciprocal()
        evidence = functional.conv2d(size, _GATHER * weights.gather[..., None, None])
        mixed = evidence.relu().log1p() + context[:, :, seen] + bias
        mixed = torch.addcmul(mixed, weights.noise[:, None, None] * _GATE, noise[:, :, seen])
        now = functional.conv2d(mixed, _SPREAD * weights.spread, padding=1).tanh()
        gate = functional.conv2d(now, 2 * weights.gate[..., None, None], _GATE * weights.gate_bias)
        contexts.append(now[:, :, own])
        taken = _fused_removal(c, size, gate) if fused else _removal(c, size, gate)
        taken = taken.flatten(0, 1)
        return functional.conv_transpose2d(taken[:, :, own], synthesis)

    plan = strips(rows, phases.shape[0] * FILTERS * columns, 16, y.device)
    taken = _crop(functional.pixel_shuffle(overlap_add(removed, plan, phases, 2), 2), _MARGIN, y)
    context = contexts[0] if len(contexts) == 1 else torch.cat(contexts, 2)
    trust = (context.movedim(1, -1) @ weights.trust)[:, None]
    trust = _crop(functional.interpolate(trust, scale_factor=2.0), 1, y)
    return y - join_parts(taken.unflatten(0, (-1, y.shape[0]))), context, trust
