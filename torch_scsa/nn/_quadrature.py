"""The spectrum of an operator, from a fixed number of applications and no read on the host."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._linalg import linalg
from torch_scsa._tensors import real_dtype
from torch_scsa.operators._norms import hashed
from torch_scsa.solvers.batch import inner, norm, total
from torch_scsa.solvers.sensing import Map

_PROBES, _STEPS, _DEGREE = 4, 16, 4


class Quadrature(NamedTuple):
    """The mean of f over the eigenvalues of A·Aᴴ is about Σ weights·f(nodes). Both are `(1, Q)`."""

    nodes: Tensor
    weights: Tensor


def signs(n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A few rows of ±1 from an integer hash, since a traced graph cannot hold a generator."""
    return hashed(_PROBES * n, real_dtype(dtype), device).sign().reshape(_PROBES, n).to(dtype)


def quadrature(A: Map, start: Tensor) -> Quadrature:
    """Lanczos quadrature from the rows of `start`."""
    current = start / norm(start)
    previous, length = torch.zeros_like(current), 0 * norm(start)
    diagonal, beside = [], []
    for _ in range(min(_STEPS, start.shape[-1])):
        image = A.apply(A.adjoint(current))
        diagonal.append(inner(current, image))
        image = image - diagonal[-1] * current - length * previous
        # Once the space is exhausted, what is left is rounding.
        length = norm(image) * (norm(image) > 1e-4 * diagonal[0])
        beside.append(length)
        previous, current = current, torch.where(length > 0, image / length, 0)
    lower = torch.diag_embed(torch.cat(beside, -1)[:, :-1], -1)
    nodes, vectors = linalg(torch.linalg.eigh, torch.diag_embed(torch.cat(diagonal, -1)) + lower)
    return Quadrature(
        nodes.clamp(min=0).reshape(1, -1), vectors[:, 0].square().reshape(1, -1) / _PROBES
    )


def resolve(A: Map, spectrum: Quadrature, e: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    """p(AAᴴ)·e for a polynomial p(s) ≈ 1/(s + ρ), and the mean of s·p(s) over the spectrum.

    p comes from a few conjugate-gradient steps on the quadrature's nodes, and not on e, so that
    the mean holds for the polynomial that was in fact applied.
    """
    nodes, weights = spectrum
    residual = direction = torch.ones_like(nodes + rho)
    e_residual = e_direction = e
    value, result = 0 * residual, 0 * e
    size = total(weights * residual.square())
    for step in range(_DEGREE + 1):
        image = (nodes + rho) * direction
        length = size / (total(weights * direction * image) + 1e-12)
        value, result = value + length * direction, result + length * e_direction
        if step < _DEGREE:
            residual = residual - length * image
            e_residual = e_residual - length * (A.apply(A.adjoint(e_direction)) + rho * e_direction)
            before, size = size, total(weights * residual.square())
            direction = residual + size / (before + 1e-12) * direction
            e_direction = e_residual + size / (before + 1e-12) * e_direction
    return result, total(weights * nodes * value)
