"""Hooks that turn autocast and TF32 off while a node of autograd multiplies.

They change no graph, so every transform of torch works as before, and they reach the products
inside an operator, whatever tensors it has hidden there.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import cache
from typing import Any
from weakref import ref

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.function import BackwardCFunction

from torch_scsa._base.precision import exact_products
from torch_scsa._base.private import (
    after_backward,
    is_func_batched,
    is_func_wrapped,
    next_node_number,
    node_number,
    unwrapped,
)
from torch_scsa._base.tensors import is_autocast, is_compiling

# The names of torch's nodes that may multiply matrices or convolve.
# `CopySlices` stands for any operation in place on a view.
_PRODUCTS = re.compile(
    "m[mv](_?backward|activation)|addr|matmul|linear|conv|rnn|lstm|attention|dist|affine"
    "|linalg(?!vectornorm)|solve|cholesky|ormqr|copyslices|cppfunction",
    re.IGNORECASE,
)


@cache
def _may_multiply(kind: type) -> bool:
    return issubclass(kind, BackwardCFunction) or bool(_PRODUCTS.search(kind.__name__))


class _Held(ExitStack):
    """`exact_products` until this is closed or dropped. No hook runs after a node that fails."""

    def __init__(self) -> None:
        super().__init__()
        self.enter_context(exact_products())

    def __del__(self) -> None:
        self.close()


def hold_exact() -> Callable[..., None]:
    """From a hook, turn TF32 off until the result is called, or the backward pass ends or fails."""
    held = _Held()
    # The pass is its only owner, so that it also ends with an error.
    after_backward(held.close)
    weak = ref(held)

    def release(*_: Any) -> None:
        if (alive := weak()) is not None:
            alive.close()

    return release


class _Hooks:
    """Those of one node. Compiled autograd traces them, and they then do nothing."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.first = device, 0
        self.release: Callable[[], None] | None = None

    def before(self, _: Any) -> None:
        if torch.compiler.is_dynamo_compiling():
            return
        self.first = next_node_number()
        # The engine puts autocast back after each node.
        if is_autocast(self.device):
            torch.set_autocast_enabled(self.device.type, False)
        if not is_compiling():
            self.release = hold_exact()

    def after(self, grads: Iterable[Tensor | None], _: Any) -> None:
        """With `create_graph`, the node's own products have nodes too."""
        if torch.compiler.is_dynamo_compiling():
            return
        if self.release is not None:
            self.release()
        if torch.is_grad_enabled():
            hook_results([grad for grad in grads if grad is not None], self.first)


def hook_products(last: list[Any], first: int, device: torch.device) -> None:
    """Hook the products that lead to the nodes `last`, from the node numbered `first` on."""
    waiting, seen = list(last), {None}
    while waiting:
        node = waiting.pop()
        if node not in seen and node_number(node) >= first:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
            kind: type = type(node)
            if _may_multiply(kind):
                hooks = _Hooks(device)
                node.register_prehook(hooks.before)
                node.register_hook(hooks.after)


def _last_nodes(tensor: Tensor) -> Iterator[Any]:
    """A tensor has a graph at each level of `torch.func`, and so has its tangent."""
    yield tensor.grad_fn
    if is_func_wrapped(tensor):
        yield from _last_nodes(unwrapped(tensor))
    if not is_func_batched(tensor) and (tangent := unpack_dual(tensor).tangent) is not None:
        yield from _last_nodes(tangent)


def hook_results(results: list[Tensor], first: int) -> None:
    """`hook_products` for all that the `results` were computed by."""
    if results:
        hook_products([node for x in results for node in _last_nodes(x)], first, results[0].device)
