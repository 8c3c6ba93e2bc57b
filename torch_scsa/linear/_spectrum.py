"""A = U·diag(S)·Vᴴ, in the form that message passing and splitting use."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.linalg import linalg
from torch_scsa._base.modes import in_forward_mode
from torch_scsa._base.private import in_func_transform
from torch_scsa._base.remainder import remainder
from torch_scsa._base.rows import largest, norm, read, squared, total
from torch_scsa._base.tensors import is_compiling
from torch_scsa.linear._maps import Map, MatrixMap, OperatorMap


class Spectrum(NamedTuple):
    """A rotated so that its rows are orthogonal.

    Attributes:
        basis: U, or None if A's rows are orthogonal as they are.
        rows: UᴴA = diag(S)·Vᴴ.
        eigenvalues: S², `(K, k)`; or `(K, 1)` if all are equal.
        multiplicity: How many rows share each entry of `eigenvalues`: a number or `(K, 1)`.
        full_rank: Whether A's rows are known to be independent.
    """

    basis: Map | None
    rows: Map
    eigenvalues: Tensor
    multiplicity: Tensor | int = 1
    full_rank: bool = False

    def rotate(self, b: Tensor) -> Tensor:
        """Uᴴb."""
        return b if self.basis is None else self.basis.adjoint(b)

    def trace(self, values: Tensor) -> Tensor:
        """The sum over all rows of a function of `eigenvalues`."""
        return total(values) if values.shape[-1] > 1 else values * self._count(values)

    def _count(self, values: Tensor) -> Tensor | int:
        """`multiplicity`, for values `(K, k)` or `(K, G, k)`."""
        count = self.multiplicity
        return count[:, None] if isinstance(count, Tensor) and values.ndim == 3 else count

    def complement(self, fit: Tensor, m: int) -> Tensor:
        """1 − Σ S²/(S² + ρ) / m without cancellation, from fit = ρ/(S² + ρ)."""
        return (self.trace(fit) + (m - fit.shape[-1] * self._count(fit))) / m

    def is_shared(self) -> bool:
        """Whether all samples have the same A."""
        return self.rows.is_shared()

    def outside(self, b: Tensor, rotated: Tensor) -> Tensor:
        """‖b − UUᴴb‖², the part of b that no x can explain."""
        if self.basis is None or rotated.shape[-1] == b.shape[-1]:
            return torch.zeros_like(b.real[:, :1])
        return total(squared(b - self.basis.apply(rotated)))

    def take(self, index: Tensor) -> "Spectrum":
        """The factorisations for a subset of the samples."""
        if self.is_shared():
            return self
        basis, count = None if self.basis is None else self.basis.take(index), self.multiplicity
        count = count[index] if isinstance(count, Tensor) else count
        return Spectrum(
            basis, self.rows.take(index), self.eigenvalues[index], count, self.full_rank
        )


def gram(matrix: Tensor) -> Tensor:
    """The smaller of A·Aᴴ and Aᴴ·A."""
    return matrix @ matrix.mH if matrix.shape[-2] <= matrix.shape[-1] else matrix.mH @ matrix


def matrix_bytes(n: int, m: int, dtype: torch.dtype) -> int:
    """The peak memory of factoring one matrix, counting its factors and LAPACK's workspace."""
    return (3 * n * m + 6 * min(n, m) ** 2) * dtype.itemsize


def factor_bytes(A: Map) -> int:
    """The peak memory of `factorise`."""
    if not isinstance(A, MatrixMap):
        return 0
    n, m = A.matrix.shape[-2:]
    return A.matrix.numel() // (n * m) * matrix_bytes(n, m, A.matrix.dtype)


def _from_basis(basis: Tensor, matrix: Tensor, live: Tensor | None = None) -> Spectrum:
    rows = basis.mH @ matrix
    singular = norm(rows)
    if live is None:
        # What rounding leaves of a null direction would be inverted as if it were a measurement.
        live = singular > 16 * torch.finfo(singular.dtype).eps * singular.amax(-2, keepdim=True)
    eigenvalues = (singular * live).square().reshape(-1, rows.shape[-2])
    return Spectrum(MatrixMap(basis), MatrixMap(rows * live), eigenvalues)


def factorise_by_svd(matrix: Tensor) -> Spectrum:
    """Factor any matrix, or stack of them, with no branch on a value, so that it traces.

    On CUDA the SVD still waits for the device, and above 32×32 takes a stack one matrix at a time.
    Its one batched driver for larger ones, "gesvda", is approximate.
    """
    constant = matrix.detach()
    # LAPACK is quicker on the tall orientation.
    if matrix.shape[-2] < matrix.shape[-1]:
        basis = linalg(torch.linalg.svd, constant.mH, full_matrices=False)[2].mH.resolve_conj()
    else:
        basis = linalg(torch.linalg.svd, constant, full_matrices=False)[0]
    if matrix.requires_grad or in_forward_mode() or in_func_transform():
        basis = basis + _turn(basis, matrix)
        # A compiled graph has only a first derivative.
        if not is_compiling():
            basis = basis + _turn(basis, matrix)
            matrix = matrix + remainder(matrix, "a factorised A has no third derivative")
    return _from_basis(basis, matrix)


def _varying(value: Tensor) -> Tensor:
    return value - value.detach()


def _turn(basis: Tensor, matrix: Tensor) -> Tensor:
    """Zero, whose addition makes the derivatives of U exact to one more order.

    It is a Newton step, as in Ogita and Aishima's refinement, towards a UᴴU of I and a diagonal
    UᴴAAᴴU. Unlike torch's derivative, it is finite where singular values repeat.
    """
    rows, held = basis.mH @ matrix, basis.detach()
    values, products, overlap = (
        norm(rows.detach()).square().mT,
        rows @ rows.mH,
        _varying(basis.mH @ basis),
    )
    blur = (100 * torch.finfo(values.dtype).eps * values.amax(-1, keepdim=True)).square()
    blur = blur.clamp(min=torch.finfo(values.dtype).tiny)
    gap, coupling = values - values.mT, _varying(products) - overlap * (values + values.mT) / 2
    turn = held @ (coupling * (gap / (gap.square() + blur)) - overlap / 2)
    if matrix.shape[-2] > matrix.shape[-1]:
        moved = _varying(matrix @ rows.mH - basis @ products)
        turn = turn + (moved - held @ (held.mH @ moved)) * (values / (values.square() + blur))
    return turn


def factorise(A: Map, n: int) -> Spectrum | None:
    """Factor A the cheapest accurate way. Only an operator with orthogonal rows can be."""
    if isinstance(A, OperatorMap):
        return None if A.row_gain is None else Spectrum(None, A, A.row_gain, n)
    assert isinstance(A, MatrixMap)
    matrix = A.matrix
    quick = _factorise_by_gram(matrix) if n < matrix.shape[-1] and not matrix.is_meta else None
    return factorise_by_svd(matrix) if quick is None else quick


def _factorise_by_gram(matrix: Tensor) -> Spectrum | None:
    """Several times quicker than the SVD, but None if squaring the condition number is too much."""
    products = gram(matrix)
    diagonal = products.diagonal(0, -2, -1)
    # Each row of zeros gets a negative eigenvalue of its own: LAPACK can fail on many equal ones.
    void = diagonal == 0
    diagonal -= void * (1 + void.cumsum(-1) / void.shape[-1]) * largest(diagonal)
    try:
        values, basis = linalg(torch.linalg.eigh, products)
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        return None
    clear = values.abs() > torch.finfo(values.dtype).eps ** 0.4 * values[..., -1:]
    accurate, deficient = read(clear.all(), void.any())
    if not accurate:
        return None
    spectrum = _from_basis(basis.flip(-1), matrix, values.flip(-1)[..., None] > 0)
    return spectrum._replace(full_rank=not deficient)
