"""Everything that depends on A and ρ alone, tabulated over ρ."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa._base.onnx import plus
from torch_scsa._base.rows import squared, total
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.linear._spectrum import Spectrum

# This keeps denormals out of the products with a belief.
LEAST_LOG_BELIEF = -30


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
        log_rho: log ρ.
        rho_prior: |log(ρ over the mean S²)|/2, `(K, G)`. As a deviance, it keeps the many values
            of ρ that all mean "no noise" from outweighing the rest.
    """

    spectrum: Spectrum
    rho: Tensor
    share: Tensor
    rest: Tensor
    step: Tensor
    gain: MatrixMap
    fit: MatrixMap
    volume: Tensor
    log_rho: Tensor
    rho_prior: Tensor

    @staticmethod
    def of(spectrum: Spectrum, n: int, m: int, grid: tuple[int, int, int]) -> "Resolvents":
        """The tables for an A with unit columns.

        `grid` is the first and last power of ten of ρ over the mean S², and the number of values.
        """
        values = spectrum.eigenvalues[:, None]
        # Apple's GPUs have no `logspace`.
        rho = 10 ** torch.linspace(*grid, dtype=values.dtype, device=values.device)[None]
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
            rho.log(),
            (rho / values.mean(-1).clamp(min=torch.finfo(rho.dtype).eps)).log().abs() / 2,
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
        more = (self.fit.take(index), self.volume[index], self.log_rho, self.rho_prior[index])
        return Resolvents(spectrum, self.rho, *tables, *more)

    def matching(self, share: Tensor) -> Tensor:
        """The index of the ρ whose share is nearest to `share`."""
        return (self.share - share).abs().argmin(-1, keepdim=True)

    def deviance(
        self, e: Tensor, outside: Tensor, n: Tensor, variance: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """−2·log-likelihood of every ρ, given e = Uᴴb − S·Vᴴz and `outside` = ‖b − UUᴴb‖², and s².

        eᵢ has the variance s²·(1 + Sᵢ²/ρ). An unknown s² is taken at its likeliest for each ρ.
        """
        energy, alike = squared(e), self.spectrum.eigenvalues.shape[-1] == 1
        misfit = self.fit.apply(total(energy) if alike else energy)
        if variance is not None:
            return torch.addcdiv(self.volume, misfit, variance), variance
        misfit = plus(misfit + outside, torch.finfo(outside.dtype).eps ** 4)
        return torch.addcmul(self.volume, misfit.log(), n), misfit / n

    @staticmethod
    def belief(deviance: Tensor) -> Tensor:
        """The posterior over ρ, `(B, G)`. The likeliest ρ alone would jump with rounding."""
        return (deviance * -0.5).softmax(-1).clamp(min=math.exp(LEAST_LOG_BELIEF))


def at(table: Tensor, index: Tensor) -> Tensor:
    """Each sample's entry of a `(K, G)` table, `(B, 1)`."""
    return table.expand(index.shape[0], -1).gather(1, index)
