"""Factorisations on any device."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.onnx import is_for_onnx

# These have every factorisation, in every dtype. Apple's GPUs lack `eigh` and `svd`, and which of
# the others they have, and whether for complex numbers, changes with the version of torch.
_COMPLETE = ("cpu", "cuda", "meta")
# Where torch forms the Q of a batch one matrix at a time, with launches for each.
_LOOPS_FOR_Q = ("cuda",)


def linalg(function: Callable[..., Any], *matrices: Tensor, **settings: Any) -> Any:
    """Call a function of `torch.linalg`, on the host if the device may not have it.

    The result is a tensor or a plain tuple of tensors, on the matrices' device.
    """
    device = matrices[0].device
    if device.type not in _COMPLETE:
        matrices = tuple(matrix.cpu() for matrix in matrices)
    result = function(*matrices, **settings)
    if isinstance(result, Tensor):
        return result.to(device)
    return tuple(part.to(device) for part in result)


def qr(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The thin QR of a batch of tall matrices. Not for autograd."""
    if matrices.device.type not in _LOOPS_FOR_Q:
        Q, R = linalg(torch.linalg.qr, matrices)
        return Q, R
    # The product of the reflectors I − τvvᴴ is I − V·T·Vᴴ (Schreiber and Van Loan), where
    # T = (I + diag(τ)·U)⁻¹·diag(τ) and U is the part of VᴴV above the diagonal.
    packed, tau = torch.geqrf(matrices)
    n, k = packed.shape[-2:]
    identity = torch.eye(n, k, dtype=packed.dtype, device=packed.device)
    V = packed.tril(-1) + identity
    scaled = tau[..., None] * V.mH
    top = torch.linalg.solve_triangular(scaled @ V, scaled[..., :k], upper=True, unitriangular=True)
    return identity - V @ top, packed[..., :k, :].triu()


def _frobenius(matrix: Tensor) -> Tensor:
    return matrix.square().sum((-2, -1), keepdim=True).sqrt()


def _inverse_by_products(matrix: Tensor, condition: float) -> Tensor:
    """Newton–Schulz iteration. Each step squares I − MX, which starts below 1 − 1/condition."""
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    inverse = identity / _frobenius(matrix)
    for _ in range(math.ceil(math.log2(-condition * math.log(torch.finfo(matrix.dtype).eps)))):
        inverse = inverse @ (2 * identity - matrix @ inverse)
    return (inverse + inverse.mT) / 2


def inverse_of(gram: Tensor, ridge: Tensor, condition: float) -> Tensor:
    """(gram + diag(ridge))⁻¹ for real Gram matrices, with no read on the host.

    ONNX has no factorisation, and needs `condition`: a bound on the trace of that sum over its
    least eigenvalue.
    """
    if is_for_onnx():
        return _inverse_by_products(gram + torch.diag_embed(ridge), condition)
    factor = linalg(torch.linalg.cholesky_ex, gram + torch.diag_embed(ridge))[0]
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device).expand_as(gram)
    # Either side gives the inverse, and this one sooner on a CPU.
    root: Tensor = linalg(torch.linalg.solve_triangular, factor, identity, upper=False, left=False)
    return root.mT @ root


def largest_eigenvalue(matrix: Tensor) -> Tensor:
    """That of each positive semidefinite matrix, `(...)`."""
    if not is_for_onnx():
        eigenvalues: Tensor = linalg(torch.linalg.eigvalsh, matrix)
        return eigenvalues[..., -1]
    # A high power of the matrix, at a trace of 1, averages over its top eigenvectors. Under the
    # power p the others lower the result by a share of at most log(size)/p.
    info, power = torch.finfo(matrix.dtype), matrix
    for _ in range(math.ceil(-math.log2(info.eps))):
        unit = power / _frobenius(power).clamp(min=info.tiny)
        power = unit @ unit
    return (power * matrix.mT).sum((-2, -1))
