"""The random numbers of one round of the chains."""

import math

import numpy as np
import torch
from torch import Tensor


class Luck:
    """Random numbers `(C, ...)` for C chains, in double precision. They follow from seed and round.

    All samples get the same, so that none depends on its batch mates or on the device.
    """

    def __init__(self, seed: int, round_: int, chains: int, device: torch.device) -> None:
        self._chains = chains
        self._source, self._device = np.random.default_rng([seed, round_]), device

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._device)

    def uniform(self, *shape: int) -> Tensor:
        """Between 0 and 1."""
        return self._tensor(self._source.random((self._chains, *shape)))

    def normal(self, *shape: int, is_complex: bool = False) -> Tensor:
        """Of variance 1."""
        values = self._tensor(self._source.standard_normal((self._chains, *shape, 1 + is_complex)))
        return torch.view_as_complex(values) / math.sqrt(2) if is_complex else values[..., 0]

    def chi_square(self, freedom: np.ndarray) -> Tensor:
        """With these degrees of freedom, and their shape."""
        return self._tensor(self._source.chisquare(freedom, (self._chains, *freedom.shape)))

    def pick(self, weights: Tensor) -> Tensor:
        """An index `(B, C, 1)` along the last axis, in proportion to the weights."""
        sums = weights.cumsum(-1)
        goal = sums[..., -1:] * self.uniform(1)
        return torch.searchsorted(sums, goal, right=True).clamp(max=weights.shape[-1] - 1)

    def choice(self, log_weights: Tensor) -> Tensor:
        """The same from their logarithms, by Gumbel's trick."""
        noise = self._tensor(self._source.gumbel(size=log_weights.shape[1:]))
        return (log_weights + noise).max(-1, keepdim=True).indices
