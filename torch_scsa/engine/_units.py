"""The way from the caller's units to those in which A and each b are of order 1, and back."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import changed, largest, power_of_two, zero_nonfinite
from torch_scsa.engine._input import Input, Settings
from torch_scsa.engine._loop import Runner
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._data_step import DataStep
from torch_scsa.linear._sensing import Sensing
from torch_scsa.objective._objective import Objective


class Units(NamedTuple):
    """What each sample was divided by. K is 1 or the number of samples.

    Attributes:
        b: The unit of b and of the noise, `(B, 1)`.
        columns: The divisors of A's columns, `(K, m)` or `(K, 1)`.
        gain: Their common value `(K, 1)`, which enters λ and σ; or 1 where the penalty is on the
            entries ‖aᵢ‖·xᵢ.
        finite: Which samples have a finite b, `(B, 1)`; None if all are known to.
    """

    b: Tensor
    columns: Tensor
    gain: Tensor | int
    finite: Tensor | None

    def signals(self, x: Tensor) -> Tensor:
        """x `(..., B, m)` in the caller's units."""
        return x * self.b / self.columns

    def marked(self, value: Tensor, mark: float = math.nan) -> Tensor:
        """`value`, with `mark` for the samples whose b is not finite."""
        return value if self.finite is None else torch.where(self.finite, value, mark)


def signals_of(data: Input, units: Units, x: Tensor) -> Tensor:
    """x in the caller's units, and within the caller's bounds to the last bit."""
    x = units.signals(x)
    if data.objective.is_conic():
        return x
    return data.objective.constraint.snap(x).detach() + (x - x.detach())


def screen(
    data: Input,
    sensing: Sensing,
    matrices: Tensor | None,
    unit_columns: bool,
    fixed_depth: bool = False,
) -> tuple[Input, Units]:
    """The input with zeros for each b that holds NaN or inf, and its units.

    `matrices` says which of A's each sample uses, unless A has the samples' order already.
    """
    peak, finite = largest(data.b.detach()), None
    # One read on the host finds the usual case, in which every b is finite and none is zero.
    if fixed_depth or not math.isfinite(peak.log().sum()):
        b, finite = zero_nonfinite(data.b)
        data, peak = changed(data, b=b), torch.where(finite, peak, 0)
    if isinstance(sensing, DataStep):
        peak = largest(sensing.level(data.b.detach(), matrices))
    columns = sensing.scale if matrices is None or sensing.shared else sensing.scale[matrices]
    gain = 1 if unit_columns else columns[:, :1]
    if not data.objective.is_scale_free():
        peak = _size(data, peak, columns)
    return data, Units(power_of_two(peak), columns, gain, finite)


def _size(data: Input, peak: Tensor, columns: Tensor) -> Tensor:
    """About how large Ax is: as b suggests under the loss, or as the constraint forces it to be."""
    objective = data.objective.mapped(Tensor.detach)
    zero = peak.new_zeros(peak.shape[0], math.prod(data.layout.in_shape))
    forced = largest(objective.constraint.project(zero) * columns.detach())
    return objective.loss.size(data.b.detach(), peak).maximum(forced)


def _objective_in(objective: Objective, units: Units, noise_std: Tensor | None) -> Objective:
    if objective.is_scale_free():
        return objective
    loss, factor = objective.loss.in_units(units.b), units.columns / units.b
    objective = objective.under(loss if noise_std is None else loss.at(noise_std))
    return objective.constrained(objective.constraint.in_units(factor))


def normalise(
    data: Input, sensing: Sensing, units: Units, settings: Settings, runner: Runner
) -> Problem:
    """The screened input in its units."""
    given, unit, gain = data.given, units.b, units.gain
    # Far beyond these bounds the answer no longer changes, and squares would overflow. λ and σ are
    # bounded before they meet the gain, whose gradient an infinite value would turn into NaN.
    info = torch.finfo(unit.dtype)
    big, noise_std, lam, sigma, limit = info.max**0.3, None, None, None, None
    if given.noise_std is not None:
        noise_std = (given.noise_std / unit).clamp(max=big)
    if given.lam is not None:
        lam = (given.lam / unit).clamp(max=info.max).clamp(max=big * _constant(gain)) / gain
    if given.sigma_min is not None:
        sigma = (given.sigma_min.clamp(max=1e38) / unit).clamp(max=info.max)
        sigma = (sigma.clamp(max=big / _constant(gain)) * gain).clamp(min=1 / big)
    if given.max_residual is not None:
        limit = (given.max_residual / unit).clamp(max=big)
    objective, frame = _objective_in(data.objective, units, noise_std), data.frame
    return Problem(
        sensing=sensing,
        b=data.b / unit,
        noise_std=noise_std,
        lam=lam,
        sigma_min=sigma,
        weights=given.weights,
        x0=None if given.x0 is None else given.x0 * units.columns / unit,
        max_nonzeros=given.max_nonzeros,
        max_residual=limit,
        b_unit=unit,
        x_unit=unit / gain if isinstance(gain, Tensor) else unit,
        rows=torch.zeros_like(unit) + data.measurements(),
        tol=None if settings.tol is None else float(settings.tol),
        options=settings.checked_options(),
        runner=runner,
        objective=objective,
        frame=None if frame is None else changed(frame, objective=objective),
    )


def _constant(gain: Tensor | int) -> Any:
    return gain.detach() if isinstance(gain, Tensor) else gain
