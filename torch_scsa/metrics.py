"""The paper's four measures of recovery, and NMSE.

Each takes the estimate first and the truth second, both `(..., m)`; flatten images first.
"""

from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.tensors import as_tensor, working_dtype

__all__ = ["median_snr", "mse", "nmse", "snr", "support_recovery_rate"]


def _pair(estimate: Any, truth: Any) -> tuple[Tensor, Tensor]:
    found, true = as_tensor(estimate, "estimate"), as_tensor(truth, "truth")
    if found.shape != true.shape or found.ndim == 0:
        raise ValueError(
            f"estimate has shape {tuple(found.shape)} and truth {tuple(true.shape)}; "
            "give both as (..., m)"
        )
    dtype = working_dtype(found.dtype, true.dtype)
    return found.to(dtype), true.to(found.device, dtype)


def _norms(estimate: Any, truth: Any) -> tuple[Tensor, Tensor, Tensor]:
    """‖x̂ − x‖ and ‖x‖ per sample, in a common unit that keeps their squares in range."""
    found, true = _pair(estimate, truth)
    peak = true.detach().abs().nan_to_num(0, 0).max()
    unit = torch.where(peak > 0, peak, 1)
    error = torch.linalg.vector_norm((found - true) / unit, dim=-1)
    return error, torch.linalg.vector_norm(true / unit, dim=-1), unit


def snr(estimate: Any, truth: Any) -> Tensor:
    """20·log₁₀(‖x‖/‖x̂ − x‖) in dB for each sample, `(...)`.

    Example:
        >>> snr(torch.tensor([0.9, 0.0]), torch.tensor([1.0, 0.0])).round()
        tensor(20.)
    """
    error, signal, _ = _norms(estimate, truth)
    return 20 * torch.log10(signal / error)


def median_snr(estimate: Any, truth: Any) -> Tensor:
    """The paper's MSNR, 10·log₁₀(mean ‖x‖² / median ‖x̂ − x‖²) in dB, a scalar.

    Example:
        >>> median_snr(torch.tensor([[0.9], [1.1], [5.0]]), torch.ones(3, 1)).round()
        tensor(20.)
    """
    error, signal, _ = _norms(estimate, truth)
    return 10 * torch.log10(signal.square().mean() / error.square().quantile(0.5))


def mse(estimate: Any, truth: Any) -> Tensor:
    """The mean over samples of ‖x̂ − x‖², a scalar. As in the paper, entries are summed.

    Example:
        >>> mse(torch.ones(2, 3), torch.zeros(2, 3)).round()
        tensor(3.)
    """
    error, _, unit = _norms(estimate, truth)
    return error.square().mean() * unit.square()


def nmse(estimate: Any, truth: Any) -> Tensor:
    """10·log₁₀(Σ‖x̂ − x‖² / Σ‖x‖²) in dB, a ratio of sums over all samples. Differentiable.

    Example:
        >>> nmse(torch.full((2, 3), 0.9), torch.ones(2, 3)).round()
        tensor(-20.)
    """
    error, signal, _ = _norms(estimate, truth)
    return 10 * torch.log10(error.square().sum() / signal.square().sum())


def support_recovery_rate(estimate: Any, truth: Any) -> Tensor:
    """The share of samples whose s largest |x̂ᵢ| lie exactly on the s non-zeros of x, a scalar.

    A tie between an entry on the support and one off it counts as a miss.

    Example:
        >>> estimate = torch.tensor([[1.0, 0.2], [0.1, 0.2]])
        >>> support_recovery_rate(estimate, torch.tensor([[1.0, 0.0], [1.0, 0.0]]))
        tensor(0.5000)
    """
    found, true = _pair(estimate, truth)
    size, support = found.abs(), true != 0
    weakest = size.masked_fill(~support, torch.inf).amin(-1)
    return (weakest > size.masked_fill(support, 0).amax(-1)).to(size.dtype).mean()
