"""How a traced graph gets a prepared A, with no factorisation and no branch in it.

A compiled graph sees no addresses or versions, so it asks for the prepared tensors through an
operation of its own, which runs on the host and reads no value. An exported one holds them.
"""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import copy
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_scsa._base.private import assert_async, real_tensor
from torch_scsa._base.tensors import full_precision
from torch_scsa.linear._sensing import Sensing, reusable
from torch_scsa.nn._kept import UNSEEN, Kept, Source, are_equal, tensors_of
from torch_scsa.operators import Operator

# Prepares an A for a dtype and a device.
Builder = Callable[[Any, torch.dtype, torch.device], Sensing]

# Each `Followed`, under its `token`. A number in its place would be compiled into the graph.
_BY_TOKEN: Any = WeakIdKeyDictionary()


def _leaves(record: Any) -> list[Tensor]:
    if isinstance(record, tuple):
        return [leaf for field in record for leaf in _leaves(field)]
    return [record] if isinstance(record, Tensor) else []


def _filled(record: Any, leaves: list[Tensor], operator: Any) -> Any:
    """`record` with its tensors taken from the front of `leaves`, and with this operator."""
    if isinstance(record, tuple):
        return type(record)(*[_filled(field, leaves, operator) for field in record])
    if isinstance(record, Tensor):
        return leaves.pop(0)
    return operator if isinstance(record, Operator) else record


def _tensors(A: Sensing) -> list[Tensor]:
    return _leaves((A.map, A.scale, *A.known.values()))


def _with_tensors(A: Sensing, tensors: list[Tensor], operator: Any) -> Sensing:
    """The inverse of `_tensors`."""
    linear, scale = _filled(A.map, tensors, operator), tensors.pop(0)
    known = {name: _filled(fact, tensors, operator) for name, fact in A.known.items()}
    return Sensing(linear, scale, A.n, A.m, A.dtype, A.memory_limit).knowing(**known)


def _prepared(build: Builder, A: Any, values: list[Tensor], call: tuple[Any, ...]) -> Sensing:
    """A, prepared as if it held these `values`. `call` is the dtype and the device."""
    if isinstance(A, Operator):
        A = copy.deepcopy(A, dict(zip(map(id, tensors_of(A)), values, strict=True)))
    with reusable(), full_precision(call[1]):
        return build(A if isinstance(A, Operator) else values[0], *call)


class Followed(Kept):
    """The `Kept` of a layer of fixed depth, which can prepare itself again."""

    def __init__(self, build: Builder, source: Source) -> None:
        self._build = build
        with reusable():
            self.token = torch.zeros(1, device=source.call[1])
        _BY_TOKEN[self.token] = weakref.ref(self)
        self._renew(source)

    def _renew(self, source: Source) -> None:
        A = source.parts[0] if source.parts else None
        with reusable():
            self.hold(_prepared(self._build, A, source.values, source.call), source, True)

    def current(self, values: list[Tensor]) -> Sensing:
        """The prepared A that has these values."""
        if not self.is_current(values):
            self._renew(self.source._replace(values=values))
        return self.sensing

    def compiled(self, A: Any) -> Sensing:
        """`current`, in a compiled graph."""
        tensors = _current(self.token, tensors_of(A), self.source.values, _tensors(self.sensing))
        return _with_tensors(self.sensing, list(tensors), A)

    def exported(self, A: Any) -> Sensing:
        """`current`, in an exported graph, which fails if A is no longer what it was."""
        assert_async(are_equal(tensors_of(A), self.source.values, self.token), UNSEEN)
        return _with_tensors(self.sensing, _tensors(self.sensing), A)


# Older versions of torch cannot infer this from the annotations.
_SCHEMA = "(Tensor token, Tensor[] values, Tensor[] copies, Tensor[] tensors) -> Tensor[]"


@torch.library.custom_op("torch_scsa::current", mutates_args=(), schema=_SCHEMA)
def _current(
    token: Tensor, values: list[Tensor], copies: list[Tensor], tensors: list[Tensor]
) -> list[Tensor]:
    found = tensors
    if (kept := _BY_TOKEN.get(token)) is not None and kept() is not None:
        found = _tensors(kept().current(values))
    else:
        # A CUDA graph may pass copies of its inputs.
        assert_async(are_equal(values, copies, token), UNSEEN)
    return [torch.empty_like(old).copy_(new) for old, new in zip(tensors, found, strict=True)]


@_current.register_fake
def _(
    token: Tensor, values: list[Tensor], copies: list[Tensor], tensors: list[Tensor]
) -> list[Tensor]:
    return [torch.empty_like(tensor) for tensor in tensors]


def snapshot(build: Builder, A: Any, call: tuple[Any, ...]) -> Sensing | None:
    """A as it is at this moment, for an export that has replaced its tensors by fake ones.

    None if they stand for no real ones, as when A is computed in the graph.
    """
    values = [real_tensor(value) for value in tensors_of(A)]
    real = [value for value in values if value is not None]
    if len(real) < len(values):
        return None

    def prepare() -> tuple[Sensing, list[Tensor]]:
        copies = [value.detach().clone() for value in real]
        return _prepared(build, A, copies, call), copies

    # The tracer's modes belong to its thread.
    with ThreadPoolExecutor(1) as pool:
        sensing, copies = pool.submit(prepare).result()
    assert_async(are_equal(tensors_of(A), copies, sensing.scale), UNSEEN)
    return _with_tensors(sensing, _tensors(sensing), A)
