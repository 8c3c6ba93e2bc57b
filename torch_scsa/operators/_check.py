"""The dot-product test."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.tensors import real_dtype, working_dtype
from torch_scsa.operators._base import Operator
from torch_scsa.operators._convert import as_operator
from torch_scsa.operators._norms import measuring, norm, probes
from torch_scsa.operators._support import Map, Shape, ShapeLike

_PROBES = 4
# Far above rounding, also where a GPU rounds float32 convolutions to ten bits, or an operator
# computes in float32 whatever it is given.
_TOLERANCE = {torch.float32: 3e-3, torch.float64: 1e-4}


def check_adjoint(
    A: Any,
    *,
    in_shape: ShapeLike | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    tol: float | None = None,
    seed: int = 0,
) -> float:
    """Test that ⟨Ax, y⟩ = ⟨x, By⟩ for random x and y, where B is the adjoint that A offers.

    The mismatch is divided by the typical size of the inner products, so it estimates
    ‖B − Aᴴ‖/‖A‖ in the Frobenius norm whatever the size of A. Shapes, finiteness, linearity and
    a declared `row_gain` or `row_spectrum` are tested too.

    Args:
        A: Anything that `as_operator` accepts.
        in_shape: Passed to `as_operator`.
        dtype: The dtype to test in, widened to hold `A.dtype`.
        device: The device to test on; by default that of the operator's tensors.
        tol: The largest relative error that passes: by default 3e-3 in single precision and
            1e-4 in double.
        seed: Seeds a private generator.

    Returns:
        The relative error of the adjoint.

    Raises:
        ValueError: If any test fails.

    Example:
        >>> from torch_scsa.operators import FromFunction
        >>> shift = lambda x: x.roll(1, -1)
        >>> check_adjoint(FromFunction(shift, 100)) < 1e-6
        True
        >>> check_adjoint(FromFunction(shift, 100, adjoint=shift))  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ValueError: the adjoint is wrong: ...
    """
    A = as_operator(A, in_shape=in_shape)
    dtype = working_dtype(A.dtype or torch.float32, dtype or torch.float32)
    device = A._device if device is None else torch.device(device)
    tol = _TOLERANCE[real_dtype(dtype)] if tol is None else tol
    if not tol > 0:
        raise ValueError(f"tol must be positive, got {tol!r}")
    with measuring(device):
        x = probes((_PROBES, *A.in_shape), dtype, device, seed)
        y = probes((_PROBES, *A.out_shape), dtype, device, seed + 1)
        image = _linear_image(A, x, A.out_shape, "the operator", tol)
        back = _linear_image(A.adjoint, y, A.in_shape, "the adjoint", tol)
        left, right = _inner(y, image), _inner(back, x)
        # Entries of x and y have unit variance, so these norms are the products' typical size.
        error = _ratio(norm(left - right), max(norm(image), norm(back)))
        if error > tol:
            raise ValueError(
                f"the adjoint is wrong: <Ax, y> and <x, A.adjoint(y)> differ by {error:.2g} of "
                f"their size (tolerance {tol:.2g}). {_diagnosis(left, right, tol)}"
            )
        if (gain := A.row_gain()) is not None:
            _check_row_gain(A, gain, y, back, tol)
        if (spectrum := A.row_spectrum()) is not None:
            _check_row_spectrum(A, spectrum, y, back, tol)
    return error


def _ratio(error: float, size: float) -> float:
    return error / size if size else 0.0


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩ for each sample, summed on the host in double precision."""
    a, b = (t.cpu().to(working_dtype(t.dtype, torch.float64)).flatten(1) for t in (a, b))
    return (a.conj() * b).sum(1)


def _linear_image(apply: Map, batch: Tensor, shape: Shape, name: str, tol: float) -> Tensor:
    """`apply(batch)`, once it has proved to be well shaped, finite and linear."""
    image = apply(batch.clone())
    if image.shape != (len(batch), *shape):
        raise ValueError(
            f"{name} maps {tuple(batch.shape)} to {tuple(image.shape)}, expected "
            f"{(len(batch), *shape)}; check in_shape and out_shape, and keep batch dimensions first"
        )
    if image.is_complex() and not batch.is_complex():
        raise ValueError(
            f"{name} turns real input into complex output; set dtype = torch.complex64 in its class"
        )
    if not bool(image.isfinite().all()):
        raise ValueError(f"{name} returns NaN or inf for finite input; check its data")
    weight = -0.6 + 0.8j if batch.is_complex() else -0.6
    mixed = apply(weight * batch[:1] + 2 * batch[1:2])
    error = _ratio(norm(mixed - weight * image[:1] - 2 * image[1:2]), norm(image))
    if not error <= tol:
        raise ValueError(
            f"{name} is not linear: it misses a linear combination by {error:.2g} of its size. "
            "Look for a bias, noise, clipping, a modulus, a real part or conjugate of the input, "
            "mixing between the samples of a batch, or precision lost to autocast or a half dtype"
        )
    return image


def _diagnosis(left: Tensor, right: Tensor, tol: float) -> str:
    unit = norm(left)
    if unit:
        factor = float(torch.vdot(left / unit, right / unit).real)
        if norm(right - factor * left) <= tol * norm(right):
            return f"It is {factor:.4g} times the true adjoint; check the normalisation."
    return (
        "Likely causes: a missing conjugate or transpose, a filter that is not flipped, different "
        "boundary handling, or an inverse in place of the adjoint. Leave the adjoint of a torch "
        "function out to have it derived."
    )


def _check_row_gain(A: Operator, gain: float, y: Tensor, back: Tensor, tol: float) -> None:
    scale = math.sqrt(gain)
    error = norm(A(back / scale) / scale - y) / norm(y)
    if not error <= tol:
        raise ValueError(
            f"row_gain is wrong: A(A.adjoint(y)) differs from {gain:.4g} * y by {error:.2g} of its "
            "size; leave row_gain out unless the rows are orthogonal and of equal norm"
        )


def _check_row_spectrum(A: Operator, spectrum: Any, y: Tensor, back: Tensor, tol: float) -> None:
    match spectrum:
        case (Operator() as basis, Tensor() as values) if (
            (basis.out_shape, basis.in_shape) == (A.out_shape, values.shape)
            and values.numel() == math.prod(A.out_shape)
            and not values.is_complex()
        ):
            pass
        case _:
            raise ValueError(
                f"row_spectrum must return a square Operator U whose out_shape is {A.out_shape}, "
                "and a real tensor of U's in_shape"
            )
    scale = y.real.new_full((), norm(back) / norm(y) or 1)
    known = A._row_spectrum(scale, y.dtype)
    assert known is not None
    basis, values = known
    rotated, expected = basis.adjoint(y), A(back / scale) / scale
    errors = (
        norm(basis(rotated) - y) / norm(y),
        _ratio(norm(basis(rotated * values) - expected), norm(expected)),
    )
    for error, claim in zip(errors, ("U·Uᴴ = I", "A·Aᴴ = U·diag(S²)·Uᴴ"), strict=True):
        if not error <= tol:
            raise ValueError(
                f"row_spectrum is wrong: {claim} fails by {error:.2g} of its size; check the "
                "normalisation and the order of S². A real A needs a real U, or the Fourier basis"
            )
