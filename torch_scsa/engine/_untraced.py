"""A solve inside a caller's `torch.compile` or `torch.export`."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

from torch_scsa._base.private import break_graph
from torch_scsa._base.tensors import is_compiling

Result = TypeVar("Result")

_REFUSAL = (
    "a solve cannot be exported or be part of one whole graph, because its loops stop on the data; "
    "pass iters=, or use a layer of fixed depth, such as SCSANet or SCSAFIT with stages and iters"
)


def outside_the_graph(solve: Callable[..., Result], *arguments: Any) -> Result:
    """Run `solve` eagerly between two graphs, or refuse where there must be only one."""
    if torch.compiler.is_dynamo_compiling():
        break_graph(_REFUSAL)
    elif is_compiling():
        raise NotImplementedError(_REFUSAL)
    untraced: Callable[..., Result] = torch.compiler.disable(solve)
    return untraced(*arguments)
