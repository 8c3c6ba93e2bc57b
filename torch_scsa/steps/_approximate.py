"""Approximate message passing (Donoho, Maleki and Montanari) with the SCSA threshold.

It needs no factorisation, but only suits an A with the spectrum of a random matrix. Its r is the
signal plus Gaussian noise of the level τ = ‖z‖/√n, and an iteration is

    x = threshold(r, θ, θ/RATIO),   z ← b − Ax + β·z,   r ← x + Aᵀz,

where β·n is the sum of the threshold's slopes. A fixed point is stationary at λ = 2·θ·(1 − β).
β·z is the Onsager term. The crowd, which sets θ/τ, is a smooth count of the entries just above θ.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.modes import untransformed
from torch_scsa._base.rows import norm
from torch_scsa._base.survivors import Survivors
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.linear._onednn import OneDNNMap
from torch_scsa.objective._penalty import EXPONENTIAL
from torch_scsa.steps import _approximate_rules as rules
from torch_scsa.steps._approximate_rules import Rates

# θ/σ. Nearer to 1, the threshold would be so steep that the iteration is slow to settle.
RATIO = 0.8
# A slope counts as at most this, so that β does not jump when an entry crosses θ.
STEEPEST = 2.5
# The threshold is tabulated in cells of θ/CELLS, which adds at most λ/(2·CELLS) to the violation.
# Beyond the last cell it removes a few millionths of θ.
CELLS, LAST_CELL = 512, 16 * 512
# Iterations before the first look at who is done, and between two looks. A device waits for each.
FIRST, EVERY = 8, 6


@functools.cache
def _table(dtype: torch.dtype, device: torch.device) -> Tensor:
    size = (torch.arange(LAST_CELL + 1, dtype=dtype, device=device) + 0.5) / CELLS
    one, passed = size.new_ones(()), size > 1
    x = EXPONENTIAL.shrink(size, one, one / RATIO, continuous=True) * passed
    weight = (x / size).masked_fill(size == size[-1:], 1)
    slope = EXPONENTIAL.threshold_slope(x, one, one / RATIO, STEEPEST) * passed
    # An entry's part of the crowd starts from 0, so that θ does not jump when one crosses it.
    return torch.stack([weight, slope, weight / size.square()])


def table_for(like: Tensor) -> Tensor:
    """For each cell of |r|/θ: x/r, the slope, and the entry's part of the crowd, `(3, cells)`."""
    with untransformed(), torch.inference_mode(False):
        return _table(like.dtype, like.device)


class ApproximateModel(NamedTuple):
    """What all samples share.

    Attributes:
        columns: Aᵀ in contiguous memory, for products that skip the zeros of x; or None.
        rates: As tensors.
    """

    A: MatrixMap | OneDNNMap
    columns: Tensor | None
    table: Tensor
    rates: Rates
    nonneg: bool

    @staticmethod
    def of(A: MatrixMap | OneDNNMap, nonneg: bool, goal: float, sparse: bool) -> "ApproximateModel":
        """A sample stops at a violation of `goal`·λ. `sparse` lets a step skip the zeros of x."""
        n, m = A.matrix.shape
        rates = Rates(*A.matrix.new_tensor(Rates.of(n, m, nonneg, goal)).unbind())
        columns = A.matrix.mT.contiguous() if sparse else None
        return ApproximateModel(A, columns, table_for(A.matrix), rates, nonneg)

    def is_shared(self) -> bool:
        return True

    def take(self, index: Tensor) -> "ApproximateModel":
        return self


class ApproximateData(NamedTuple):
    """b, √n times its stated noise level or None, and the least λ/2."""

    b: Tensor
    noise_norm: Tensor | None
    least: Tensor


class ApproximateState(NamedTuple):
    """The next r and θ, and the last x as it stands.

    Attributes:
        ceiling: The ‖z‖ at which the sample has stalled.
        last_theta: The θ that gave x.
        violation: A bound on that of x, as a share of λ.
        df: The sum of the threshold's slopes.
        noisy: Whether the residual looks like noise, and not like signal that was missed.
    """

    r: Tensor
    z: Tensor
    theta: Tensor
    ceiling: Tensor
    last_theta: Tensor
    x: Tensor
    correlation: Tensor
    residual_norm: Tensor
    violation: Tensor
    df: Tensor
    noisy: Tensor
    n_iter: Tensor
    done: Tensor


def _cells(size: Tensor, width: Tensor) -> Tensor:
    return size.div_(width).clamp_max_(LAST_CELL).int().view(-1)


def _denoised(model: ApproximateModel, r: Tensor, theta: Tensor) -> tuple[Tensor, ...]:
    """x, Ax, the sum of the slopes, and the crowd."""
    table, size, width = model.table, r.relu() if model.nonneg else r.abs(), theta / CELLS
    if model.columns is None or (few := Survivors.above(size, theta)) is None:
        found = table.index_select(1, _cells(size, width)).view(3, *r.shape)
        x = r * found[0]
        return x, model.A.apply(x), *found.sum(-1, keepdim=True).unbind()[1:]
    values = few.of(r)
    index = _cells(values.abs(), few.of(width))
    weight, slope, crowd = (row.index_select(0, index) for row in table)
    x = few.among_zeros(values.mul_(weight))
    image = few.times(values, model.columns) if few.are_scarce() else model.A.apply(x)
    return x, image, few.totals(slope), few.totals(crowd)


def _threshold_for(
    model: ApproximateModel, data: ApproximateData, length: Tensor, crowd: Tensor, least: Tensor
) -> Tensor:
    length = length if data.noise_norm is None else torch.maximum(length, data.noise_norm)
    return rules.threshold_for(length, crowd, least, model.rates)


def approximate_start(
    model: ApproximateModel, data: ApproximateData, r: Tensor
) -> ApproximateState:
    """The state at x = 0, where r is Aᵀb."""
    length = norm(data.b)
    zero, ceiling = torch.zeros_like(length), length * model.rates.lag
    theta = _threshold_for(model, data, length, zero + rules.FIRST_CROWD * r.shape[-1], data.least)
    point, no = (torch.zeros_like(r), r, length, zero + torch.inf, zero), zero > 0
    return ApproximateState(r, data.b, theta, ceiling, theta, *point, no, no.long(), no)


def approximate_step(
    model: ApproximateModel, data: ApproximateData, state: ApproximateState
) -> ApproximateState:
    """One iteration. A sample that stops keeps its r and θ, and so gets the same x again."""
    r, theta, rates, active = state.r, state.theta, model.rates, ~state.done
    x, image, df, crowd = _denoised(model, r, theta)
    memory, residual = rules.memory_of(df, rates), data.b - image
    correlation, z = model.A.adjoint(residual), torch.addcmul(residual, memory, state.z)
    fresh, length, residual_norm = rates.one - memory, norm(z), norm(residual)
    noisy = rules.is_noisy(norm(correlation) / residual_norm, memory, crowd, rates)
    if data.noise_norm is not None:
        noisy = noisy | rules.is_as_stated(residual_norm, data.noise_norm, fresh, rates)
    # r − x is a subgradient of the penalty, so this bounds the violation. The two reductions are
    # quicker on a large batch than `largest`, which makes a copy.
    descent = (x - r).mul_(fresh).add_(correlation)
    violation = descent.amax(-1, True).maximum(-descent.amin(-1, True)) / (theta * fresh)
    going = rules.goes_on(violation, length, state.ceiling, rates) & active
    # The change of r, written so that Aᵀz needs no product of its own.
    change = descent.addcmul_(x, memory).addcmul_(state.x, memory, value=-1)
    following = _threshold_for(model, data, length, crowd, data.least / fresh)
    return ApproximateState(
        r=torch.addcmul(r, change, (rates.one - rates.damping * memory) * going),
        z=z,
        theta=torch.where(going, following, theta),
        ceiling=rules.next_ceiling(state.ceiling, length, noisy, rates),
        last_theta=theta,
        x=x,
        correlation=correlation,
        residual_norm=residual_norm,
        violation=violation,
        df=df,
        noisy=noisy,
        n_iter=state.n_iter + active,
        done=~going,
    )
