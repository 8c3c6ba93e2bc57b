"""One round of the chains: some moves of the support, new values and variances, and the tally."""

from typing import NamedTuple

from torch import Tensor

from torch_scsa._base.rows import read, total
from torch_scsa.engine._loop import repeat
from torch_scsa.steps.posterior._exchange import exchange
from torch_scsa.steps.posterior._luck import Luck
from torch_scsa.steps.posterior._state import (
    LARGEST,
    Conditional,
    Draw,
    Evidence,
    Model,
    conditional,
)
from torch_scsa.steps.posterior._tally import Moments, added
from torch_scsa.steps.posterior._values import misfit, new_values
from torch_scsa.steps.posterior._variances import prior_ridges, variances

# Moves of the support in a round.
_MOVES = 4
# The draws of the i-th stage of so many rounds have the weight i, from 0, so the start fades out.
STAGE = 32
# A group that is sure to stay is still picked to leave at this share of the others' rate.
_RAREST = 0.1
# The chains agree if each inclusion probability has at most this standard deviation between them,
# and their means at most twice this share of the posterior's.
_AGREED = 0.15


class Chains(NamedTuple):
    """Where the chains stand, and what they have seen. The last six are `(B, 1)`.

    Attributes:
        visits: How often each group is picked to leave, `(B, 1, G)`.
        tally: Of each entry's draws, `(B, C, S, m, Q, parts, COMPONENTS)`.
        noise: The weighted sum of the noise levels that were drawn.
        weight: The sum of a chain's weights.
        crowded: Whether a support has come near the largest that a chain can hold.
    """

    draw: Draw
    visits: Tensor
    tally: Moments
    noise: Tensor
    weight: Tensor
    agree: Tensor
    crowded: Tensor
    n_iter: Tensor
    done: Tensor


def _tallied(tally: Moments, seen: Moments, fit: Conditional) -> Moments:
    """Only the support's entries change."""
    new = added(Moments(*map(fit.gather, tally)), seen)
    return Moments(*map(fit.scatter, tally, new))


def _compared(model: Model, state: Chains) -> Chains:
    """At the end of a stage, see who agrees, and turn the moves to the groups in doubt."""
    each = state.tally.with_zeros(state.weight.view(-1, *[1] * (state.tally.mean.ndim - 1)))
    inclusion = model.groups.compact(each.weight[:, :, 0, :, 0, 0, 0])
    between = total(each.mean.var(1).flatten(1)) / total(each.variance.mean(1).flatten(1))
    error = inclusion.var(1).amax(-1, keepdim=True).maximum(between.nan_to_num(0) / 4)
    size = total((state.draw.ridge > 0) * model.sizes).amax(1)
    m, widest = state.draw.x.shape[3], model.classes[-1].shape[1]
    crowded = (size + (_MOVES + 1) * widest > LARGEST) & (m > LARGEST) & (size > LARGEST // 2)
    agree = (error < _AGREED**2) & ~crowded
    return state._replace(
        visits=(1 - inclusion.mean(1, keepdim=True)).clamp(min=_RAREST),
        agree=agree,
        crowded=crowded,
        done=crowded | agree & (state.n_iter >= model.rounds),
    )


def round_of(model: Model, evidence: Evidence, state: Chains) -> Chains:
    """One draw of every chain."""
    now, widest, m = state.draw, model.classes[-1].shape[1], state.draw.x.shape[3]
    size, number = read(total((now.ridge > 0) * model.sizes).max(), state.n_iter.max())
    luck = Luck(model.seed, number + 1, now.x.shape[1], now.x.device)
    fresh = prior_ridges(now, _MOVES, luck).split(1, -1)

    def room(moves: int) -> int:
        return max(min(int(size) + moves * widest, LARGEST, m), 1)

    def move(i: int, now: Draw) -> Draw:
        return exchange(model, evidence, now, state.visits, fresh[i], room(i), luck)

    now = repeat(move, now, _MOVES)
    fit, weight = conditional(model, evidence, now.ridge, room(_MOVES)), number // STAGE
    now, seen = new_values(model, now, fit, luck)
    now = variances(model, evidence, now, fit, misfit(model, evidence, now, fit), luck)
    state = state._replace(
        draw=now,
        tally=_tallied(state.tally, seen._replace(weight=weight * seen.weight), fit),
        noise=state.noise + weight * now.variance.sqrt().mean(1),
        weight=state.weight + weight,
        n_iter=state.n_iter + 1,
    )
    return _compared(model, state) if weight and (number + 1) % STAGE == 0 else state
