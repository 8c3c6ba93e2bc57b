"""A tight frame as the iteration sees it: what a threshold in it removes from a signal."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner
from torch_scsa._base.tensors import working_dtype
from torch_scsa.methods.frame._removal import removal_from
from torch_scsa.objective._penalty import Penalty
from torch_scsa.objective._threshold import threshold
from torch_scsa.operators import LocalDCT, Operator, as_operator, check_adjoint
from torch_scsa.operators._algebra import same_layout
from torch_scsa.operators._norms import hashed, measuring, norm, probes
from torch_scsa.operators._support import Shape, join_parts, modulus, split_parts

# How far W·Wᴴ may be from a multiple of I: well above the rounding of a frame kept in float32.
_SLACK = 1e-4


def check_transform(transform: Any) -> Operator:
    """`transform` as an operator W from coefficients to a signal, with W·Wᴴ a multiple of I."""
    if isinstance(transform, str | type):
        raise TypeError(
            f"transform is {transform!r}; pass an operator, such as operators.LocalDCT(shape of x)"
        )
    W = as_operator(transform)
    if not W.trusted:
        check_adjoint(W)
    if W.row_gain() is not None:
        return W
    with measuring(W._device):
        x = probes((1, *W.out_shape), working_dtype(W.dtype or torch.float32), W._device)
        image = W(W.adjoint(x))
        error = norm(image / norm(image) - x / norm(x)) if norm(image) > 0 else 1.0
    if not error < _SLACK:
        tall = math.prod(W.in_shape) < math.prod(W.out_shape)
        remedy = "it must map coefficients to a signal, so try transform.H" if tall else None
        raise ValueError(
            f"transform is not a tight frame: W(W.adjoint(x)) is off a multiple of x by "
            f"{error:.2g}; {remedy or 'for any other dictionary D, solve(A @ D, b) for its codes'}"
        )
    return W


def signal_shape(taken: Shape, W: Operator) -> Shape:
    """The shape of x, where A takes `taken`. One of the two may see it flattened by rows."""
    if not same_layout(taken, W.out_shape):
        hint = "; it must map coefficients to a signal, so try transform.H"
        raise ValueError(
            f"transform makes signals of shape {W.out_shape}, but A takes {taken}"
            + (hint if same_layout(taken, W.in_shape) else "; build it for the shape of x")
        )
    return max(taken, W.out_shape, key=len)


class Frame(NamedTuple):
    """A checked frame W, the shape of x, the penalty, whether x ≥ 0, and whether to compile."""

    W: Operator
    shape: Shape
    penalty: Penalty
    nonneg: bool
    fused: bool = False

    @property
    def ndim(self) -> int:
        """How many trailing axes of x are space or time."""
        ndim = getattr(self.W, "ndim", None)
        own = isinstance(ndim, int) and self.shape == self.W.out_shape
        return ndim if ndim and own else min(len(self.shape), 2)

    def details(self, x: Tensor) -> Tensor:
        """x `(B, m)` without its coarse band."""
        return self._filter(x, lambda c: c)

    def removed(self, x: Tensor, theta: Tensor, ratio: Tensor, jumps: bool = False) -> Tensor:
        """What the threshold with θ and σ = θ/ratio, both `(B, 1)`, takes from x `(B, m)`.

        `jumps` allows for a ratio at which the threshold is not continuous, at some cost. With
        `nonneg`, whatever would be left below 0 is taken too.
        """

        def removal(c: Tensor) -> Tensor:
            if not jumps:
                return removal_from(c, ratio, self.penalty, self.fused)
            each, size = (-1, *[1] * (c.ndim - 2)), modulus(c).clamp(min=torch.finfo(c.dtype).eps)
            kept = threshold(size, size.new_ones(()), 1 / ratio.reshape(each), self.penalty)
            return c * (1 - kept / size)

        taken = self._filter(x / theta, removal) * theta
        return taken.minimum(x) if self.nonneg else taken

    def allowed(self, x: Tensor) -> Tensor:
        """The nearest signal that is allowed."""
        return x.relu() if self.nonneg else x

    def _filter(self, x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Synthesise `function` of the details' coefficients on unit atoms, `(parts, B, ...)`."""
        W, signal = self.W, x.reshape(len(x), *self.W.out_shape)
        if isinstance(W, LocalDCT):
            return join_parts(W._filter_details(split_parts(signal), function)).flatten(1)
        c, m = W.adjoint(signal), x.shape[-1]
        gain: Tensor | float | None = W.row_gain()
        if gain is None:
            probe = hashed(m, x.dtype, x.device)
            image = W.adjoint(probe.reshape(1, *W.out_shape)).flatten(1)
            gain = (inner(image, image) / inner(probe, probe)).reshape(())
        norms = W.column_norms()
        atoms = (gain * m / c[0].numel()) ** 0.5 if norms is None else norms.to(c.real)
        if isinstance(atoms, Tensor):
            atoms = torch.where(atoms > 0, atoms, 1)
        if hasattr(W, "coarse_mask"):
            c = c * ~W.coarse_mask().to(c.device)  # type: ignore[operator]
        result = W(join_parts(function(split_parts(c / atoms))) * atoms).flatten(1) / gain
        return result if x.is_complex() else result.real
