"""The threshold of a signal in a tight frame."""

# Older compilers cannot trace the annotations of a nested function.
from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.rows import inner
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._penalty import Penalty
from torch_scsa.objective._removal import removed_share
from torch_scsa.objective._threshold import threshold
from torch_scsa.operators import STFT, LocalDCT, Operator
from torch_scsa.operators._norms import hashed
from torch_scsa.operators._support import Shape, join_parts, modulus, split_parts


def removal(parts: Tensor, ratio: Tensor, penalty: Penalty) -> Tensor:
    """What the continuous threshold takes from coefficients over θ, `(parts, B, ...)`.

    `ratio` is θ/σ, `(B, 1)`. Real and imaginary parts lie along the first axis.
    """
    each = ratio.reshape(-1, *[1] * (parts.ndim - 2))
    return parts * removed_share(modulus(parts), each, penalty)


def _removal_with_jumps(parts: Tensor, ratio: Tensor, penalty: Penalty) -> Tensor:
    each = ratio.reshape(-1, *[1] * (parts.ndim - 2))
    size = modulus(parts).clamp(min=torch.finfo(parts.dtype).eps)
    return parts * (1 - threshold(size, size.new_ones(()), 1 / each, penalty) / size)


class Frame(NamedTuple):
    """A checked frame W, the shape of x, the objective, and `removal` or a compiled form of it.

    The objective's penalty is on the coefficients, and its constraint on x.
    """

    W: Operator
    shape: Shape
    objective: Objective
    removal: Callable[[Tensor, Tensor, Penalty], Tensor]

    # Not a property, which older compilers cannot trace on a named tuple.
    def ndim(self) -> int:
        """How many trailing axes of x are space or time."""
        ndim = getattr(self.W, "ndim", None)
        own = isinstance(ndim, int) and self.shape == self.W.out_shape
        return ndim if ndim and own else min(len(self.shape), 2)

    def is_very_sparse(self) -> bool:
        """Whether an atom gathers so many samples that only a small share of them is needed."""
        return self.ndim() == 3 or isinstance(self.W, STFT)

    def details(self, x: Tensor) -> Tensor:
        """x `(B, m)` without its coarse band."""
        return self._filter(x, lambda c: c)

    def l1_norm(self, x: Tensor) -> Tensor:
        """That of the details' coefficients, `(B, 1)`."""
        tiny = torch.finfo(x.dtype).tiny
        return inner(x, self._filter(x, lambda c: c / modulus(c).clamp(min=tiny)))

    def across(self, matrix: Tensor, x: Tensor) -> Tensor:
        """x `(B, m)` with its channels multiplied by `matrix`, `(B, channels, channels)`."""
        each = math.prod(self.shape[-self.ndim() :])
        return (matrix[:, None] @ torch.unflatten(x, 1, (-1, matrix.shape[-1], each))).flatten(1)

    def threshold(
        self,
        x: Tensor,
        theta: Tensor,
        ratio: Tensor,
        basis: Tensor | None = None,
        jumps: bool = False,
    ) -> Tensor:
        """x `(B, m)` after the threshold with θ and σ = θ/ratio, both `(B, 1)`, and the constraint.

        The channels are thresholded in the orthonormal `basis`, if there is one. `jumps` allows for
        a ratio at which the threshold is not continuous, at some cost.
        """
        remove = _removal_with_jumps if jumps else self.removal
        scaled = x / theta if basis is None else self.across(basis, x / theta)
        taken = self._filter(scaled, lambda c: remove(c, ratio, self.objective.penalty))
        taken = taken if basis is None else self.across(basis.mT, taken)
        return self.objective.constraint.project(x - taken * theta)

    def _filter(self, x: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Synthesise `function` of the details' coefficients on unit atoms, `(parts, B, ...)`."""
        W, signal = self.W, x.reshape(x.shape[0], *self.W.out_shape)
        if isinstance(W, (LocalDCT, STFT)):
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
