"""`backward` under `torch.compile`. It imports the compiler, so only a trace imports it.

There are no nodes of autograd while Python is traced. These calls are put off until the graph runs,
which it does to have its backward pass traced. They leave no operation in either pass.
"""

import torch
from torch import Tensor

from torch_scsa._base.hooks import hook_results
from torch_scsa._base.private import next_node_number


def deferred_mark(like: Tensor) -> Tensor:
    """The next node's number, on a tensor, since the compiler would fix a plain number."""
    token = like.new_empty(0)
    vars(token)["first_node"] = next_node_number()
    return token


def deferred_hooks(x: Tensor, token: Tensor) -> Tensor:
    """x. A token without a number is from an earlier graph, so all of this one follows it."""
    hook_results([x], getattr(token, "first_node", 0))
    return x


torch.compiler.allow_in_graph([deferred_mark, deferred_hooks])
