"""SciPy's and PyLops' operators, which compute in NumPy."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.modes import forward_mode
from torch_scsa._base.tensors import as_tensor, working_dtype
from torch_scsa.operators._base import Operator
from torch_scsa.operators._norms import norm, probes
from torch_scsa.operators._support import by_parts, over_batch, require_finite


class _Product(torch.autograd.Function):
    """A·x or Aᴴ·x for a batch of rows. The backward pass of each is the other."""

    @staticmethod
    def forward(batch: Tensor, A: "NumpyOperator", adjoint: bool) -> Tensor:
        return A._multiply(batch, adjoint, A._takes_blocks).to(batch)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.A, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        return _product(grads[0], ctx.A, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        with forward_mode(True):
            return _product(tangents[0], ctx.A, ctx.adjoint)

    @staticmethod
    def vmap(info: Any, axes: tuple[int, ...], *inputs: Any) -> tuple[Tensor, int]:
        batch = inputs[0].movedim(axes[0], 0)
        return _product(batch.flatten(0, 1), *inputs[1:]).unflatten(0, batch.shape[:2]), 0


_product: Callable[[Tensor, "NumpyOperator", bool], Tensor] = _Product.apply


class NumpyOperator(Operator):
    """An object with `matvec` and `rmatvec`. Tensors travel to the host and back."""

    def __init__(self, source: Any) -> None:
        n, m = source.shape
        super().__init__(getattr(source, "dims", m), getattr(source, "dimsd", n))
        self.source = source
        self._dtype = working_dtype(as_tensor(np.zeros(0, source.dtype), "the operator").dtype)
        # The declared dtype is often a default that nobody set.
        x = probes((2, m), self._dtype, torch.device("cpu"))
        y = self._multiply(x, adjoint=False, as_block=False)
        require_finite(y, "the operator")
        if y.is_complex():
            self._dtype = working_dtype(self._dtype, torch.complex64)
        if self._dtype.is_complex and not getattr(source, "clinear", True):
            raise ValueError(
                "this PyLops operator is linear over the reals only (clinear=False); build its "
                "parts with a complex dtype, and any FFT with real=False"
            )
        try:
            back = self._multiply(y, adjoint=True, as_block=False)
        except NotImplementedError:
            raise ValueError("the LinearOperator has no adjoint; give it an rmatvec") from None
        except TypeError as error:
            if not y.is_complex():
                raise
            raise ValueError(
                f"the operator's adjoint refuses the complex values that it produces ({error}); "
                "build each of its parts with a complex dtype, as in "
                'pylops.Restriction(..., dtype="complex128")'
            ) from error
        self._takes_blocks = self._block_agrees(x, False, y) and self._block_agrees(y, True, back)

    def forward(self, x: Tensor) -> Tensor:
        return self._map(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._map(y, adjoint=True)

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    def _map(self, x: Tensor, adjoint: bool) -> Tensor:
        old, new = (self.out_shape, self.in_shape) if adjoint else (self.in_shape, self.out_shape)

        def multiply(batch: Tensor) -> Tensor:
            return _product(batch.reshape(-1, math.prod(old)), self, adjoint)

        apply = multiply if self.dtype.is_complex else lambda batch: by_parts(multiply, batch)
        return over_batch(apply, x, old, new, self.dtype)

    def _multiply(self, batch: Tensor, adjoint: bool, as_block: bool) -> Tensor:
        # A copy, since the source may write to its argument.
        rows = batch.detach().cpu().to(working_dtype(batch.dtype, self.dtype), copy=True)
        array = rows.numpy(force=True)
        if as_block and len(array) > 1:
            result = (self.source.rmatmat if adjoint else self.source.matmat)(array.T).T
        else:
            vector = self.source.rmatvec if adjoint else self.source.matvec
            # Each result is copied at once, since the source may reuse its output array.
            result = np.stack([np.array(vector(row)).ravel() for row in array])
        return as_tensor(result, "the operator's result")

    def _block_agrees(self, batch: Tensor, adjoint: bool, expected: Tensor) -> bool:
        """Whether `matmat` is usable. By default it feeds `matvec` columns of shape (m, 1),
        which a function written for plain vectors may reject or silently get wrong."""
        try:
            block = self._multiply(batch, adjoint, as_block=True)
        except Exception:
            return False
        return block.shape == expected.shape and norm(block - expected) <= 1e-4 * norm(expected)
