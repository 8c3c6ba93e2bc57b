"""The SCSA penalty for DeepInverse's optimisers."""

from typing import Any

import torch
from torch import Tensor

from torch_scsa.objective._penalty import EXPONENTIAL
from torch_scsa.objective._threshold import scsa_threshold

try:
    from deepinv.optim import Prior
except ImportError as error:
    raise ImportError("torch_scsa.deepinv needs DeepInverse: pip install deepinv") from error

__all__ = ["SCSAPrior"]


class SCSAPrior(Prior):  # type: ignore[misc]
    """The prior g(x) = σ·Σᵢ (1 − exp(−|xᵢ|/σ)), with its exact proximal map.

    DeepInverse's L2 fidelity is ½‖Ax − y‖², so its `lambda_reg` is half of `solve`'s `lam`.
    An optimiser's `g_param`, when set, replaces σ: a list of falling values is a continuation.

    Args:
        sigma: The width σ > 0: a number, or a tensor or `nn.Parameter` that broadcasts with x.
            `inf` gives the ℓ₁ norm.

    Example:
        >>> SCSAPrior(sigma=1.0).prox(torch.tensor([[0.5, 2.0, -9.0]]), gamma=1.0)
        tensor([[ 0.0000,  1.8414, -8.9999]])
    """

    def __init__(self, sigma: float | Tensor = 1.0) -> None:
        super().__init__()
        if not bool((torch.as_tensor(sigma) > 0).all()):
            raise ValueError(f"sigma must be positive, got {sigma!r}")
        self.explicit_prior = True
        if isinstance(sigma, Tensor) and not isinstance(sigma, torch.nn.Parameter):
            self.register_buffer("sigma", sigma.clone())
        else:
            self.sigma = sigma

    def fn(self, x: Tensor, sigma: float | Tensor | None = None, **kwargs: Any) -> Tensor:
        """g(x) for each sample: `(B, ...)` to `(B,)`."""
        values = EXPONENTIAL.value(x.abs(), self.sigma if sigma is None else sigma)
        return values.flatten(1).sum(1)

    def prox(
        self,
        x: Tensor,
        sigma: float | Tensor | None = None,
        *,
        gamma: float | Tensor = 1.0,
        **kwargs: Any,
    ) -> Tensor:
        """argmin over u of ½‖u − x‖² + gamma·g(u), in the shape of `x`."""
        return scsa_threshold(x, gamma, self.sigma if sigma is None else sigma)
