"""Approximate message passing (Donoho, Maleki and Montanari) with the SCSA threshold.

It needs no factorisation, but only suits an A with the spectrum of a random matrix. Its r is the
signal plus Gaussian noise of the level τ = ‖z‖/√n, and an iteration is

    x = threshold(r, θ, θ/RATIO),   z ← b − Ax + β·z,   r ← x + Aᵀz,

where β·n is the sum of the threshold's slopes. A fixed point is stationary at λ = 2·θ·(1 − β).
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.modes import untransformed
from torch_scsa._base.rows import largest, norm
from torch_scsa._base.survivors import Survivors
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.objective._penalty import EXPONENTIAL

# θ/σ. Nearer to 1, the threshold would be so steep that the iteration is slow to settle.
RATIO = 0.85
# θ/τ is √(2·log(m/(COST·crowd))), as in thresholding at a false discovery rate. The crowd counts
# the entries just above θ. FEWEST is added to it, and at first it is this share of m.
COST, FEWEST, FIRST_CROWD = 4.2, 0.05, 0.02
# On average τ has to fall by this factor in an iteration, and it may lag behind that by the second.
PACE, LAG = 0.99, 1.25
# A slope counts as at most the first of these, and β, whose powers z sums, as at most the second.
STEEPEST, LONGEST_MEMORY = 2.5, 0.9
# The larger β is, the nearer the iteration is to oscillating. r moves less by this share of β.
DAMPING = 0.1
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
    """One matrix for all samples, and `table_for` its dtype."""

    A: MatrixMap
    table: Tensor

    def is_shared(self) -> bool:
        return True

    def take(self, index: Tensor) -> "ApproximateModel":
        return self


class ApproximateData(NamedTuple):
    """The constants of one run.

    Attributes:
        noise_std, least: The least τ, and the least λ/2.
        goal: The violation at which a sample stops, as a share of λ.
    """

    b: Tensor
    noise_std: Tensor
    least: Tensor
    goal: float
    nonneg: bool


class ApproximateState(NamedTuple):
    """The next r and θ, and the last x as it stands.

    Attributes:
        ceiling: The ‖z‖ at which the sample has stalled.
        share: A bound on the violation, as a share of λ.
        df: The sum of the threshold's slopes.
    """

    r: Tensor
    z: Tensor
    theta: Tensor
    ceiling: Tensor
    x: Tensor
    correlation: Tensor
    residual_norm: Tensor
    share: Tensor
    df: Tensor
    n_iter: Tensor
    done: Tensor


def memory_of(df: Tensor, n: int) -> Tensor:
    """β. A kernel runs this and the next two on numbers."""
    return torch.clamp_max(df / n, LONGEST_MEMORY)


def threshold_for(
    length: Tensor, crowd: Tensor, noise_std: Tensor, least: Tensor, n: int, m: int, nonneg: bool
) -> Tensor:
    """θ, at `least` this, from ‖z‖. Under x ≥ 0 half as much noise passes it."""
    rarity = torch.clamp_max((crowd + FEWEST) * (COST * (1 + nonneg) / m), 0.5)
    tau = torch.maximum(length * n**-0.5, noise_std)
    return torch.maximum(torch.sqrt(torch.log(rarity) * -2) * tau, least)


def next_ceiling(ceiling: Tensor, length: Tensor) -> Tensor:
    """The ‖z‖ that the next iteration has to stay below."""
    return torch.minimum(ceiling * PACE, length * LAG)


def _denoised(table: Tensor, r: Tensor, theta: Tensor, nonneg: bool) -> tuple[Tensor, ...]:
    """x, the sum of the slopes, and the crowd."""
    size = (r.relu() if nonneg else r.abs()).div_(theta)
    few = Survivors.above(size, 1.0)
    cell = (size if few is None else few.of(size)).mul_(CELLS).nan_to_num_(0).clamp_max_(LAST_CELL)
    if few is None:
        found = table.index_select(1, cell.int().view(-1)).view(3, *r.shape)
        return r * found[0], *found.sum(-1, keepdim=True).unbind()[1:]
    weight, *parts = map(torch.index_select, table, [0] * 3, [cell.int()] * 3)
    return few.among_zeros(weight).mul_(r), *few.totals(*parts)


def approximate_start(data: ApproximateData, r: Tensor, n_iter: Tensor) -> ApproximateState:
    """The state at x = 0, where r is Aᵀb."""
    (n, m), length = (data.b.shape[-1], r.shape[-1]), norm(data.b)
    zero = torch.zeros_like(length)
    crowd = zero + FIRST_CROWD * m
    theta = threshold_for(length, crowd, data.noise_std, data.least, n, m, data.nonneg)
    point = torch.zeros_like(r), r, length, zero + torch.inf, zero
    return ApproximateState(r, data.b, theta, length * LAG, *point, n_iter, zero > 0)


def approximate_step(
    model: ApproximateModel, data: ApproximateData, state: ApproximateState
) -> ApproximateState:
    """One iteration. A sample that stops keeps its r and θ, and so gets the same x again."""
    r, theta, n, m = state.r, state.theta, data.b.shape[-1], state.r.shape[-1]
    x, df, crowd = _denoised(model.table, r, theta, data.nonneg)
    memory, residual = memory_of(df, n), data.b - model.A.apply(x)
    correlation, z = model.A.adjoint(residual), torch.addcmul(residual, memory, state.z)
    # r − x is a subgradient of the penalty, so this bounds the violation.
    fresh, length, active = 1 - memory, norm(z), ~state.done
    descent = torch.addcmul(correlation, r - x, fresh, value=-1)
    share = largest(descent) / (theta * fresh)
    going = (share > data.goal) & (length < state.ceiling) & active
    following = threshold_for(length, crowd, data.noise_std, data.least / fresh, n, m, data.nonneg)
    # The change of r, written so that Aᵀz needs no product of its own.
    change = descent.addcmul_(x - state.x, memory)
    return ApproximateState(
        r=torch.addcmul(r, change, going * (1 - DAMPING * memory)),
        z=z,
        theta=torch.where(going, following, theta),
        ceiling=next_ceiling(state.ceiling, length),
        x=x,
        correlation=correlation,
        residual_norm=norm(residual),
        share=share,
        df=df,
        n_iter=state.n_iter + active,
        done=~going,
    )
