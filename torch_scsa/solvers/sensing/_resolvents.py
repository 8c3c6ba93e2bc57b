"""Everything that depends on A and ρ alone, tabulated over ρ."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.batch import squared, total
from torch_scsa.solvers.sensing._maps import MatrixMap
from torch_scsa.solvers.sensing._spectrum import Spectrum

_POINTS = 48


class Resolvents(NamedTuple):
    """Tables over G values of ρ, for K matrices with k singular values each.

    Attributes:
        rho: `(1, G)`.
        share: Σ S²/(S² + ρ) / m, `(K, G)`.
        rest: √((1 − share)/m), `(K, G)`.
        step: The step of the splitting's prox, (1/share − 1)/ρ, `(K, G)`.
        gain: 1/((S² + ρ)·share), as a map from k to G values.
        fit: ρ/(S² + ρ), likewise.
        volume: Σ log(1 + S²/ρ), `(K, G)`.
    """

    spectrum: Spectrum
    rho: Tensor
    share: Tensor
    rest: Tensor
    step: Tensor
    gain: MatrixMap
    fit: MatrixMap
    volume: Tensor

    @staticmethod
    def of(spectrum: Spectrum, n: int, m: int) -> "Resolvents":
        """The tables for an A with unit columns."""
        values = spectrum.eigenvalues[:, None]
        rho = torch.logspace(-5, 2, _POINTS, dtype=values.dtype, device=values.device)[None]
        rho = rho * (m / min(n, m))
        inverse = 1 / (values + rho[..., None])
        fit = inverse * rho[..., None]
        # A = 0 has no share at all.
        share = (spectrum.trace(values * inverse)[..., 0] / m).clamp(min=1e-12)
        rest = spectrum.complement(fit, m)[..., 0]
        volume = spectrum.trace(torch.log1p(values / rho[..., None]))[..., 0]
        gain = inverse / share[..., None]
        return Resolvents(
            spectrum,
            rho,
            share,
            (rest / m).sqrt(),
            rest / (share * rho),
            MatrixMap(gain[0] if spectrum.is_shared() else gain),
            MatrixMap(fit[0] if spectrum.is_shared() else fit),
            volume,
        )

    def is_shared(self) -> bool:
        """Whether all samples have the same A."""
        return self.spectrum.is_shared()

    def take(self, index: Tensor) -> "Resolvents":
        """The tables for a subset of the samples."""
        if self.spectrum.is_shared():
            return self
        tables = (self.share[index], self.rest[index], self.step[index], self.gain.take(index))
        spectrum = self.spectrum.take(index)
        return Resolvents(spectrum, self.rho, *tables, self.fit.take(index), self.volume[index])

    def gain_at(self, index: Tensor) -> Tensor:
        """Each sample's row of `gain`, `(B, k)`."""
        if self.spectrum.is_shared():
            return self.gain.matrix.index_select(0, index[:, 0])
        return self.gain.matrix.take_along_dim(index[..., None], 1)[:, 0]

    def matching(self, share: Tensor) -> Tensor:
        """The index of the ρ whose share is nearest to `share`."""
        return (self.share - share).abs().argmin(-1, keepdim=True)

    def deviance(
        self, e: Tensor, outside: Tensor, n: Tensor | int, variance: Tensor | None
    ) -> Tensor:
        """−2·log-likelihood of every ρ, given e = Uᴴb − S·Vᴴz and `outside` = ‖b − UUᴴb‖².

        eᵢ has the variance s²·(1 + Sᵢ²/ρ). An unknown s² is taken at its likeliest for each ρ.
        """
        energy = squared(e)
        misfit = self.fit.apply(energy if self.spectrum.multiplicity == 1 else total(energy))
        if variance is not None:
            return torch.addcdiv(self.volume, misfit, variance)
        eps = torch.finfo(outside.dtype).eps
        # Where all Sᵢ are equal, e says nothing about ρ. This weak preference, just above
        # rounding, then picks a value that serves with and without noise.
        preference = (self.rho / (0.003 * self.rho[:, -1:])).log().abs() * (0.05 + 100 * n * eps)
        return n * (misfit + outside + eps**4).log() + self.volume + preference

    def belief(
        self, e: Tensor, outside: Tensor, n: Tensor | int, variance: Tensor | None
    ) -> Tensor:
        """The posterior over ρ, `(B, G)`. The likeliest ρ alone would jump with rounding."""
        deviance = self.deviance(e, outside, n, variance)
        # The bound keeps denormals out of the products that follow.
        return (
            ((deviance.detach().amin(-1, keepdim=True) - deviance) / 2).clamp(min=-30).softmax(-1)
        )


def at(table: Tensor, index: Tensor) -> Tensor:
    """Each sample's entry of a `(K, G)` table, `(B, 1)`."""
    return table.expand(index.shape[0], -1).gather(1, index)
