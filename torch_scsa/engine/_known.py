"""`loss`, `bounds` and `total`: checked, and made into parts of the objective."""

import math
import reprlib
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.asserted import demand, in_range
from torch_scsa._base.checks import as_interval, check_setting
from torch_scsa._base.layout import Layout
from torch_scsa._base.rows import strongest, total
from torch_scsa.objective._box import Box
from torch_scsa.objective._constraint import Constraint, sign_constraint
from torch_scsa.objective._loss import Loss
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._term import SQUARED, DataTerm, Term
from torch_scsa.objective._total import Total


def check_loss(loss: Any, noise_std: Any = None) -> None:
    """Refuse anything but a `Loss` or None, and a noise level that the loss has no use for."""
    if loss is not None and not isinstance(loss, Loss):
        raise TypeError(
            f"loss is {loss!r}; pass an object from torch_scsa.losses, such as losses.Robust(), "
            "or one of your own subclass of losses.Loss"
        )
    if loss is not None and noise_std is not None and not loss.has_scale:
        raise ValueError(
            f"noise_std is not supported with {type(loss).__name__}, whose noise follows from Ax; "
            "leave it out, or pass lam"
        )


def data_term(
    loss: Loss | None, b: Tensor, weights: Tensor | None, layout: Layout, waits: bool
) -> tuple[DataTerm, Tensor]:
    """The term for b `(B, n)` before its rows are weighted, and that b, checked."""
    if loss is None:
        return SQUARED, b
    name, own = type(loss).__name__, loss
    if b.is_complex() and not loss._radial:
        raise ValueError(f"{name} needs real data, but A or b is complex")
    loss, one = loss._for(b, layout), torch.ones_like(b.real)
    weights = one if weights is None else weights * one
    # A b that is not finite gets its own status.
    valid = loss.allows(b) | (weights == 0) | ~b.isfinite()
    b = demand(b, valid, f"b holds {{}}, but {name} needs {own.needs}", waits)
    unit = one[:, :1] if loss.has_scale else weights.masked_fill(weights == 0, 1)
    return Term(loss, unit, one * (weights != 0)), b


def check_count_suffices(objective: Objective, most: Tensor, m: int) -> None:
    """Refuse a `max_nonzeros` within which no x meets the constraint."""
    constraint, groups = objective.constraint, objective.groups
    if objective.is_conic():
        return
    worth = constraint.worth(most.new_zeros(len(most), m))
    forced = total(groups.compact(groups.sum(worth.isinf().long())) > 0)
    valid = (forced <= most) & constraint.allows(strongest(worth, most))
    demand(most, valid, "no x with max_nonzeros={} meets bounds and total; raise it", waits=True)


def split_bounds(bounds: Any) -> tuple[float | Tensor, float | Tensor]:
    """`bounds` as a low and a high one, which are infinite where there is none."""
    if bounds is None:
        return -math.inf, math.inf
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise TypeError(
            f"bounds is {reprlib.repr(bounds)}; pass a pair (low, high), each a number, a tensor "
            "or None"
        )
    return as_interval(bounds[0], bounds[1], "bounds")


def constraint_of(bounds: Any, value: Any, nonneg: bool, layout: Layout, waits: bool) -> Constraint:
    """The set that the settings ask for. One that holds no x is refused."""
    low, high = split_bounds(bounds)
    why = (
        "no x meets bounds: a high bound of {} is not at least its low one"
        + " and nonneg's 0" * nonneg
    )
    if isinstance(low, float):
        low = max(low, 0.0) if nonneg else low
        nonneg = low >= 0
        unbounded = isinstance(high, float) and high == math.inf
        if unbounded and low in (0, -math.inf) and value is None:
            return sign_constraint(nonneg)
    lows, highs = layout.per_entry(low, "bounds"), layout.per_entry(high, "bounds")
    assert lows is not None
    assert highs is not None
    lows = lows.clamp(min=0) if nonneg else lows
    valid = (lows <= highs) & (lows < math.inf) & (highs > -math.inf)
    box = Box(lows, demand(highs, valid, why, waits), nonneg)
    sums = layout.per_sample((check_setting if waits else in_range)(value, "total"), "total")
    if sums is None:
        return box
    normal = torch.ones_like(lows)
    valid = Total(box, normal, sums).allows(normal > 0)
    why = "no x meets total: entries within their bounds cannot sum to {}"
    return Total(box, normal, demand(sums, valid, why, waits))
