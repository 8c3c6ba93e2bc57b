"""Seeded test problems. Nothing here draws from torch's global generator.

Problems are made on the host, so that a seed gives the same one everywhere, and then moved to
torch's default device.
"""

import math
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torch_scsa.operators import Operator

__all__ = ["SparseProblem", "make_matrix", "make_problem", "make_signals", "measure"]

_Matrix = Literal["gaussian", "conditioned", "correlated", "binary", "ricker", "blur", "fourier"]
_Values = Literal["gaussian", "rademacher"]


class SparseProblem(NamedTuple):
    """A `(n, m)`, measurements b `(batch, n)`, and the true x `(batch, m)`.

    Example:
        >>> make_problem(20, 40, 3, batch=5).b.shape
        torch.Size([5, 20])
    """

    A: Tensor
    b: Tensor
    x: Tensor


def _generator(seed: int | torch.Generator, stream: int) -> torch.Generator:
    """The matrix, signals and noise of one seed come from separate streams."""
    if isinstance(seed, torch.Generator):
        return seed
    return torch.Generator("cpu").manual_seed((3 * seed + stream) % 2**63)


def _normal(shape: tuple[int, ...], generator: torch.Generator, dtype: torch.dtype) -> Tensor:
    """Drawn in double precision, so that a seed gives the same problem in every precision."""
    wide = torch.complex128 if dtype.is_complex else torch.float64
    return torch.randn(shape, generator=generator, dtype=wide, device=generator.device).cpu()


def _placed(made: Tensor, dtype: torch.dtype) -> Tensor:
    # The device may have no double precision.
    return made.to(dtype).to(torch.get_default_device())


def make_matrix(
    n: int,
    m: int,
    kind: _Matrix = "gaussian",
    *,
    seed: int | torch.Generator = 0,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """An `(n, m)` matrix, scaled at the end to unit columns.

    Args:
        n: Rows.
        m: Columns.
        kind: `"gaussian"`: independent normal entries. `"conditioned"`: singular values spread
            geometrically over a factor of 100. `"correlated"`: each column has correlation 0.9
            with its neighbour. `"binary"`: entries 0 or 1. `"ricker"`: convolution with a Ricker
            wavelet 2 samples wide. `"blur"`: convolution with a Gaussian 1 sample wide.
            `"fourier"`: n random rows of the m-point DFT, always complex.
        seed: A seed, or a generator to draw from.
        dtype: The dtype of the result.

    Example:
        >>> make_matrix(3, 2, "correlated").norm(dim=0).round(decimals=4)
        tensor([1., 1.])
    """
    generator = _generator(seed, 0)
    A = _normal((n, m), generator, dtype)
    columns = torch.arange(m, dtype=torch.float64, device=A.device)
    if kind == "conditioned":
        left, _, right = torch.linalg.svd(A, full_matrices=False)
        A = left * torch.logspace(0, -2, min(n, m), dtype=torch.float64, device=A.device) @ right
    elif kind == "correlated":
        for j in range(1, m):
            A[:, j] = 0.9 * A[:, j - 1] + math.sqrt(1 - 0.9**2) * A[:, j]
    elif kind == "binary":
        A = (A.real > 0).double()
    elif kind in ("ricker", "blur"):
        lag = torch.linspace(0, m - 1, n, dtype=torch.float64, device=A.device)[:, None] - columns
        lag, height = (lag / 2, 1 - (lag / 2) ** 2) if kind == "ricker" else (lag, 1)
        # Beyond 8 widths the kernel is below 1e-12, and would go on into denormals.
        A = height * torch.exp(-(lag**2) / 2) * (lag.abs() <= 8)
    elif kind == "fourier":
        if n > m:
            raise ValueError(f"a {m}-point DFT has no {n} rows; pass n ≤ m")
        rows = torch.randperm(m, generator=generator, device=generator.device)[:n].cpu()
        A = torch.exp(-2j * math.pi / m * (rows[:, None] * columns % m))
        dtype = torch.promote_types(dtype, torch.complex64)
    elif kind != "gaussian":
        raise ValueError(f"unknown kind {kind!r}; choose from {get_args(_Matrix)}")
    return _placed(torch.nn.functional.normalize(A, dim=0), dtype)


def make_signals(
    batch: int,
    m: int,
    sparsity: int | float,
    values: _Values = "gaussian",
    *,
    seed: int | torch.Generator = 0,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """Sparse signals, `(batch, m)`.

    Args:
        batch: How many.
        m: Their length.
        sparsity: An int s gives exactly s non-zeros and ‖x‖ = √s, as in the paper. A float below
            1 is the probability that an entry is not zero, and nothing is rescaled.
        values: The non-zeros are standard normal, or ±1 (of modulus 1 if complex).
        seed: A seed, or a generator to draw from.
        dtype: The dtype of the result.

    Example:
        >>> make_signals(2, 10, 3).count_nonzero(dim=1)
        tensor([3, 3])
    """
    if values not in ("gaussian", "rademacher"):
        raise ValueError(f"unknown values {values!r}; choose 'gaussian' or 'rademacher'")
    if not (0 <= sparsity < 1 or (sparsity <= m and sparsity == int(sparsity) > 0)):
        raise ValueError(f"sparsity is {sparsity}; pass a count up to m={m}, or a share below 1")
    generator = _generator(seed, 1)
    x = _normal((batch, m), generator, dtype)
    x = x.sgn() if values == "rademacher" else x
    draw = torch.rand(
        batch, m, generator=generator, dtype=torch.float64, device=generator.device
    ).cpu()
    if sparsity < 1:
        return _placed(x * (draw < sparsity), dtype)
    x = x * (draw <= draw.kthvalue(int(sparsity), keepdim=True).values)
    return _placed(torch.nn.functional.normalize(x, dim=-1) * math.sqrt(sparsity), dtype)


def measure(
    A: Tensor | Operator,
    x: Tensor,
    *,
    noise_std: float = 0.0,
    snr_db: float | None = None,
    seed: int | torch.Generator = 0,
) -> Tensor:
    """b = Ax + Gaussian noise, `(..., n)`, for A `(n, m)` or `(..., n, m)` and x `(..., m)`.

    An operator takes x and gives b in its own shapes. The noise has the level `noise_std`, or for
    each sample std(Ax)·10^(−snr_db/20).

    Example:
        >>> measure(torch.eye(2), torch.tensor([1.0, 0.0]))
        tensor([1., 0.])
    """
    if noise_std < 0 or (noise_std and snr_db is not None):
        raise ValueError(
            f"noise_std is {noise_std} and snr_db is {snr_db}; pass one of them, with noise_std ≥ 0"
        )
    if isinstance(A, Operator):
        clean, axes = A(x), tuple(range(-len(A.out_shape), 0))
    else:
        clean, axes = x @ A.mT if A.ndim == 2 else (A @ x[..., None])[..., 0], (-1,)
    level = noise_std if snr_db is None else clean.std(axes, keepdim=True) * 10 ** (-snr_db / 20)
    noise = _normal(tuple(clean.shape), _generator(seed, 2), clean.dtype)
    return clean + level * noise.to(clean.dtype).to(clean.device)


def make_problem(
    n: int,
    m: int,
    sparsity: int | float,
    *,
    batch: int = 1,
    noise_std: float = 0.0,
    matrix: _Matrix = "gaussian",
    values: _Values = "gaussian",
    seed: int | torch.Generator = 0,
    dtype: torch.dtype = torch.float32,
) -> SparseProblem:
    """One matrix from `make_matrix`, `batch` signals from `make_signals`, and their measurements.

    Example:
        >>> A, b, x = make_problem(250, 500, 50, batch=8, noise_std=0.01, seed=1)
        >>> A.shape, b.shape, x.shape
        (torch.Size([250, 500]), torch.Size([8, 250]), torch.Size([8, 500]))
    """
    A = make_matrix(n, m, matrix, seed=seed, dtype=dtype)
    x = make_signals(batch, m, sparsity, values, seed=seed, dtype=A.dtype)
    return SparseProblem(A, measure(A, x, noise_std=noise_std, seed=seed), x)
