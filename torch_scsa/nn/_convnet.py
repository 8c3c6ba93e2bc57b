"""The iteration of `transform=`, unrolled, with learned filters and thresholds."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_scsa._base.checks import check_count
from torch_scsa._base.rows import changed
from torch_scsa._base.tensors import is_traced
from torch_scsa.engine._driver import calibrated, run_fixed
from torch_scsa.engine._input import Settings
from torch_scsa.engine._loop import repeat
from torch_scsa.engine._pair import check_sensing, on_device_of
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._recompute import graphless, recomputed
from torch_scsa.linear._data_step import DataStep, rms
from torch_scsa.linear._sensing import check_values
from torch_scsa.linear._start import smooth_start
from torch_scsa.nn._configured import Configured
from torch_scsa.nn._convstage import (
    CONTEXT,
    WINDOW,
    Weights,
    denoise,
    initial_weights,
    local_level,
    zero_mean_basis,
)
from torch_scsa.nn._held import keep
from torch_scsa.nn._layer import input_shape
from torch_scsa.operators import Operator
from torch_scsa.operators._support import Constant, Shape, ShapeLike, as_shape
from torch_scsa.steps._frame import Iterate

_STAGES = 13
# How many of the last stages `repeats` runs again, chosen on photographs that were held out.
_REPEATED = 4
# The steps of conjugate gradients in a data step, where A's rows are not orthogonal.
_STEPS = 4
# ρ before training, over the mean of A's squared singular values, and the log of its range.
_RHO, _RHO_RANGE = 0.5, 5.0
# The longest data step. Beyond 1 it overshoots, which pays where A sees a small part of the error.
_LONGEST = 3.0
# The momentum before training.
_MOMENTUM = 0.5
# How many numbers describe a problem to the stages, and how many a stage takes besides its bias.
_FEATURES, _CONTROLS = 5, 4
# A graph takes kilobytes a pixel. Beyond this many pixels the backward pass computes it again.
_MOST_KEPT = 2**19


class _State(NamedTuple):
    """An `Iterate` with the residual of its z, and what the stages pass on.

    Attributes:
        x: The estimate after the last stage.
        trained: That after the last stage that was no repeat.
    """

    iterate: Iterate
    residual: Tensor
    context: Tensor | None
    x: Tensor
    trained: Tensor


class SCSAConvNet(Configured):
    """Recovers images `(..., *channels, height, width)` from b = Ax + noise, for any linear A.

    It unrolls the iteration of `solve` with a transform, and learns the transform. Starting from a
    smooth image y that fits b, each stage takes

        c = W·y                                          48 filters of 8×8, at a stride of 2
        z = y − Vᵀ(c − scsa_threshold(c, θ, θ/0.6))      θ follows |c| and the error nearby
        x = z + t·Aᴴ(AAᴴ + ρ)⁻¹(b − Az)                  t for each pixel, ρ for each sample
        y = x + momentum

    W, V and the small networks behind θ, t, ρ and the momentum are learned, 134,100 parameters in
    all. They see only ratios, so one set of weights serves any A, size and units. Channels are
    filtered apart, and a complex coefficient is thresholded by its modulus.

    Args:
        A: An operator, a matrix `(n, m)` or one per sample; or None, to give it in each call.
        shape: The shape of x, where A takes it flattened by rows.
        noise_std: The standard deviation of the noise, one number or one per sample. Without it
            the stages estimate the noise themselves.
        stages: The number of stages that have weights of their own.
        repeats: How many more times the last four stages run. That helps where there are few
            measurements, even with weights that were trained without repeats.
        pretrained: Load the trained weights in the package. Otherwise the filters start as a DCT.
        nonneg: Project the last stage's image onto x ≥ 0. It needs real A and b.
        row_weights: w ≥ 0, shaped like b or one b: the data are w∘b = w∘Ax + noise. 0 marks a
            missing measurement, where b may be NaN. A call may replace it, as it may `noise_std`.
        fused: Compile the threshold with `torch.compile`, for calls without gradients. The first
            such call waits for the compiler.

    Example:
        >>> image = torch.outer(*[torch.linspace(0, 6, 32).sin()] * 2)
        >>> A = ts.operators.Mask(torch.arange(32 * 32).view(32, 32) % 3 == 0)
        >>> filled = SCSAConvNet(A, pretrained=True)(A(image))
        >>> filled.shape, bool(ts.metrics.nmse(filled, image) < -25)
        (torch.Size([32, 32]), True)
    """

    A: Any
    noise_std: float | Tensor | None

    def __init__(
        self,
        A: Any = None,
        *,
        shape: ShapeLike | None = None,
        noise_std: Any = None,
        stages: int = _STAGES,
        repeats: int = 2,
        pretrained: bool = False,
        nonneg: bool = False,
        row_weights: Any = None,
        fused: bool = False,
    ) -> None:
        super().__init__()
        self._depth = check_count(stages, "stages")
        if isinstance(repeats, bool) or not isinstance(repeats, int) or repeats < 0:
            raise ValueError(f"repeats is {repeats!r}; pass a whole number, at least 0")
        self._repeats = repeats
        self._shape = None if shape is None else as_shape(shape, "shape")
        A = None if A is None else check_sensing(A)
        if isinstance(A, Tensor | Operator):
            check_values(A)
            self._image_shape(input_shape(A))
        keep(self, "A", A)
        self._hold(Settings(noise_std, fused=fused, nonneg=nonneg, row_weights=row_weights), None)
        self.basis = Constant(zero_mean_basis())
        with torch.inference_mode(False):
            start = _shipped(self._depth) if pretrained else _untrained(self._depth)
            self.learned = nn.ParameterDict({k: nn.Parameter(v) for k, v in start.items()})
        if isinstance(A, Tensor | Operator):
            self.to(A.device if isinstance(A, Tensor) else A._device)

    def forward(self, b: Any, A: Any = None, *, noise_std: Any = None, **settings: Any) -> Tensor:
        """The images, `(..., *shape)`. `A` and the settings replace the layer's for this call."""
        if A is None and self.A is None:
            raise ValueError("this SCSAConvNet holds no A; call it as net(b, A)")
        own, given = A is None, self._settings_for({"noise_std": noise_std, **settings})
        data = self._checked(self.A if own else on_device_of(b, A), b, given)
        if not own and not is_traced():
            check_values(data.A, data.layout)
        shape, stage = self._image_shape(data.layout.in_shape), partial(denoise, fused=given.fused)

        def recover(problem: Problem) -> Tensor:
            if is_traced() or len(problem.b) * math.prod(shape) <= _MOST_KEPT:
                return self._recover(problem, shape, stage)
            return recomputed(self._recover, problem, shape, partial(_lean, stage))

        images = changed(data, layout=changed(data.layout, in_shape=shape))
        # What passes between trained stages is no image, and clipping it there can cost 2 dB.
        return data.objective.constraint.project(run_fixed(recover, images, given, calibrated))

    def _usable(self) -> tuple[str, tuple[str, ...]]:
        return "SCSAConvNet", ("noise_std", "row_weights", "nonneg", "fused")

    def _image_shape(self, taken: Shape) -> Shape:
        shape = self._shape or taken
        if shape != taken and taken != (math.prod(shape),):
            raise ValueError(f"shape is {shape}, but A takes inputs of shape {taken}")
        if len(shape) < 2:
            raise ValueError(
                f"SCSAConvNet recovers images, but x has shape {shape}; if it is an image "
                "flattened by rows, pass shape=(height, width)"
            )
        if min(shape[-2:]) < WINDOW:
            raise ValueError(
                f"the image, {shape[-2]}×{shape[-1]}, is smaller than the {WINDOW}×{WINDOW} "
                "window; channels come before the height and the width"
            )
        return shape

    def _recover(self, problem: Problem, shape: Shape, stage: Callable[..., Any]) -> Tensor:
        A = problem.sensing
        assert isinstance(A, DataStep)
        b, one, basis = A.level(problem.b), problem.full(1), self.basis.like(problem.b)
        learned = {name: value.to(basis) for name, value in self.learned.items()}
        names = (*Weights._fields, "control")
        stages = list(zip(*(learned[name].unbind() for name in names), strict=True))
        stages = stages + stages[-_REPEATED:] * self._repeats

        def planes(x: Tensor) -> Tensor:
            return x.reshape(-1, *shape[-2:])

        def each_plane(values: Tensor) -> Tensor:
            return values.repeat_interleave(math.prod(shape[:-2]), 0)[..., None, None]

        # What a data step makes of white noise says how much of an image A sees, and which part.
        gain, seen = A.response(_RHO * one, _STEPS)
        back = A.map.adjoint(A.probe)
        image = back.reshape(-1, *shape)
        edges = torch.cat([image.diff(dim=axis).flatten(1) for axis in (-2, -1)], -1)
        roughness = (rms(edges) / (math.sqrt(2) * rms(back))).expand_as(one)
        known = 0 * one if problem.noise_std is None else one
        noise = 0 * one if problem.noise_std is None else problem.noise_std

        def step(k: int, state: _State) -> _State:
            (*weights, control), old = stages[k], state.iterate
            misfit = rms(state.residual, A.rows)
            facts = (seen.log(), roughness.log(), (misfit * gain / rms(old.d)).log(), known)
            features = torch.cat([*facts, 2 * noise / (noise + misfit)], -1)
            summary = torch.cat([features, one], -1) @ learned["summary"]
            controls = torch.cat([summary.tanh(), one], -1) @ control
            bias, rho, length, inertia, echoed = controls.split([CONTEXT, *[1] * _CONTROLS], -1)
            level, floor = local_level(planes(old.d)), each_plane(noise * gain)
            z, context, trust = stage(
                Weights(*weights),
                basis,
                planes(old.y),
                level / each_plane(seen),
                floor / (floor + level),
                torch.zeros_like(level) if state.context is None else state.context,
                each_plane(bias),
            )
            z = z.reshape(-1, A.m)
            d, residual = A.towards(b, z, _RHO * (_RHO_RANGE * (rho / 2).tanh()).exp(), _STEPS)
            share = (trust.reshape(-1, A.m) + length - math.log(_LONGEST - 1)).sigmoid()
            x = z + _LONGEST * share * d
            y = x + (_MOMENTUM + inertia) * (z - old.z) + echoed * old.d
            trained = x if k < self._depth else state.trained
            return _State(Iterate(z, d, y), residual, context, x, trained)

        z = smooth_start(A.map, b, shape, 2)
        d, residual = A.towards(b, z, _RHO * one, _STEPS)
        start = _State(Iterate(z, d, z + d), residual, None, z, z)
        end = repeat(step, start, len(stages))
        # The repeats refine what A does not see. Where it sees everything, they only smooth.
        return end.x + (end.trained - end.x) * seen.square().clamp(max=1)

    def extra_repr(self) -> str:
        return f"stages={self._depth}, repeats={self._repeats}"


def _lean(stage: Callable[..., Any], weights: Weights, *inputs: Tensor) -> tuple[Tensor, ...]:
    count = len(weights)
    return graphless(lambda *flat: stage(Weights(*flat[:count]), *flat[count:]), *weights, *inputs)


def _untrained(stages: int) -> dict[str, Tensor]:
    stage = initial_weights()._asdict()
    summary = np.random.default_rng(0).standard_normal((_FEATURES + 1, CONTEXT)) / 2
    return {
        **{name: torch.stack([value] * stages) for name, value in stage.items()},
        "summary": torch.tensor(summary, dtype=torch.float32),
        "control": torch.zeros(stages, CONTEXT + 1, CONTEXT + _CONTROLS, dtype=torch.float32),
    }


def _shipped(stages: int) -> dict[str, Tensor]:
    if stages != _STAGES:
        raise ValueError(f"the shipped weights have {_STAGES} stages, but stages is {stages}")
    with (files("torch_scsa.nn") / "convnet.pt").open("rb") as file:
        stored = torch.load(file, map_location=torch.get_default_device(), weights_only=True)
    return {name: value.float() for name, value in stored.items()}
