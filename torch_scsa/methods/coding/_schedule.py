"""Splitting under a shrinking σ picks candidate atoms, and backward elimination prunes them.

There is one threshold for each iteration, and a last one for the elimination. Each is meant to
leave a certain mean number of atoms. The constants were chosen on distilgpt2's activations and on
simulated features. More candidates at the end lower the error, and cost more to eliminate. Around
the other constants the error is flat. The elimination matters most when there are few iterations.
"""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.linalg import inverse_of
from torch_scsa._base.survivors import Survivors
from torch_scsa._base.tensors import full_precision, is_on_host
from torch_scsa.engine._loop import repeat
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.methods.coding._fits import Support, exit_thresholds, pruned_fit, support_of
from torch_scsa.objective._threshold import sparse_threshold
from torch_scsa.operators._strips import keep_heap
from torch_scsa.steps._message_passing import reflect
from torch_scsa.steps._splitting import reflections

# From the first iteration to the last: the atoms kept, over k, and σ over the threshold.
_KEPT = (2.5, 1.5)
_WIDTH = (8.0, 2.0)
_DAMPING = 0.05
# A CPU iterates on this many samples at a time, which then stay in its cache.
_HOST_ROWS = 256
# A threshold of 0 would have no σ.
_SMALLEST = 1e-30


class Plan(NamedTuple):
    """The mean count k, the number of atoms m, the iterations, and whether codes are ≥ 0."""

    k: float
    m: int
    iters: int
    nonneg: bool

    def width(self) -> int:
        """The most atoms that one sample may have."""
        return min(self.m, math.ceil(3 * self.k) + 4)

    def along(self, ends: tuple[float, float], t: int) -> float:
        """Iteration t's value on a geometric path between two ends."""
        return float(ends[1] * (ends[0] / ends[1]) ** (1 - (t + 1) / self.iters))

    def targets(self) -> list[float]:
        """The mean count that each threshold should leave."""
        return [*[self.k * self.along(_KEPT, t) for t in range(self.iters)], self.k]


class Codes(NamedTuple):
    """The codes `(B, m)`, and for each threshold its value and what it left.

    Attributes:
        thresholds: `(1, iters + 1)`, or a row for each sample.
        fill: The atoms that each threshold left in each sample, over its target. None unless asked.
    """

    values: Tensor
    thresholds: Tensor
    fill: Tensor | None


class _State(NamedTuple):
    """z, its product zD, and the last result of the threshold."""

    z: Tensor
    image: Tensor
    codes: Tensor


class _Candidates(NamedTuple):
    """What the iterations leave: the atoms, and each iteration's threshold and counts."""

    support: Support
    thresholds: list[Tensor]
    counts: list[Tensor]


def _leaving(scores: Tensor, count: float, pooled: bool) -> Tensor:
    """The threshold that `count` scores exceed in each row, or on average over the rows."""
    rows = pad(scores.reshape(1, -1) if pooled else scores, (0, 1))
    above = min(int(count * (scores.shape[0] if pooled else 1) + 0.5) + 1, rows.shape[1])
    return rows.topk(above, sorted=False).values.amin(1, keepdim=True).clamp(min=_SMALLEST)


def _product(codes: Tensor, few: Survivors | None, atoms: Tensor) -> Tensor:
    """codes·D, from the non-zeros alone if they are known."""
    return codes @ atoms if few is None else few.times(few.of(codes), atoms)


def _candidates(
    atoms: Tensor,
    resolvent: Tensor,
    x: Tensor,
    plan: Plan,
    given: Tensor | None,
    pooled: bool,
    counted: bool,
) -> _Candidates:
    rows, half, targets = MatrixMap(atoms.mT), x.new_full((), 0.5), plan.targets()
    thresholds, counts, survivors = [], [], []

    def iteration(t: int, state: _State) -> _State:
        def prox(r: Tensor) -> Tensor:
            if given is None:
                thresholds.append(_leaving(r if plan.nonneg else r.abs(), targets[t], pooled))
            else:
                thresholds.append(given[:, t : t + 1])
            sigma = thresholds[t] * plan.along(_WIDTH, t)
            codes, found = sparse_threshold(r, thresholds[t], sigma, plan.nonneg)
            survivors.append(found)
            return codes

        # With a share of ½ this is plain Peaceman–Rachford, which suits coherent atoms.
        doubled = 2 * (x - state.image)
        with full_precision(x.device):
            resolved = doubled @ resolvent
        z, _, codes = reflections(rows, state.z, resolved, prox, half, _DAMPING)
        if counted:
            # A few huge samples must not use up what is meant for all.
            most = targets[t] * plan.width() / targets[-2]
            counts.append(codes.sign().abs_().sum(1, keepdim=True).clamp(max=most))
        # z is dense, but zD follows from rD, which is known, and the product of the sparse codes.
        of_r, of_codes = state.image + doubled - resolved, _product(codes, survivors[t], atoms)
        return _State(z, reflect(state.image, of_r, of_codes, half, _DAMPING), codes)

    zero = x.new_zeros(())
    end = repeat(iteration, _State(zero.expand(1, 1), zero.expand(1, 1), zero), plan.iters)
    return _Candidates(support_of(end.codes, plan.width()), thresholds, counts)


def code(
    atoms: Tensor,
    x: Tensor,
    plan: Plan,
    thresholds: Tensor | None,
    *,
    pooled: bool = False,
    counted: bool = False,
) -> Codes:
    """The codes of x `(B, d)` in unit atoms `(m, d)`. Not for autograd.

    With `thresholds`, `(1, iters + 1)`, no sample depends on another. Without, they are chosen to
    meet the targets in each sample, or if `pooled` on average over the batch. A sample that is not
    finite gets NaN. Only the products of the iterations follow autocast.
    """
    keep_heap(x.device)
    bad = ~x.isfinite().all(1, keepdim=True)
    x, poison = x.masked_fill(bad, 0), torch.zeros_like(x[:, :1]).masked_fill(bad, math.nan)
    with full_precision(x.device):
        # ρ is 1, the curvature of the data term along a unit atom.
        resolvent = inverse_of(atoms.mT @ atoms, torch.ones_like(atoms[0]), sum(atoms.shape))
    blocks = x.split(_HOST_ROWS) if thresholds is not None and is_on_host(x) else (x,)
    parts = [
        _candidates(atoms, resolvent, block, plan, thresholds, pooled, counted) for block in blocks
    ]
    support = Support(*[torch.cat([part.support[i] for part in parts]) for i in range(2)])
    rounds = (plan.width() + 1) // 2
    with full_precision(x.device):
        if thresholds is None:
            last = _leaving(exit_thresholds(atoms, support, x, rounds, plan.nonneg), plan.k, pooled)
            thresholds = torch.cat([*parts[0].thresholds, last], 1)
        values = pruned_fit(atoms, support, x, thresholds[:, -1:], rounds, plan.nonneg)
    fill = None
    if counted:
        counts = torch.cat([torch.cat(part.counts, 1) for part in parts])
        counts = torch.cat([counts, values.sign().abs().sum(1, keepdim=True)], 1)
        fill = counts / x.new_tensor(plan.targets())
    values = poison.expand(-1, plan.m).scatter(1, support.numbers, values + poison)
    return Codes(values, thresholds, fill)
