"""Batched conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, largest, power_of_two
from torch_scsa.engine._loop import Runner
from torch_scsa.linear._maps import Map

# Takes A, a named tuple of per-sample constants, and the vectors to multiply.
Product = Callable[[Map, Any, Tensor], Tensor]


class _State(NamedTuple):
    u: Tensor
    residual: Tensor
    direction: Tensor
    size: Tensor
    best: Tensor
    best_size: Tensor
    n_iter: Tensor
    done: Tensor


def conjugate_gradients(
    product: Product, A: Map, data: Any, target: Tensor, steps: int | None = None
) -> Tensor:
    """Solve H·u = target for a symmetric H of order 1, to the dtype's precision or for `steps`.

    If H is singular the result is the iterate with the smallest residual, which is finite.
    """
    eps = torch.finfo(target.dtype).eps
    unit = power_of_two(largest(target))
    target = target / unit

    def step(A: Map, data: Any, state: _State) -> _State:
        image = product(A, data, state.direction)
        curvature = inner(state.direction, image)
        flat = ~(curvature.abs() > 8 * eps * inner(state.direction, state.direction))
        done = state.done | flat
        length = torch.where(done, 0, state.size / curvature)
        u, residual = state.u + length * state.direction, state.residual - length * image
        size = inner(residual, residual)
        direction = residual + torch.where(done, 0, size / state.size) * state.direction
        best = torch.where(size < state.best_size, u, state.best)
        best_size = torch.minimum(size, state.best_size)
        done = done | (size <= (4 * eps) ** 2)
        return _State(u, residual, direction, size, best, best_size, state.n_iter + 1, done)

    zero, size = torch.zeros_like(target), inner(target, target)
    count = torch.zeros_like(size, dtype=torch.long)
    start = _State(zero, target, target, size, zero, size, count, size == 0)
    end = Runner(steps or min(100 + 4 * target.shape[-1], 5000)).run(step, A, data, start)
    # A NaN that comes in must come out: loss scaling looks for it.
    return torch.where(size.isfinite(), end.best * unit, target)
