"""Least squares on a few atoms for each sample, and the derivative of its values."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from torch_scsa._base.linalg import inverse_of
from torch_scsa._base.tensors import full_precision, is_on_host, is_traced
from torch_scsa.engine._loop import repeat
from torch_scsa.steps._elimination import Elimination, elimination_step

# A block gathers this many entries of atoms at most. On a CPU it is small enough for the cache,
# and its samples have similar counts, so that little of it is padding.
_HOST_ENTRIES, _HOST_ROWS, _DEVICE_ENTRIES = 2**21, 256, 2**27


class Support(NamedTuple):
    """The numbers of each sample's atoms, `(B, w)`. Those whose `used` is 1 come first."""

    numbers: Tensor
    used: Tensor


def support_of(codes: Tensor, width: int) -> Support:
    """The `width` largest non-zeros of each row."""
    sizes, index = codes.detach().abs().topk(width)
    return Support(index, (sizes > 0).to(codes.dtype))


class _Normal(NamedTuple):
    """The atoms `(B, w, d)`, their Gram matrix, and its inverse under a slight ridge."""

    atoms: Tensor
    gram: Tensor
    inverse: Tensor


def _normal(atoms: Tensor, support: Support) -> _Normal:
    chosen, used = embedding(support.numbers, atoms), support.used
    gram = chosen @ chosen.mT * (used[:, None] * used[..., None])
    # Candidates may be dependent. This ridge balances its own bias against the rounding of H.
    ridge = torch.finfo(used.dtype).eps ** 0.5
    return _Normal(
        chosen, gram, inverse_of(gram, 1 - used + ridge, used.shape[1] * (1 / ridge + 1))
    )


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    return (rows[:, None] @ matrices)[:, 0]


def _refined(gram: Tensor, inverse: Tensor, target: Tensor, values: Tensor, used: Tensor) -> Tensor:
    """One step of iterative refinement, which squares the ridge's bias."""
    values = values * used
    return (values + _times((target - _times(values, gram)) * used, inverse)) * used


def _in_blocks(
    fit: Callable[[Support, Tensor], Tensor], support: Support, rows: Tensor, d: int
) -> Tensor:
    """`fit(support, rows)`, `(B, w)`, on as many samples at a time as suits the device."""
    index, used = support
    if is_traced() or len(rows) == 0:
        return fit(support, rows)
    width, host = index.shape[1], is_on_host(used)
    counts, order = used.sum(1).sort()
    size = max(1, (_HOST_ENTRIES if host else _DEVICE_ENTRIES) // (width * max(width, d)))
    size = min(size, _HOST_ROWS) if host else size
    parts = []
    for block, count in zip(order.split(size), counts.split(size), strict=True):
        own = max(int(count[-1]), 1) if host else width
        part = fit(Support(index[block, :own], used[block, :own]), rows[block])
        parts.append(pad(part, (0, width - own)))
    return torch.cat(parts)[order.argsort()]


def _eliminated(
    atoms: Tensor, support: Support, x: Tensor, threshold: Tensor, rounds: int, nonneg: bool
) -> tuple[Tensor, Tensor]:
    normal, used = _normal(atoms, support), support.used
    target = _times(x, normal.atoms.mT) * used
    barred = torch.zeros_like(used).masked_fill(used == 0, math.inf)
    start = Elimination(
        _times(target, normal.inverse), normal.inverse, barred, used * 0, used[:, :1] * 0
    )

    def step(_: int, now: Elimination) -> Elimination:
        # Once no sample has dropped an atom, none will.
        if is_on_host(x) and not (now.level <= threshold).any():
            return now
        return elimination_step(now, threshold, nonneg)

    end = repeat(step, start, min(rounds, used.shape[1]))
    kept = (end.barred == 0).to(used.dtype)
    values = _refined(normal.gram, end.inverse, target, end.values, kept)
    return values.relu() if nonneg else values, end.exits.masked_fill(kept > 0, math.inf)


def exit_thresholds(
    atoms: Tensor, support: Support, x: Tensor, rounds: int, nonneg: bool
) -> Tensor:
    """For each candidate, the threshold from which `pruned_fit` drops it, `(B, w)`."""
    highest = x.new_full((), torch.finfo(x.dtype).max)

    def fit(part: Support, rows: Tensor) -> Tensor:
        return _eliminated(atoms, part, rows, highest, rounds, nonneg)[1]

    return _in_blocks(fit, support, x, x.shape[1])


def pruned_fit(
    atoms: Tensor, support: Support, x: Tensor, threshold: Tensor, rounds: int, nonneg: bool
) -> Tensor:
    """Least squares, `(B, w)`, without up to `rounds` atoms that gain less than threshold²."""

    def fit(part: Support, rows: Tensor) -> Tensor:
        return _eliminated(atoms, part, rows[:, :-1], rows[:, -1:], rounds, nonneg)[0]

    rows = torch.cat([x, threshold.expand(x.shape[0], 1)], 1)
    return _in_blocks(fit, support, rows, x.shape[1])


class _OnSupport(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(codes: Tensor, x: Tensor, atoms: Tensor, width: int) -> Tensor:
        return codes.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, x, atoms, ctx.width = inputs
        ctx.save_for_backward(output, x, atoms)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        codes, x, atoms = ctx.saved_tensors

        def solve(part: Support, rows: Tensor) -> Tensor:
            _, gram, inverse = _normal(atoms, part)
            target = rows[:, : part.used.shape[1]] * part.used
            return _refined(gram, inverse, target, _times(target, inverse), part.used)

        with full_precision(x.device):
            support = support_of(codes, ctx.width)
            solved = _in_blocks(solve, support, grad.gather(1, support.numbers), x.shape[1])
            u = torch.zeros_like(codes).scatter(1, support.numbers, solved)
            by_x = u @ atoms
            if not ctx.needs_input_grad[2]:
                return None, by_x, None, None
            return None, by_x, u.mT @ (x - codes @ atoms) - codes.mT @ by_x, None


def with_gradient(codes: Tensor, x: Tensor, atoms: Tensor, width: int) -> Tensor:
    """`codes`, as the function of x and the atoms that least squares on their support is.

    The derivative follows from Dₛ(x − cD)ᵀ = 0, so nothing of the iterations is kept.
    """
    if not (torch.is_grad_enabled() and (x.requires_grad or atoms.requires_grad)):
        return codes
    attached: Tensor = _OnSupport.apply(codes, x, atoms, width)  # type: ignore[no-untyped-call]
    return attached
