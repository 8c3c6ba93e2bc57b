"""DeepInverse's physics, recognised without importing DeepInverse."""

import sys
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torch_scsa._base.tensors import as_tensor
from torch_scsa.operators._function import FromFunction, first_result
from torch_scsa.operators._support import Shape


def is_physics(A: Any) -> bool:
    """Whether `A` is a DeepInverse physics, linear or not."""
    physics = sys.modules.get("deepinv.physics")
    return physics is not None and isinstance(A, physics.Physics)


class _Noiseless(nn.Module):
    """The linear part of a physics, whose own `forward` adds noise."""

    def __init__(self, physics: Any) -> None:
        super().__init__()
        self.physics = physics

    def forward(self, x: Tensor) -> Any:
        return self.physics.A(x)

    def adjoint(self, y: Tensor) -> Any:
        return self.physics.A_adjoint(y)


def from_physics(physics: Any, in_shape: Shape | None, like: Any) -> FromFunction:
    """Wrap a `LinearPhysics` that takes `in_shape`, or returns batches such as `like`."""
    if not isinstance(physics, sys.modules["deepinv.physics"].LinearPhysics):
        raise ValueError(
            f"{type(physics).__name__} is not linear; sparse recovery needs a "
            "deepinv.physics.LinearPhysics"
        )
    linear = _Noiseless(physics)
    measurements = None if like is None else as_tensor(like, "the measurements")
    located = chain([] if measurements is None else [measurements], physics.buffers())
    devices = (t.device for t in chain(located, physics.parameters()))
    device = next((d for d in devices if d.type != "cpu"), torch.device("cpu"))
    if in_shape is None:
        if measurements is None or measurements.ndim < 2:
            raise ValueError(
                "a DeepInverse physics does not know its shapes; use as_operator(physics, "
                "in_shape=(C, H, W)), or like=y with a batch of measurements y"
            )
        sample = tuple(measurements.shape[1:])
        in_shape = tuple(first_result(linear.adjoint, sample, device).shape[1:])
    return FromFunction(linear, in_shape, adjoint=linear.adjoint, device=device)
