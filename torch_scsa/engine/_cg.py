"""A symmetric system, solved by conjugate gradients until each sample is done."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner, largest, power_of_two
from torch_scsa.engine._loop import Runner
from torch_scsa.linear._cg import CGState, cg_start, cg_step, unless
from torch_scsa.linear._maps import Map

# Takes A, a named tuple of per-sample constants, and the vectors to multiply.
Product = Callable[[Map, Any, Tensor], Tensor]


class _State(NamedTuple):
    cg: CGState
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
        def curvature(direction: Tensor) -> tuple[Tensor, Tensor]:
            image = product(A, data, direction)
            value = inner(direction, image)
            # Where H is flat to rounding, an infinite curvature gives a step of length 0.
            curved = value.abs() > 8 * eps * inner(direction, direction)
            return image, value.where(curved, torch.inf)

        new = cg_step(state.cg, state.cg.residual, curvature, unless(state.done), line_search=False)
        size = inner(new.residual, new.residual)
        best = torch.where(size < state.best_size, new.x, state.best)
        done = (new.length == 0) | ~(size > (4 * eps) ** 2)
        return _State(new, best, torch.minimum(size, state.best_size), state.n_iter + 1, done)

    zero, size = torch.zeros_like(target), inner(target, target)
    count = torch.zeros_like(size, dtype=torch.long)
    start = _State(cg_start(zero, target), zero, size, count, size == 0)
    end = Runner(steps or min(100 + 4 * target.shape[-1], 5000)).run(step, A, data, start)
    # A NaN that comes in must come out: loss scaling looks for it.
    return torch.where(size.isfinite(), end.best * unit, target)
