"""Which derivatives torch is taking, and how to compute beside them. Much of it is private API."""

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import is_dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from torch_scsa._base.private import in_func_transform, is_func_batched, is_func_wrapped, unwrapped


def in_forward_mode() -> bool:
    """Whether tensors may carry tangents, and pass them on."""
    return forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled()


def is_differentiating() -> bool:
    """Whether an operation may be differentiated, in either mode."""
    return torch.is_grad_enabled() or in_forward_mode()


def forward_mode(enabled: bool) -> AbstractContextManager[Any]:
    """`torch.set_grad_enabled`, for tangents."""
    return forward_ad._set_fwd_grad_enabled(enabled)


@contextmanager
def constant() -> Iterator[None]:
    """No graph and no tangents. `torch.no_grad` alone lets tangents through."""
    with torch.no_grad(), forward_mode(False):
        yield


@contextmanager
def primals(ctx: Any) -> Iterator[list[Tensor]]:
    """The saved tensors, for a custom `jvp` that an outer forward mode can differentiate.

    torch turns that mode off in a `jvp`, so the second derivative would come out as 0.
    """
    with forward_mode(True):
        yield [forward_ad.unpack_dual(saved).primal for saved in ctx.saved_tensors]


def _nested(tensor: Tensor) -> Iterator[Tensor]:
    """The tensor, and what is inside each wrapper of `torch.func`."""
    yield tensor
    if is_func_wrapped(tensor):
        yield from _nested(unwrapped(tensor))


def is_mapped(tensor: Tensor) -> bool:
    """Whether it stands for many under `torch.vmap`, so that its value cannot be read."""
    return any(map(is_func_batched, _nested(tensor)))


def is_vectorized(tensor: Tensor) -> bool:
    """The same under the older `vmap` of `torch.autograd`, which cannot be looked into."""
    return torch._C._functorch.is_legacy_batchedtensor(tensor)


def innermost(tensor: Tensor) -> Tensor:
    """The plain tensor inside all wrappers, which any transform can use as a constant."""
    return list(_nested(tensor))[-1]


def outside_transforms(value: Any) -> Any:
    """A record of constants, without the wrappers that an outer transform could not use."""
    if not in_func_transform():
        return value
    if isinstance(value, Tensor):
        return innermost(value)
    if isinstance(value, tuple):
        fields = [outside_transforms(field) for field in value]
        return value._make(fields) if hasattr(value, "_make") else tuple(fields)
    if type(value) is dict:
        return {key: outside_transforms(field) for key, field in value.items()}
    if isinstance(value, nn.Module) or is_dataclass(value):
        twin = copy.copy(value)
        vars(twin).update(outside_transforms(vars(value)))
        return twin
    return value


def untransformed() -> AbstractContextManager[Any]:
    """Make tensors from nothing as if no transform of `torch.func` were active."""
    return torch._C._DisableFuncTorch() if in_func_transform() else nullcontext()
