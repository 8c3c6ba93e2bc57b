"""The iteration of `transform=` at a fixed depth, with no read on the host."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.checks import refuse_complex
from torch_scsa._base.layout import Layout
from torch_scsa._base.rows import weigh, zero_nonfinite
from torch_scsa._base.tensors import full_precision
from torch_scsa.engine._input import Settings
from torch_scsa.linear._data_step import DataStep, calibrate
from torch_scsa.methods.frame._frame import Frame
from torch_scsa.methods.frame._iteration import MOMENTUM, Iterate, advance, begin
from torch_scsa.methods.frame._units import Units, in_units
from torch_scsa.operators import Operator

# Without a noise level θ ends at this share of the first one, about where `solve` ends on a
# photograph without noise.
_END = 1 / 32
# No σ is so small that the threshold jumps: a jump has no gradient to learn from.
_MOST_CONCAVE = 0.99


def run_normalised(
    A: Tensor | Operator,
    rows: Tensor,
    layout: Layout,
    recover: Callable[..., Tensor],
    settings: Settings,
) -> Tensor:
    """The caller's x, from `recover(step, b, noise level, θ)` in the units of the iteration."""
    noise = layout.per_sample(settings.noise_std, "noise_std")
    slope = layout.per_sample(settings.lam, "lam")
    weights = layout.per_measurement(settings.row_weights, "row_weights")
    refuse_complex(settings.nonneg, layout.dtype)
    rows, matrices = weigh(rows, weights), layout.matrices(A)
    if layout.size == 0:
        # FFT libraries refuse an empty batch. One sample of zeros keeps the graph connected.
        rows, matrices = rows.sum(0, keepdim=True), matrices.new_zeros(1)
        noise = slope = weights = None
    with full_precision(layout.device):
        rows, finite = zero_nonfinite(rows)
        step = calibrate(A, layout, matrices, weights)
        rows = step.level(rows)
        units = Units.of(step, rows)
        noise, theta = in_units(noise, units.b, positive=False), in_units(slope, units.lam)
        x = recover(step, rows / units.b, noise, theta) * units.x
        return layout.signals(torch.where(finite, x, math.nan)[..., : layout.size, :])


class Stages(NamedTuple):
    """`SCSAFIT`'s stages in a frame. Each factor is `(stages,)`, and `call` runs a stage."""

    frame: Frame
    iters: int
    lam: Tensor
    step: Tensor
    sigma: Tensor
    momentum: Tensor
    call: Callable[..., Any]

    def iterates(
        self, A: DataStep, b: Tensor, noise_std: Tensor | None, end: Tensor | None
    ) -> list[Tensor]:
        """x after each stage, `(B, m)`. θ falls to `end`, or as far as the depth can follow."""
        now, levels = begin(A, self.frame, b)
        depth, floor = len(self.lam), end
        if floor is None:
            floor = levels.per_noise * (0 if noise_std is None else noise_std)
            reach = (1 - levels.fall).pow(depth * self.iters).clamp(min=_END)
            end = torch.maximum(floor, levels.first * reach)
        assert end is not None
        top = torch.maximum(levels.first, end)
        steepest = _MOST_CONCAVE / self.frame.penalty.curvature

        def stage(k: int, z: Tensor, d: Tensor, y: Tensor) -> tuple[Tensor, ...]:
            theta = top * (end / top) ** ((k + 1) / depth)
            ratio, noisy = (levels.ratio / self.sigma[k]).clamp(max=steepest), floor / theta
            momentum = (MOMENTUM * self.momentum[k]).clamp(max=1)
            # The factor is squeezed below 2, where a projection would stop contracting.
            beyond, now = (self.step[k] - 1) / (self.step[k] + 1), Iterate(z, d, y)
            for _step in range(self.iters):
                z = now.y - self.frame.removed(now.y, theta * self.lam[k], ratio)
                now, _ = advance(A, b, now, z, noisy, momentum)
                now = Iterate(now.z, now.d, now.y + beyond * now.d)
            return self.frame.allowed(now.answer(noisy)), now.z, now.d, now.y

        state, iterates = list(now), []
        for k in range(depth):
            x, *state = self.call(stage, k, *state)
            iterates.append(x)
        return iterates
