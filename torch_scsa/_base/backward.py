"""Full precision for the backward pass of a stretch of code, and of nothing around it.

Call `start = mark(b)` before the stretch, and pass its result through `exact_backward(x, start)`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torch_scsa._base.hooks import hold_exact, hook_products, hook_results
from torch_scsa._base.private import next_node_number, running_node, will_run
from torch_scsa._base.tensors import is_autocast, is_traced


class _Start(NamedTuple):
    """The number of the stretch's first node, and in eager code a 0 that came from that node."""

    first: int
    zero: Tensor | None


Mark = _Start | Tensor | None


def mark(like: Tensor) -> Mark:
    """Where the stretch starts. Call it before `full_precision`, which hides autocast."""
    if not torch.is_grad_enabled():
        return None
    if torch.compiler.is_dynamo_compiling():
        # The backward pass is traced under the autocast of the call. TF32 is no part of a graph.
        if not is_autocast(like.device):
            return None
        from torch_scsa._base.deferred import deferred_mark

        return deferred_mark(like)
    if is_traced():
        return _Start(next_node_number(), None)
    leaf = torch.zeros((), dtype=torch.float32, device=like.device, requires_grad=True)
    return _Start(next_node_number(), leaf.view(()))


def exact_backward(x: Tensor, start: Mark) -> Tensor:
    """x, whose derivatives keep full precision through all that was computed since `start`."""
    if isinstance(start, Tensor):
        from torch_scsa._base.deferred import deferred_hooks

        return deferred_hooks(x, start)
    if start is None or torch.compiler.is_dynamo_compiling():
        return x
    if start.zero is None or unpack_dual(x).tangent is not None:
        hook_results([x], start.first)
    elif x.requires_grad:
        x = x - start.zero
        last: Any = x.grad_fn
        last.register_prehook(_Entry(start.first, start.zero.grad_fn, x.device))
    return x


class _Entry:
    """The hook by which a backward pass enters the stretch.

    Finding and hooking each product slows a small layer by a fifth, so plain training turns TF32
    off once instead. The engine runs the latest of the nodes that are ready. The node `way_out`,
    ready at once, thus runs after the rest of the stretch and before anything earlier.
    """

    def __init__(self, first: int, way_out: Any, device: torch.device) -> None:
        self.first, self.way_out, self.device, self.hooked = first, way_out, device, False

    def __call__(self, _: Any) -> None:
        if torch.compiler.is_dynamo_compiling() or self.hooked:
            return
        # Autocast comes back with every node, and a second derivative enters at any of them.
        if is_autocast(self.device) or torch.is_grad_enabled() or not will_run(self.way_out):
            hook_products([running_node()], self.first, self.device)
            self.hooked = True
            return
        self.way_out.register_prehook(hold_exact())
