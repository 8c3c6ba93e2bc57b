"""Levenberg–Marquardt on all positions together, with the values projected out.

This is Golub and Pereyra's variable projection with Kaufman's Jacobian. Under a loss, the values
take one step of reweighted least squares with each move.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, select_blocks, squared, total
from torch_scsa.linear._atoms import Atoms
from torch_scsa.steps._sources import (
    Data,
    Factors,
    Fit,
    Tangent,
    damped_inverse,
    factor,
    loss_of,
    root_weights,
    tangent_of,
    times,
    with_noise,
)

# Marquardt's first damping, as a share of the normal matrix's diagonal.
_DAMPING = 1e-2


class Model(NamedTuple):
    """A fit, and the quadratic model of the objective around it, in J = K·d coordinates.

    Attributes:
        value: The loss.
        energies: Those of the sources one by one, with the weights of the rows, `(B, K)`.
        units: The move of each coordinate that costs about 1, `(B, J)`; 0 if it is held.
        pull, normal: Minus half the gradient, and the normal matrix, in those units.
        unsettled: What the values would gain by themselves.
        decrement: What an undamped step would gain in all.
    """

    fit: Fit
    value: Tensor
    energies: Tensor
    units: Tensor
    pull: Tensor
    normal: Tensor
    unsettled: Tensor
    decrement: Tensor


class State(NamedTuple):
    """The best model so far. A rejected step multiplies the `damping` by `rise`."""

    model: Model
    damping: Tensor
    rise: Tensor
    n_iter: Tensor
    done: Tensor


def _solved(normal: Tensor, pull: Tensor, damping: Tensor | float) -> Tensor:
    return (damped_inverse(normal, damping) @ pull[..., None])[..., 0]


def _energy(x: Tensor) -> Tensor:
    return total(squared(x).flatten(1))


def _values(data: Data, fit: Fit, atoms: Tensor, damping: Tensor | float) -> tuple[Tensor, Factors]:
    """The values of these atoms, by least squares with the weights of `fit`."""
    roots, free = root_weights(data, fit), fit.used()[:, None]
    if roots is None:
        target, below = data.b, torch.zeros_like(fit.x)
    else:
        # Least squares only approximates a loss, so this step is damped too.
        residual = data.loss.at(fit.scale).residual(fit.z, data.b) / (1 + damping)
        target = roots * fit.z + residual / roots.masked_fill(roots == 0, torch.inf)
        below = fit.x * (fit.ridge.sqrt() * damping / (1 + damping))[..., None]
    target = torch.cat([data.apart(target), below], -1)

    def fitted(free: Tensor) -> tuple[Tensor, Factors]:
        factors = factor(data, atoms, roots, free, fit.ridge)
        return times(times(target, factors.Q.conj()), factors.inverse.mT), factors

    x, factors = fitted(free)
    if not data.nonneg:
        return x, factors
    # A value at 0 stays there if the fit on the others pulls it down. The first fit shows that.
    x, factors = fitted(x > 0)
    return x.relu(), factors


def expanded(A: Atoms, data: Data, fit: Fit, damping: Tensor | float = 0) -> tuple[Model, Tangent]:
    """The model at the fit's positions. Its values are fitted anew, with the weights of its z."""
    positions = fit.positions
    columns = A.columns(positions)
    x, factors = _values(data, fit, columns.values, damping)
    tangent = tangent_of(factors, columns.slopes, x)
    diagonal = tangent.normal.diagonal(0, 1, 2)

    # Atoms are rounded, and so are the positions themselves.
    spacing = (torch.finfo(positions.dtype).eps * positions / A.unit).flatten(1).to(diagonal)
    energies = (squared(factors.weighted(columns.values)).sum(-2) * squared(x)).sum(1)
    rounding = A.rounding**2 * total(energies) + inner(spacing.square(), diagonal)
    z = data.weighted((x @ columns.values).flatten(1))
    fit = with_noise(data, fit._replace(x=x, z=z, rounding=rounding))

    residual = fit.residual(data)
    on_values = residual @ columns.values.mH - fit.ridge[..., None] * x
    on_values = times(on_values, factors.inverse.conj())
    on_slopes = residual @ columns.slopes.flatten(1, 2).mH - times(on_values, tangent.inside.conj())
    pull = (tangent.values.conj() * on_slopes).real.sum(1)
    held = A.blocked(positions, pull.view_as(positions)).flatten(1) | ~(diagonal > 0)
    # The normal matrix leaves out the residual times the atoms' curvature. Where a slope vanishes,
    # as an array's does at 90°, that is all there is. Damping by the diagonal alone would let such
    # a source leap, and the damping that stops it would stop all the others too.
    omitted = ((fit.variance * energies).sqrt()[..., None] * A.curvature).flatten(1)
    units = diagonal.maximum(omitted).rsqrt().masked_fill(held, 0)
    pull, normal = pull * units, tangent.normal * units[:, None] * units[..., None]
    unsettled = _energy(on_values)
    decrement = inner(pull, _solved(normal, pull, 0)) + unsettled
    value = loss_of(data, z, fit.scale)
    return Model(fit, value, energies, units, pull, normal, unsettled, decrement), tangent


def resolution(data: Data, model: Model) -> Tensor:
    """The change of the objective that rounding could hide."""
    fit, eps = model.fit, torch.finfo(model.value.dtype).eps
    return fit.rounding + 2 * (fit.rounding * fit.variance).sqrt() + 4 * eps * model.value.abs()


def _is_close(data: Data, model: Model) -> Tensor:
    return ~(model.decrement > data.tol * model.fit.variance)


def marquardt_start(A: Atoms, data: Data, fit: Fit) -> State:
    """The state at the fit's positions. Its values need not be those of its z."""
    model, zero = expanded(A, data, fit)[0], torch.zeros_like(fit.scale)
    return State(model, zero + _DAMPING, zero + 2, zero.long(), _is_close(data, model))


def marquardt_step(A: Atoms, data: Data, state: State) -> State:
    """One trial of a move, with Nielsen's rule for the damping."""
    old, damping = state.model, state.damping
    fit, move = old.fit, _solved(old.normal, old.pull, damping)
    shift = (move * old.units).view_as(fit.positions) * A.unit
    positions = A.within(fit.positions + shift.nan_to_num(0, 0, 0).to(fit.positions))
    new = expanded(A, data, fit._replace(positions=positions), damping)[0]

    after = (
        new.value if data.loss is data.loss.at(fit.scale) else loss_of(data, new.fit.z, fit.scale)
    )
    gain = old.value - after + fit.ridge * (_energy(fit.x) - _energy(new.fit.x))
    expected = inner(move, old.pull + damping * move) + old.unsettled / (1 + damping)
    # Where rounding hides the gain, the gradient still shows whether the step has helped.
    hidden = resolution(data, old)
    blind = (expected <= hidden) & (gain >= -hidden)
    better = torch.where(blind, new.decrement < old.decrement, gain > 0) & new.decrement.isfinite()
    ratio = (gain / expected).masked_fill(blind, 1)
    change = torch.where(better, (1 - (2 * ratio - 1) ** 3).clamp(min=1 / 3), state.rise)
    model = select_blocks(better & ~state.done, new, old)
    done = state.done | _is_close(data, model) | (~better & ~(expected > hidden))
    rise = (2 * state.rise).masked_fill(better, 2)
    return State(model, damping * change, rise, state.n_iter + ~state.done, done)
