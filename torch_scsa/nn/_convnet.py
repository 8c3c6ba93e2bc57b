"""The iteration of `transform=`, unrolled, with learned filters and thresholds."""

import math
from importlib.resources import files
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_scsa._tensors import is_traced, no_autocast
from torch_scsa.nn._convstage import (
    CONTEXT,
    WINDOW,
    Weights,
    denoise,
    initial_weights,
    local_level,
    zero_mean_basis,
)
from torch_scsa.nn._layer import keep
from torch_scsa.nn._quadrature import signs
from torch_scsa.operators import Operator, check_adjoint
from torch_scsa.operators._base import ComplexSafeModule
from torch_scsa.operators._support import Constant, Shape, ShapeLike, as_shape
from torch_scsa.solvers.batch import (
    Layout,
    check_count,
    check_finite,
    check_pair,
    check_sensing,
    check_setting,
    inner,
    largest,
    on_device_of,
    power_of_two,
    zero_nonfinite,
)
from torch_scsa.solvers.frames import correction, smooth_start
from torch_scsa.solvers.sensing import Map, MatrixMap, OperatorMap, safe_norm

_STAGES = 13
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


class SCSAConvNet(ComplexSafeModule):
    """DOC"""

    A: Any
    noise_std: float | Tensor | None

    def __init__(
        self,
        A: Any = None,
        *,
        shape: ShapeLike | None = None,
        noise_std: Any = None,
        stages: int = _STAGES,
        pretrained: bool = False,
    ) -> None:
        super().__init__()
        self._depth = check_count(stages, "stages")
        self._shape = None if shape is None else as_shape(shape, "shape")
        if A is not None:
            A = _checked(check_sensing(A))
            if isinstance(A, Tensor | Operator):
                self._image_shape(tuple(A.shape[-1:]) if isinstance(A, Tensor) else A.in_shape)
        keep(self, "A", A)
        keep(self, "noise_std", check_setting(noise_std, "noise_std"))
        self.basis = Constant(zero_mean_basis())
        with torch.inference_mode(False):
            start = _shipped(self._depth) if pretrained else _untrained(self._depth)
            self.learned = nn.ParameterDict({k: nn.Parameter(v) for k, v in start.items()})
        if isinstance(A, Tensor | Operator):
            self.to(A.device if isinstance(A, Tensor) else A._device)

    def forward(self, b: Any, A: Any = None, *, noise_std: Any = None) -> Tensor:
        """The images, `(..., *shape)`. `A` and `noise_std` replace the layer's for this call."""
        if A is None and self.A is None:
            raise ValueError("this SCSAConvNet holds no A; call it as net(b, A)")
        own = A is None
        A, rows, layout = check_pair(self.A if own else on_device_of(b, A), b)
        if not is_traced():
            A, noise_std = A if own else _checked(A), check_setting(noise_std, "noise_std")
        layout = layout._replace(in_shape=self._image_shape(layout.in_shape))
        noise = layout.per_sample(self.noise_std if noise_std is None else noise_std, "noise_std")
        if layout.size == 0:
            return layout.signals(rows.new_zeros(0, math.prod(layout.in_shape)))
        with no_autocast(layout.device):
            rows, finite = zero_nonfinite(rows)
            unit, n = power_of_two(largest(rows)), rows.shape[-1]
            probe = signs(n // 4 + 1, layout.dtype, layout.device).reshape(1, -1)[:, :n]
            linear, scale = _normalised(A, layout, probe)
            noise = None if noise is None else noise / unit
            x = self._recover(linear, rows / unit, noise, probe, layout.in_shape)
            return layout.signals(torch.where(finite, x * (unit / scale), math.nan))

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

    def _recover(
        self, A: Map, b: Tensor, noise: Tensor | None, probe: Tensor, shape: Shape
    ) -> Tensor:
        count, n, m = *b.shape, math.prod(shape)
        basis, eps = self.basis.like(b), torch.finfo(b.dtype).eps
        learned = {name: value.to(basis) for name, value in self.learned.items()}
        stages = zip(*(learned[name].unbind() for name in Weights._fields), strict=True)
        one = basis.new_ones(count, 1)

        def planes(x: Tensor) -> Tensor:
            return x.reshape(-1, *shape[-2:])

        def each_plane(values: Tensor) -> Tensor:
            return values.repeat_interleave(math.prod(shape[:-2]), 0)[..., None, None]

        def rms(x: Tensor) -> Tensor:
            return (inner(x, x) / x.shape[-1] + eps**2).sqrt()

        # What a data step makes of white noise says how much of an image A sees, and which part.
        probe = probe if A.is_shared() else probe.expand(count, -1)
        back = A.adjoint(probe)
        typical = (rms(A.apply(back)) / rms(back)).square() * (n / m)

        def step(residual: Tensor, rho: Tensor | float = _RHO) -> Tensor:
            """Scaled so that ρ only weighs A's weak directions against its strong ones."""
            return correction(A, residual, rho + 0 * typical, _STEPS) * (1 + rho / typical)

        echo = step(probe)
        gain, seen = rms(echo) * one, rms(A.apply(echo)) * math.sqrt(n / m) * one
        edges = torch.cat(
            [back.reshape(-1, *shape).diff(dim=axis).flatten(1) for axis in (-2, -1)], -1
        )
        roughness = rms(edges) / (math.sqrt(2) * rms(back)) * one
        known = 0 * one if noise is None else one
        noise = 0 * one if noise is None else noise.clamp(max=1 / eps)

        z = smooth_start(A, b, shape, 2)
        residual = b - A.apply(z)
        d = step(residual)
        y, context = z + d, None
        for weights, control in zip(stages, learned["control"].unbind(), strict=True):
            misfit = rms(residual)
            facts = (seen.log(), roughness.log(), (misfit * gain / rms(d)).log(), known)
            features = torch.cat([*facts, 2 * noise / (noise + misfit)], -1)
            summary = torch.cat([features, one], -1) @ learned["summary"]
            controls = torch.cat([summary.tanh(), one], -1) @ control
            bias, rho, length, inertia, echoed = controls.split([CONTEXT, *[1] * _CONTROLS], -1)
            level, floor = local_level(planes(d)), each_plane(noise * gain)
            if context is None:
                context = torch.zeros_like(level)
            previous, before = z, d
            z, context, trust = denoise(
                Weights(*weights),
                basis,
                planes(y),
                level / each_plane(seen),
                floor / (floor + level),
                context,
                each_plane(bias),
            )
            z = z.reshape(count, m)
            residual = b - A.apply(z)
            d = step(residual, _RHO * (_RHO_RANGE * (rho / 2).tanh()).exp())
            share = (trust.reshape(count, m) + length - math.log(_LONGEST - 1)).sigmoid()
            x = z + _LONGEST * share * d
            y = x + (_MOMENTUM + inertia) * (z - previous) + echoed * before
        return x

    def extra_repr(self) -> str:
        return f"stages={self._depth}"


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


def _checked(A: Any) -> Any:
    if isinstance(A, Tensor):
        check_finite(A)
    elif isinstance(A, Operator) and not A.trusted:
        check_adjoint(A)
    return A


def _normalised(A: Tensor | Operator, layout: Layout, probe: Tensor) -> tuple[Map, Tensor]:
    """A over the root mean square of its singular values, and that divisor."""
    rank = min(probe.shape[-1], math.prod(layout.in_shape))
    if isinstance(A, Tensor):
        matrix = A.to(layout.dtype)
        matrix = matrix if A.ndim == 2 else matrix.flatten(0, -3)[layout.matrices(A)]
        size = safe_norm(matrix.reshape(-1, math.prod(A.shape[-2:])))
        scale = torch.where(size > 0, size / math.sqrt(rank), 1)
        return MatrixMap(matrix / (scale if A.ndim == 2 else scale[:, None])), scale
    size = safe_norm(A.adjoint(probe.reshape(1, *A.out_shape)).flatten(1))
    scale = torch.where(size > 0, size / math.sqrt(rank), 1)
    return OperatorMap(A, scale, None if A.row_gain() is None else torch.ones_like(scale)), scale
