"""Derivatives of the positions and the values, from the stationarity of the objective in both."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_scsa._base.linalg import linalg
from torch_scsa._base.modes import forward_mode, outside_transforms
from torch_scsa._base.private import in_func_transform
from torch_scsa._base.remainder import remainder
from torch_scsa.engine._derivatives import varies
from torch_scsa.engine._implicit import Root
from torch_scsa.linear._atoms import Atoms
from torch_scsa.steps._sources import Data, Fit


def _real(x: Tensor) -> Tensor:
    """`(B, L, K)` as `(B, L·V)`, for V real numbers in each signal."""
    # The backward pass of `view_as_real` refuses a slice that starts at an odd place.
    return (torch.stack([x.real, x.imag], -1) if x.is_complex() else x).flatten(1)


def _moved(A: Atoms, fit: Fit, change: Tensor) -> tuple[Tensor, Tensor]:
    """The positions and values after a change of all unknowns, `(B, K·d + L·V)`."""
    size = fit.positions[0].numel()
    shift, more = change[:, :size].reshape(fit.positions.shape), change[:, size:]
    more = torch.complex(more[:, ::2], more[:, 1::2]) if fit.x.is_complex() else more
    return fit.positions + shift.to(A.unit) * A.unit, fit.x + more.reshape(fit.x.shape)


def _residual(data: Data, fit: Fit, x: Tensor, atoms: Tensor) -> Tensor:
    return fit._replace(z=data.weighted((x @ atoms).flatten(1))).residual(data)


def _gradient(A: Atoms, data: Data, fit: Fit, change: Tensor) -> Tensor:
    """Half that of the objective."""
    positions, x = _moved(A, fit, change)
    columns = A.columns(positions)
    residual = _residual(data, fit, x, columns.values)
    pull = ((x.mH @ residual)[:, :, None] * columns.slopes.conj()).real.sum(-1)
    on_values = fit.ridge[..., None] * x - residual @ columns.values.mH
    return torch.cat([-pull.flatten(1), _real(on_values)], -1)


def _products(gradient: Callable[[Tensor], Tensor], zero: Tensor, vectors: Tensor) -> Tensor:
    """The Hessian times each of the vectors, as `(B, vectors, unknowns)`."""
    if in_func_transform():
        pullback = torch.func.vjp(gradient, zero)[1]
        return torch.stack([pullback(v.expand_as(zero))[0] for v in vectors], 1).detach()
    with torch.enable_grad(), forward_mode(False):
        slope = gradient(zero := zero.clone().requires_grad_())
        rows = [torch.autograd.grad(slope, zero, v.expand_as(zero), True)[0] for v in vectors]
    return torch.stack(rows, 1)


def _inverse(matrices: Tensor, free: Tensor) -> Tensor:
    """That of the free rows and columns, and 0 in the others or where there is none."""
    both = free[..., None] & free[..., None, :]
    held = torch.diag_embed((~free).to(matrices.dtype))
    inverse: Tensor = linalg(torch.linalg.inv_ex, torch.where(both, matrices, held))[0]
    return inverse.where(both, 0).nan_to_num(0, 0, 0)


def _solve(values: Tensor, follows: Tensor, positions: Tensor, change: Tensor) -> Tensor:
    """H⁻¹·change, from the inverses of the values' blocks and of their Schur complement."""
    first, rest = change[:, : positions.shape[-1], None], change[:, positions.shape[-1] :, None]
    shift = positions @ (first - follows.mT @ rest)
    alone = (values @ rest.unflatten(1, values.shape[1:3])).flatten(1, 2)
    return torch.cat([shift, alone - follows @ shift], 1)[..., 0]


def attached(A: Atoms, data: Data, fit: Fit) -> tuple[Tensor, Tensor]:
    """The fit's positions and values, with derivatives in the atom and the tensors of `data`."""
    if not varies(_residual(data, fit, fit.x, A.normalised(fit.positions)[0])):
        return fit.positions, fit.x
    inner = ((fit.positions > A.low) & (fit.positions < A.high)) | A.periodic
    moves = (inner & fit.used()[..., None]).flatten(1)
    free = fit.free(data.nonneg).expand_as(fit.x).repeat_interleave(data.parts(), -1)
    unknown = torch.cat([moves, free.flatten(1)], -1)
    zero = torch.zeros_like(unknown, dtype=fit.ridge.dtype)
    gradient = partial(_gradient, A, data, fit)

    # The values of two signals do not interact, so one product serves for a value in all of them.
    size, (signals, each) = moves.shape[-1], free.shape[1:]
    identity = torch.eye(size + each, dtype=zero.dtype, device=zero.device)
    vectors = torch.cat([identity[:, :size], identity[:, size:].repeat(1, signals)], 1)
    rows = _products(gradient, zero, vectors).where(unknown[:, None], 0)
    values = _inverse(rows[:, size:, size:].unflatten(2, (signals, each)).transpose(1, 2), free)
    mixed = rows[:, :size, size:].where(moves[..., None], 0).mT
    follows = (values @ mixed.unflatten(1, (signals, each))).flatten(1, 2)
    positions = _inverse(rows[:, :size, :size] - mixed.mT @ follows, moves)
    invert = partial(_solve, *outside_transforms((values, follows, positions)))
    change = Root.of(gradient(zero).where(unknown, 0), zero, invert)
    return _moved(A, fit, change + remainder(change, "locate has no second derivative", 1))
