"""The spectrum of an operator, from a fixed number of applications and no read on the host."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.onnx import plus
from torch_scsa._base.rows import inner, norm
from torch_scsa._base.tensors import real_dtype
from torch_scsa.linear._cg import cg_start, cg_step
from torch_scsa.linear._maps import Map, OperatorMap, WeightedMap
from torch_scsa.operators import Sense
from torch_scsa.operators._norms import hashed

PROBES, _STEPS = 4, 16
_RESOLVING = 5
# These many steps give every moment of the spectrum that `resolve` uses, if not its upper end.
FEWEST_STEPS = _RESOLVING + 1
# A polynomial whose correction has this much more energy than the best one's is as good.
_SLACK = 1.05


Product = Callable[[Tensor], Tensor]


class Sketch(NamedTuple):
    """What a layer of fixed depth knows of A besides its resolvents.

    Attributes:
        rows: How many rows have a weight, `(K, 1)`; None if A has no weights.
        tridiagonal: What Lanczos steps show of an operator's singular values, `(K, probes, k, k)`.
        gains: In its place, the squared norms of orthogonal rows that differ, `(K, n)`.
    """

    rows: Tensor | None = None
    tridiagonal: Tensor | None = None
    gains: Tensor | None = None


def normal(A: Map) -> Product:
    """x ↦ AᴴAx. A whole spectrum is many times the size of x, so its weights are applied once."""
    if not isinstance(A, WeightedMap):
        return lambda x: A.adjoint(A.apply(x))
    base, rows, columns = A.inner, A.rows * A.rows, A.scale.reciprocal()
    if isinstance(base, OperatorMap) and type(base.operator) is Sense:
        sense, both = base.operator, columns / base.scale
        weights = rows.reshape(-1, *sense.out_shape)

        def by_coils(x: Tensor) -> Tensor:
            images = (x * both).reshape(-1, *sense.in_shape)
            return sense._weighted_normal(images, weights).flatten(1) * both

        return by_coils
    return lambda x: base.adjoint(base.apply(x * columns) * rows) * columns


def signs(count: int, n: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Rows of ±1 from an integer hash, since a traced graph cannot hold a generator."""
    return hashed(count * n, real_dtype(dtype), device).sign().reshape(count, n).to(dtype)


def _unit(x: Tensor, length: Tensor) -> Tensor:
    return x * torch.where(length > 0, length, math.inf).reciprocal()


def lanczos(A: Map, start: Tensor, tall: bool, steps: int = _STEPS) -> Tensor:
    """A tridiagonal T for each row of `start`: f(T)₀₀ is about f's mean on AAᴴ's spectrum.

    If A is `tall` it is that of AᴴA, which has no zeros to spare and so is probed more exactly.
    """
    length, product = norm(start), normal(A) if tall else lambda y: A.apply(A.adjoint(y))
    current = _unit(start, length)
    previous, diagonal, beside = torch.zeros_like(current), [], []
    for _ in range(min(steps, start.shape[-1])):
        image = product(current)
        diagonal.append(inner(current, image))
        image = image - diagonal[-1] * current - length * previous
        # Once the space is exhausted, what is left is rounding.
        length = norm(image)
        length = length * (length > 1e-4 * diagonal[0])
        beside.append(length)
        previous, current = current, _unit(image, length)
    lower = torch.diag_embed(torch.cat(beside, -1)[:, :-1], -1)
    return torch.diag_embed(torch.cat(diagonal, -1)) + lower + lower.mT


class _Polynomial(NamedTuple):
    """p, as the coefficients of conjugate gradients, each `(B, steps)`, and the mean of s·p(s)."""

    lengths: Tensor
    momenta: Tensor
    share: Tensor


def _polynomial(T: Tensor, rho: Tensor) -> _Polynomial:
    """A p(s) ≈ 1/(s + ρ).

    Conjugate gradients run twice on T. With each eigenvalue s counted s times they find the p that
    leaves the least error in x. Counting all alike spends p on directions that A hardly sees, and
    diverges where there are many; but stored parameters were trained so, and that p is kept
    wherever it is about as good.
    """

    def times(v: Tensor) -> Tensor:
        return (T * v.reshape(*v.shape[:-1], T.shape[1], 1, T.shape[-1])).sum(-1).flatten(-2)

    def counted(v: Tensor) -> Tensor:
        return torch.stack([v[0], times(v[1])])

    def curvature(direction: Tensor) -> tuple[Tensor, Tensor]:
        image = times(direction) + rho * direction
        return image, inner(counted(direction), image)

    def divide(top: Tensor, bottom: Tensor) -> Tensor:
        return top / plus(bottom, 1e-12)

    first = torch.eye(1, T.shape[-1], dtype=T.dtype, device=T.device).repeat(1, T.shape[1])
    first = first * T.shape[1] ** -0.5 + torch.zeros_like(rho).repeat(2, 1, 1)
    now, lengths, momenta = cg_start(torch.zeros_like(first), first), [], []
    for _ in range(_RESOLVING):
        now = cg_step(
            now, counted(now.residual), curvature, divide, now.residual, line_search=False
        )
        lengths.append(now.length)
        momenta.append(now.momentum)
    seen = times(now.x)
    share, energy = inner(first, seen), inner(seen, seen + rho * now.x)
    # The energy of a correction, once it has been made unbiased, is that of x's error and its own.
    energy = energy / plus(share.square(), 1e-12)
    alike = energy[0] <= _SLACK * energy[1]
    both = (torch.cat(lengths, -1), torch.cat(momenta, -1), share)
    return _Polynomial(*[torch.where(alike, value[0], value[1]) for value in both])


def resolve(product: Product, T: Tensor, back: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    """p(AᴴA)·back for a polynomial p(s) ≈ 1/(s + ρ), and the mean of s·p(s) over the spectrum.

    p comes from the matrices T of `lanczos`, `(K, probes, k, k)`, and not from `back`, so that the
    mean holds for the polynomial that was in fact applied.
    """
    p = _polynomial(T, rho)
    residual = direction = back
    result = p.lengths[:, :1] * direction
    for k in range(1, _RESOLVING):
        residual = residual - p.lengths[:, k - 1, None] * (product(direction) + rho * direction)
        direction = residual + p.momenta[:, k, None] * direction
        result = result + p.lengths[:, k, None] * direction
    return result, p.share
