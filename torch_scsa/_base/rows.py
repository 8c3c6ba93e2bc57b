"""Per-sample arithmetic. A batch is `(B, ·)`, and one number per sample is `(B, 1)`."""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torch_scsa._base.private import in_func_transform

Record = TypeVar("Record", bound=tuple[Any, ...])


def norm(x: Tensor) -> Tensor:
    """‖x‖ of each row."""
    if x.is_complex():
        x = torch.view_as_real(x.resolve_conj()).flatten(-2)
    result: Tensor = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
    return result


def squared(x: Tensor) -> Tensor:
    """|x|², elementwise."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def total(x: Tensor) -> Tensor:
    """The sum of each row."""
    return x.sum(-1, keepdim=True)


def inner(x: Tensor, y: Tensor) -> Tensor:
    """The real inner product of each pair of rows."""
    return total((x.conj() * y).real if x.is_complex() else x * y)


def largest(x: Tensor) -> Tensor:
    """max|x| of each row."""
    return x.abs().amax(-1, keepdim=True)


def median(x: Tensor) -> Tensor:
    """The lower median of each row, without its NaNs.

    torch's own raises on CUDA under `use_deterministic_algorithms`, and ONNX has none.
    """
    missing = x.isnan()
    last = total((~missing).long()) - 1
    # ONNX does not say where NaN sorts.
    ordered = x.masked_fill(missing, math.inf).sort(-1).values
    return ordered.gather(-1, last.clamp(min=0) // 2).masked_fill(last < 0, math.nan)


def strongest(x: Tensor, count: Tensor) -> Tensor:
    """Which entries are among the `count` largest of their row."""
    return x.argsort(descending=True).argsort() < count


def zero_nonfinite(x: Tensor) -> tuple[Tensor, Tensor]:
    """x with zeros for each row that holds NaN or inf, and which rows are finite.

    A bad sample then cannot reach the gradients that it shares with the others.
    """
    finite = largest(x.detach()).isfinite()
    return torch.where(finite, x, 0), finite


def power_of_two(size: Tensor) -> Tensor:
    """A unit close to `size` that divides without rounding; 1 where `size` is 0."""
    return size.detach().log2().nan_to_num(0, math.inf, 0).floor().exp2()


def close(x: Tensor, previous: Tensor, tol: Tensor | float) -> Tensor:
    """Whether ‖x − previous‖ ≤ tol·‖previous‖. NaN counts as close, so that its loop ends."""
    return ~(norm(x - previous) > tol * norm(previous))


def read(*numbers: Tensor) -> list[Any]:
    """Several single numbers on the host, for one wait."""
    if in_func_transform():
        # In older versions of torch, `tolist` cannot see through `torch.func`'s wrappers.
        return [number.item() for number in numbers]
    return torch.stack(numbers).tolist()


def _like(record: Record, fields: Iterable[Any]) -> Record:
    make: Any = type(record)
    return cast(Record, make(fields) if make is tuple else make(*fields))


def changed(record: Record, **fields: Any) -> Record:
    """`_replace`, which older compilers cannot trace."""
    names: Any = getattr(type(record), "_fields")  # noqa: B009
    return _like(record, [fields.get(name, old) for name, old in zip(names, record, strict=True)])


def weigh(b: Tensor, row_weights: Tensor | None) -> Tensor:
    """w∘b, which is 0 where w is, whatever b holds there."""
    return b if row_weights is None else torch.where(row_weights == 0, 0, b) * row_weights


def _is_record(field: Any) -> bool:
    """A named tuple inside another is part of it, unless it takes its own rows as maps do."""
    return isinstance(field, tuple) and not hasattr(field, "take")


def _mapped(function: Callable[..., Tensor], record: Record, *others: Record) -> Record:
    """`function` of every tensor in a named tuple, and of its counterparts in the `others`."""

    def of(field: Any, *rest: Any) -> Any:
        if isinstance(field, Tensor):
            return function(field, *rest)
        return _mapped(function, field, *rest) if _is_record(field) else field

    return _like(record, [of(*fields) for fields in zip(record, *others, strict=True)])


def take(record: Record, index: Tensor) -> Record:
    """The rows `index` of every tensor in a named tuple, and in the parts of an objective."""

    def rows(field: Any) -> Any:
        if isinstance(field, Tensor):
            return field.index_select(0, index)
        if _is_record(field):
            return _like(field, map(rows, field))
        return field.mapped(rows) if hasattr(field, "mapped") else field

    return _like(record, map(rows, record))


def put(record: Record, *parts: tuple[Tensor, Record]) -> Record:
    """A copy of a named tuple in which each part, `(index, rows)`, is written."""
    copy = _mapped(Tensor.clone, record)
    for index, rows in parts:
        write(copy, index, rows)
    return copy


def write(record: Record, index: Tensor, rows: Record) -> Record:
    """Overwrite the rows `index` of every tensor in a named tuple, and return it."""
    return _mapped(lambda field, new: field.index_copy_(0, index, new), record, rows)


def select(condition: Tensor, first: Record, second: Record) -> Record:
    """Per sample, `first` where the condition holds and `second` elsewhere."""
    return _mapped(lambda one, other: torch.where(condition, one, other), first, second)


def select_blocks(condition: Tensor, first: Record, second: Record) -> Record:
    """`select`, for tensors that have more than one dimension after that of the samples."""

    def where(one: Tensor, other: Tensor) -> Tensor:
        return torch.where(condition.reshape(-1, *[1] * (one.ndim - 1)), one, other)

    return _mapped(where, first, second)
