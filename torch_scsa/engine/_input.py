"""What the caller passed: as it was given, and checked and flat."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.asserted import in_range
from torch_scsa._base.checks import (
    check_count,
    check_flag,
    check_groups,
    check_setting,
    check_tol,
    refuse_complex,
)
from torch_scsa._base.layout import Layout, Shape
from torch_scsa._base.rows import changed, total, weigh
from torch_scsa.engine._known import (
    check_count_suffices,
    check_loss,
    constraint_of,
    data_term,
    split_bounds,
)
from torch_scsa.engine._options import Options
from torch_scsa.engine._pair import check_pair, on_device_of
from torch_scsa.linear._data_step import DataStep, calibrate
from torch_scsa.linear._joint import joint
from torch_scsa.linear._sensing import Sensing
from torch_scsa.linear._transform import check_transform, signal_shape
from torch_scsa.linear._weighted import weighted
from torch_scsa.objective._groups import SINGLES, Groups
from torch_scsa.objective._objective import PLAIN, Objective
from torch_scsa.objective._penalty import PENALTIES
from torch_scsa.objective._term import DataTerm
from torch_scsa.operators import Operator
from torch_scsa.steps._frame_threshold import Frame, removal

_DEFAULTS = Options()
# The settings that a method may be unable to honour.
OPTIONAL = (
    "lam",
    "weights",
    "nonneg",
    "joint",
    "groups",
    "row_weights",
    "max_nonzeros",
    "max_residual",
    "loss",
    "bounds",
    "total",
)


class Settings(NamedTuple):
    """`solve`'s keyword arguments, as the caller gave them."""

    noise_std: Any = None
    lam: Any = None
    sigma_min: Any = None
    weights: Any = None
    x0: Any = None
    tol: float | None = None
    max_iter: int | None = None
    fused: bool = False
    progress: bool = False
    options: Options | None = None
    transform: Any = None
    nonneg: bool = False
    groups: Any = None
    joint: bool = False
    row_weights: Any = None
    max_nonzeros: Any = None
    max_residual: Any = None
    loss: Any = None
    bounds: Any = None
    total: Any = None

    def checked_options(self) -> Options:
        """`options`, or the defaults."""
        if self.options is not None and not isinstance(self.options, Options):
            raise TypeError(f"options is {self.options!r}; pass a torch_scsa.Options")
        return self.options or _DEFAULTS

    def in_use(self) -> list[str]:
        """Which of the `OPTIONAL` settings are in use."""
        flags = {name: check_flag(getattr(self, name), name) for name in ("nonneg", "joint")}
        return [name for name in OPTIONAL if flags.get(name, getattr(self, name) is not None)]

    def check(self) -> None:
        """Check what does not depend on A and b."""
        self.checked_options()
        check_tol(self.tol)
        check_flag(self.nonneg, "nonneg")
        check_flag(self.joint, "joint")
        check_loss(self.loss, self.noise_std)
        split_bounds(self.bounds)
        if self.max_iter is not None:
            check_count(self.max_iter, "max_iter")


class Given(NamedTuple):
    """The tensor settings, flat, in the caller's units and with the caller's graph."""

    noise_std: Tensor | None
    lam: Tensor | None
    sigma_min: Tensor | None
    weights: Tensor | None
    x0: Tensor | None
    max_nonzeros: Tensor | None
    max_residual: Tensor | None


# Older compilers cannot look up the fields of a class.
_GIVEN = Given._fields


class Input(NamedTuple):
    """A checked problem, in the caller's units and with the caller's graph.

    Attributes:
        b: w∘b, a row for each sample.
        layout: That of the samples. With `joint`, a sample is a set of signals.
        single: That of the single signals, on which A acts.
        row_weights: w, a row for each signal, or one for all.
        frame: That of `transform=`, or None.
    """

    A: Tensor | Operator
    b: Tensor
    layout: Layout
    single: Layout
    objective: Objective
    row_weights: Tensor | None
    given: Given
    frame: Frame | None

    def is_joint(self) -> bool:
        """Whether a sample is a set of signals."""
        return len(self.layout.batch) < len(self.single.batch)

    def measurements(self) -> Tensor | int:
        """How many entries of each sample's b have a weight."""
        if self.row_weights is None:
            return self.b.shape[-1]
        return total(self.row_weights.expand(self.single.size, -1).reshape(self.b.shape) > 0)

    def sensing(self, base: Sensing, unit_columns: bool) -> tuple[Sensing, Tensor]:
        """A as the samples see it, and which of its matrices each of them uses."""
        matrices, is_joint = self.single.matrices(self.A), self.is_joint()
        if self.row_weights is None and not is_joint:
            return base, matrices
        sensing = base.take(matrices)
        if self.row_weights is not None:
            sensing = weighted(sensing, self.row_weights, unit_columns)
        if is_joint:
            sensing = joint(sensing, self.single.batch[-1])
        return sensing, torch.arange(self.layout.size, device=self.layout.device)

    def own_matrices(self) -> Tensor | Operator:
        """A, where a stack of matrices is repeated to hold one for each signal."""
        if isinstance(self.A, Tensor) and self.A.ndim > 2:
            return self.A.flatten(0, -3)[self.single.matrices(self.A)]
        return self.A

    def calibrated(self) -> tuple[DataStep, Tensor]:
        """As `sensing`, for the iteration in a frame. It reads nothing on the host."""
        layout = self.layout
        # FFT libraries refuse an empty batch, which the weights of no samples would be.
        if self.row_weights is None or layout.size == 0:
            return calibrate(self.A, layout, None), layout.matrices(self.A)
        step = calibrate(self.own_matrices(), layout, self.row_weights)
        return step, torch.arange(layout.size, device=layout.device)


def _objective(
    settings: Settings, layout: Layout, group_count: int | None, loss: DataTerm, waits: bool
) -> Objective:
    """The objective of one signal."""
    refuse_complex(settings.nonneg, layout.dtype)
    refuse_complex(settings.bounds is not None, layout.dtype, "bounds")
    refuse_complex(settings.total is not None, layout.dtype, "total")
    constraint = constraint_of(settings.bounds, settings.total, settings.nonneg, layout, waits)
    penalty, groups = PENALTIES[settings.checked_options().penalty], SINGLES
    if (labels := settings.groups) is not None:
        # The check refuses a wrong shape before it reads any label.
        if group_count is None or labels.shape != layout.in_shape:
            labels, group_count = check_groups(labels, layout.in_shape)
        groups = Groups(labels.flatten().to(layout.device), group_count)
    objective = Objective(penalty, groups, constraint, loss)
    if settings.total is not None and (labels is not None or settings.joint):
        raise ValueError("total is not supported with groups or joint, though bounds are")
    # Older compilers would compile a step again for each new object.
    usual = objective.is_plain() and objective.is_squared() and penalty is PLAIN.penalty
    return PLAIN if usual else objective


def _weights_by_entry(weights: float | Tensor | None, groups: Groups, shape: Shape) -> Any:
    """Weights `(..., groups)` as `(..., *shape)`, the shape of one signal. Others pass through."""
    if groups.labels is None or not isinstance(weights, Tensor):
        return weights
    if weights.shape[-1:] != (groups.count,) or weights.shape[-len(shape) :] == shape:
        return weights
    labels = groups.labels[: math.prod(shape)].to(weights.device)
    return weights[..., labels].unflatten(-1, shape)


def _row_weights(value: Any, A: Tensor | Operator, layout: Layout) -> Tensor | None:
    rows = layout.per_measurement(value, "row_weights")
    own = isinstance(value, Tensor) and math.prod(value.shape[: -len(layout.out_shape)]) != 1
    return rows if rows is None or own or (isinstance(A, Tensor) and A.ndim > 2) else rows[:1]


def _flat(values: dict[str, Any], layout: Layout, objective: Objective) -> Given:
    """The checked settings that were given, each with a row for every sample."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        spread = layout.per_entry if name in ("weights", "x0") else layout.per_sample
        flat[name] = spread(value, name)
    if "weights" in flat:
        flat["weights"] = objective.groups.mean(flat["weights"])
    if "x0" in flat:
        flat["x0"] = objective.constraint.project(flat["x0"])
    return Given(*[flat.get(name) for name in _GIVEN])


def check_input(
    A: Any, b: Any, settings: Settings, fixed_depth: bool = False, group_count: int | None = None
) -> Input:
    """Check everything but the values of A.

    With `fixed_depth` it reads nothing on the host. The layer has then checked A and the transform
    beforehand, and has numbered the groups from 0 to `group_count` − 1.
    """
    settings.check()
    check = in_range if fixed_depth else check_setting
    A, rows, single = check_pair(A if fixed_depth else on_device_of(b, A), b)
    if (W := settings.transform) is not None:
        W = W if fixed_depth else check_transform(W)
        single = changed(single, in_shape=signal_shape(single.in_shape, W))
    layout = single.joined() if settings.joint else single
    row_weights = _row_weights(check(settings.row_weights, "row_weights"), A, single)
    # A clip level is known only as finely as b was.
    given_as = b.dtype if isinstance(b, Tensor) and b.is_floating_point() else single.result
    stored = changed(single, result=given_as)
    loss, rows = data_term(settings.loss, rows, row_weights, stored, not fixed_depth)
    rows = weigh(rows, row_weights).reshape(layout.size, math.prod(layout.out_shape))
    objective = _objective(settings, single, group_count, loss, not fixed_depth)
    names = [name for name in _GIVEN if getattr(settings, name) is not None]
    values = {name: check(getattr(settings, name), name) for name in names}
    if "weights" in values:
        values["weights"] = _weights_by_entry(values["weights"], objective.groups, single.in_shape)
    if settings.joint:
        signals, m = single.batch[-1], math.prod(single.in_shape)
        objective = objective.grouped(objective.groups.joined(signals, m, single.device))
        bounds = objective.constraint.mapped(lambda rows: rows.reshape(-1, signals * m))
        objective = objective.under(loss.joined(signals)).constrained(bounds)
    given = _flat(values, layout, objective)
    if given.max_nonzeros is not None:
        check_count_suffices(objective, given.max_nonzeros, math.prod(layout.in_shape))
    frame = None if W is None else Frame(W, layout.in_shape, objective, removal)
    return Input(A, rows, layout, single, objective, row_weights, given, frame)
