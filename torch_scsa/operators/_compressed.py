"""Products with a real sparse matrix, and their derivatives of any order."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from torch_scsa._base.modes import primals


def product(batch: Tensor, sources: Tensor, starts: Tensor, values: Tensor) -> Tensor:
    """Multiply by a matrix in compressed rows.

    A weighted embedding bag is that product. Unlike torch's sparse layouts, it can be compiled,
    exported and run on the meta device.
    """
    table = batch.T.clone(memory_format=torch.contiguous_format)
    return embedding_bag(sources, table, starts, mode="sum", per_sample_weights=values).T


class Pattern(NamedTuple):
    """The places of the entries in compressed rows, and in compressed columns after `order`."""

    columns: Tensor
    row_starts: Tensor
    rows: Tensor
    column_starts: Tensor
    order: Tensor


def differentiable(batch: Tensor, values: Tensor, pattern: Pattern, transposed: bool) -> Tensor:
    """The product, or that of the transpose, for `values` in the order of the rows.

    An embedding bag has no second derivative, no forward mode and no rule for `torch.vmap`.
    """
    result: Tensor = _Bilinear.apply(batch, values, transposed, *pattern)  # type: ignore[no-untyped-call]
    return result


class _Bilinear(torch.autograd.Function):
    @staticmethod
    def forward(batch: Tensor, values: Tensor, transposed: bool, *places: Tensor) -> Tensor:
        columns, row_starts, rows, column_starts, order = places
        if transposed:
            return product(batch, rows, column_starts, values.index_select(0, order)).detach()
        return product(batch, columns, row_starts, values.contiguous()).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        batch, values, ctx.transposed, *places = inputs
        ctx.save_for_backward(batch, values, *places)
        ctx.save_for_forward(batch, values, *places)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        batch, values, *places = ctx.saved_tensors
        pattern, by_batch, by_values = Pattern(*places), None, None
        if ctx.needs_input_grad[0]:
            by_batch = differentiable(grad, values, pattern, not ctx.transposed)
        if ctx.needs_input_grad[1]:
            x, y = (grad, batch) if ctx.transposed else (batch, grad)
            rows = pattern.rows.scatter(0, pattern.order, pattern.rows)
            by_values = (x.index_select(1, pattern.columns) * y.index_select(1, rows)).sum(0)
        return by_batch, by_values, *[None] * (1 + len(places))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with primals(ctx) as (batch, values, *places):
            rest = Pattern(*places), ctx.transposed
            return differentiable(tangents[0], values, *rest) + differentiable(
                batch, tangents[1], *rest
            )

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        batch, values = (
            value.expand(info.batch_size, *value.shape) if axis is None else value.movedim(axis, 0)
            for value, axis in zip(inputs[:2], axes[:2], strict=True)
        )
        rest = Pattern(*inputs[3:]), inputs[2]
        if axes[1] is None:
            return differentiable(batch.flatten(0, 1), values[0], *rest).unflatten(
                0, batch.shape[:2]
            ), 0
        return torch.stack(
            [differentiable(*pair, *rest) for pair in zip(batch, values, strict=True)]
        ), 0
