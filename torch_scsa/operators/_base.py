"""The operator protocol."""

from collections.abc import Callable
from itertools import chain
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import torch
from torch import Tensor, nn

from torch_scsa._base.private import in_func_transform
from torch_scsa._base.tensors import working_dtype
from torch_scsa.operators._norms import estimate_squared_norm
from torch_scsa.operators._support import (
    Map,
    ShapeLike,
    as_shape,
    common_dtype,
    following,
    leading_shape,
)

_Self = TypeVar("_Self", bound="ComplexSafeModule")


class ComplexSafeModule(nn.Module):
    """A module whose complex tensors follow a change of precision."""

    def _apply(self: _Self, fn: Map, recurse: bool = True) -> _Self:
        # Left to torch, `.double()` skips complex data and `.to(float64)` drops the imaginary part.
        def convert(data: Tensor) -> Tensor:
            if not data.is_complex():
                return fn(data)
            real = fn(torch.empty(0, dtype=data.dtype.to_real(), device=data.device))
            if real.dtype == data.dtype.to_real() and fn(data.new_empty(0)).is_complex():
                return fn(data)
            return data.to(real.device, following(real.dtype, data.dtype))

        nn.Module._apply(self, convert, recurse)
        return self


class Operator(ComplexSafeModule):
    """A linear map A from tensors of shape `in_shape` to tensors of shape `out_shape`.

    `A(x)` maps `(..., *in_shape)` to `(..., *out_shape)`, and `A.adjoint(y)` maps back so that
    ⟨Ax, y⟩ = ⟨x, Aᴴy⟩. `A @ B` is the composition and `A.H` the adjoint as an operator.

    A subclass gives the two shapes and `forward`. Autograd derives `adjoint` unless it is given
    too. One that turns real input into complex output and holds no complex tensor also sets the
    class attribute `dtype = torch.complex64`.

    Attributes:
        trusted: Whether the adjoint is known to be right, so that solvers need not test it.

    Example:
        >>> class Difference(Operator):
        ...     def __init__(self, size):
        ...         super().__init__(in_shape=size, out_shape=size - 1)
        ...
        ...     def forward(self, x):
        ...         return x.diff()
        >>> Difference(3).adjoint(torch.tensor([1.0, 3.0]))
        tensor([-1., -2.,  3.])
    """

    trusted: bool = False
    # Makes NumPy hand `array @ operator` to `__rmatmul__`.
    __array_ufunc__ = None
    # Their results are subclasses of this class, so the package supplies them once all are defined.
    _adjoint_of: ClassVar[Callable[["Operator"], "Operator"]]
    _compose: ClassVar[Callable[[Any, Any], "Operator"]]

    if TYPE_CHECKING:

        def __call__(self, x: Tensor) -> Tensor: ...

    def __init__(self, in_shape: ShapeLike, out_shape: ShapeLike) -> None:
        super().__init__()
        self.in_shape = as_shape(in_shape, "in_shape")
        self.out_shape = as_shape(out_shape, "out_shape")

    def forward(self, x: Tensor) -> Tensor:
        """Return Ax: `(..., *in_shape)` to `(..., *out_shape)`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᴴy: `(..., *out_shape)` to `(..., *in_shape)`."""
        shape = (*leading_shape(y, self.out_shape), *self.in_shape)
        return derived_adjoint(self, y.to(following(y.dtype, self.dtype)), shape)

    def squared_norm(self) -> float:
        """An upper bound on ‖A‖², the largest eigenvalue of AᴴA.

        Where no formula is known it is a seeded Lanczos estimate divided by 0.95, which takes up
        to 40 applications of A and Aᴴ for a million unknowns. It is not cached.
        """
        for gain in (self.row_gain(), self._column_gain()):
            if gain is not None:
                return gain
        dtype = working_dtype(self.dtype or torch.float32)
        return estimate_squared_norm(self, self.adjoint, self.in_shape, dtype, self._device)

    def row_gain(self) -> float | None:
        """The number c if A·Aᴴ = c·I by construction, otherwise None."""
        return None

    def row_spectrum(self) -> "tuple[Operator, Tensor] | None":
        """A unitary U and the S², shaped `U.in_shape`, with A·Aᴴ = U·diag(S²)·Uᴴ; or None.

        From them `solve` gets (A·Aᴴ + ρ)⁻¹ for every ρ, unless `column_norms` are given and differ.
        U may be `Fourier(shape=out_shape).H` even if A is real.

        Example:
            >>> class Echo(Operator):
            ...     def forward(self, x):
            ...         return x + 0.9 * x.roll(1, -1)
            ...
            ...     def row_spectrum(self):
            ...         response = torch.fft.fft(self(torch.eye(1, *self.in_shape)[0]))
            ...         return ts.operators.Fourier(shape=self.out_shape).H, response.abs() ** 2
            >>> ts.operators.check_adjoint(Echo(64, 64)) < 1e-5  # which tests it too
            True
        """
        return None

    def column_norms(self) -> Tensor | None:
        """The exact norm of each column, shaped `in_shape`, or None if that is expensive."""
        return None

    @property
    def dtype(self) -> torch.dtype | None:
        """The dtype of the data held; None for a real operator that serves any precision."""
        tensors = (t.dtype for t in chain(self.parameters(), self.buffers()))
        parts = (m.dtype for m in self.modules() if isinstance(m, Operator) and m is not self)
        return common_dtype(*tensors, *parts)

    @property
    def H(self) -> "Operator":
        """The adjoint as an operator, which shares this one's data."""
        return Operator._adjoint_of(self)

    def __matmul__(self, other: Any) -> "Operator":
        return Operator._compose(self, other)

    def __rmatmul__(self, other: Any) -> "Operator":
        return Operator._compose(other, self)

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self.out_shape}"

    def _column_gain(self) -> float | None:
        """The number c if Aᴴ·A = c·I by construction, otherwise None."""
        return None

    def _fixed(self, dtype: torch.dtype) -> "Operator":
        """The same map, quicker on input of this dtype, for as long as its data do not change."""
        return self

    def _twin(self: _Self) -> _Self:
        """A copy that shares all data. `copy.copy` refuses a module with a parametrisation."""
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def _row_spectrum(self, scale: Tensor, dtype: torch.dtype) -> "tuple[Operator, Tensor] | None":
        """`row_spectrum` of A with its columns divided by `scale`, one number or `in_shape`.

        U is real if `dtype` is.
        """
        if (known := self._spectrum_over(scale)) is None:
            return None
        basis, values = known
        folds = not dtype.is_complex and basis.dtype is not None and basis.dtype.is_complex
        return _Folded(basis) if folds else basis, values

    def _spectrum_over(self, scale: Tensor) -> "tuple[Operator, Tensor] | None":
        if scale.numel() > 1 or (known := self.row_spectrum()) is None:
            return None
        return known[0], known[1].to(scale) / scale / scale

    @property
    def _device(self) -> torch.device:
        """Where to make the vectors that probe this operator."""
        devices = (t.device for t in chain(self.parameters(), self.buffers()))
        return next((d for d in devices if d.type != "cpu"), torch.device("cpu"))


class _Folded(Operator):
    """Re U + Im U. Of the Fourier basis this makes Hartley's, which serves a real A as well."""

    def __init__(self, basis: Operator) -> None:
        super().__init__(basis.in_shape, basis.out_shape)
        self.basis = basis

    def forward(self, x: Tensor) -> Tensor:
        image = self.basis(x.to(following(x.dtype, self.basis.dtype)))
        return image.real + image.imag

    def adjoint(self, y: Tensor) -> Tensor:
        image = self.basis.adjoint(y.to(following(y.dtype, self.basis.dtype)))
        return image.real - image.imag

    @property
    def dtype(self) -> None:
        return None


class Orthogonal(Operator):
    """A real, square operator whose adjoint is its inverse."""

    trusted = True

    def __init__(self, shape: ShapeLike) -> None:
        shape = as_shape(shape, "shape")
        super().__init__(shape, shape)

    def row_gain(self) -> float:
        return 1.0

    def column_norms(self) -> Tensor:
        return torch.ones(self.in_shape, dtype=torch.float32, device=self._device)

    @property
    def dtype(self) -> None:
        return None

    def _column_gain(self) -> float:
        return 1.0


def derived_adjoint(apply: Map, y: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Aᴴy as the vector–Jacobian product of the linear map `apply`, whose input has `shape`."""
    # Data that need gradients may hide in a closure, and only calling it can tell.
    tracked = torch.is_grad_enabled() and (
        y.requires_grad or in_func_transform() or apply(y.new_zeros(shape)).requires_grad
    )
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(shape, dtype=y.dtype, device=y.device, requires_grad=True)
        image = apply(x.clone())
        result = None
        if image.requires_grad:
            weights = y.to(image.dtype, copy=y.is_inference())
            (result,) = torch.autograd.grad(
                image, x, weights, create_graph=tracked, allow_unused=True
            )
    if result is None:
        raise ValueError(
            "the adjoint cannot be derived, because autograd does not see through the operator "
            "(it detaches its input or leaves torch); give the adjoint explicitly"
        )
    return result
