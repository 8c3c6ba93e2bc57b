"""Sparse coding in the place of `nn.Linear`."""

from typing import Any

import torch
from torch import Tensor

from torch_scsa._base.checks import check_count
from torch_scsa.nn._atom_norm import matrix_squared_norm
from torch_scsa.nn._coder import Coder, Shape


class SparseLinear(Coder):
    """Maps x `(..., in_features)` to sparse codes z `(..., out_features)` in a learned dictionary.

    It takes `iters` accelerated proximal steps from zero on

        ‖Dz + bias − x‖² + Σᵢ λᵢσᵢ (1 − exp(−|zᵢ|/σᵢ)),

    where the atoms of D are the rows of `weight`, scaled to unit norm. D, λ and σ are learned, and
    no optimiser can take them out of range. An atom stays off while its correlation with the
    residual is below λ/2, and a code well above σ is not shrunk. The layer has no stopping test
    and keeps no cache, so it compiles as one graph and exports. Its products follow autocast.

    Args:
        in_features: The size of x.
        out_features: The number of atoms.
        bias: Whether to learn an offset of x, `(in_features,)`, which `decode` adds back.
        iters: The number of steps. The first takes one product with D, and each other two.
        nonneg: Whether z ≥ 0.
        lam: The starting value of λ, in the units of x. The default suits entries of order 1.
        sigma: The starting value of the learned part of σ; by default `lam`/4. The layer adds
            0.9·λ/‖D‖² to it, which keeps the threshold continuous. `inf` gives the soft threshold,
            and σ is then not learned.
        device: That of the parameters.
        dtype: That of the parameters.

    Example:
        >>> layer = SparseLinear(64, 256, iters=8, nonneg=True)
        >>> x = torch.randn(32, 64)
        >>> codes = layer(x)
        >>> codes.shape, layer.decode(codes).shape
        (torch.Size([32, 256]), torch.Size([32, 64]))
        >>> bool(layer(x, lam=torch.full((32,), 4.0)).count_nonzero() < codes.count_nonzero())
        True
    """

    _spatial = 0

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = False,
        *,
        iters: int = 4,
        nonneg: bool = False,
        lam: float = 0.5,
        sigma: float | None = None,
        device: Any = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = check_count(out_features, "out_features"), check_count(in_features, "in_features")
        super().__init__(shape, bias, iters, nonneg, lam, sigma, device, dtype)
        self.out_features, self.in_features = shape

    def decode(self, codes: Tensor) -> Tensor:
        """Dz + bias: `(..., out_features)` to `(..., in_features)`."""
        return self._decode(self._checked(codes, "codes", self.out_features), ())

    def _analyse(self, x: Tensor, atoms: Tensor) -> Tensor:
        return x @ atoms.mT

    def _synthesise(self, codes: Tensor, atoms: Tensor, shape: Shape) -> Tensor:
        return codes @ atoms

    def _squared_norm(self, atoms: Tensor) -> Tensor:
        return matrix_squared_norm(atoms)

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}, {super().extra_repr()}"
