"""Learnable numbers that no optimiser can take out of their range."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn


class Bounded(nn.Module):
    """Positive numbers between `low` and `high`: `raw` is the logit of their place in log scale.

    The bounds are part of the meaning of a saved `raw`, so a layer must never change them.
    """

    raw: Tensor

    def __init__(self, start: Sequence[float], low: float, high: float, learn: bool = True) -> None:
        super().__init__()
        self.low, self.high = low, high
        places = [math.log(value / low) / math.log(high / low) for value in start]
        with torch.inference_mode(False):
            raw = torch.tensor([math.log(p / (1 - p)) for p in places])
        if learn:
            self.raw = nn.Parameter(raw)
        else:
            self.register_buffer("raw", raw)

    def forward(self, like: Tensor) -> Tensor:
        """The values, with the dtype and device of `like`."""
        return self.low * (self.raw.to(like).sigmoid() * math.log(self.high / self.low)).exp()

    def extra_repr(self) -> str:
        fixed = "" if isinstance(self.raw, nn.Parameter) else ", not learned"
        return f"{len(self.raw)} in ({self.low:g}, {self.high:g}){fixed}"
