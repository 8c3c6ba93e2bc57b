"""A fit of sources at given positions: their values, the noise left, and the normal equations."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.linalg import linalg, qr
from torch_scsa._base.rows import largest, squared, total
from torch_scsa.objective._term import DataTerm, Term

# An estimate of the noise's variance has a relative deviation of √(2/ν), for ν degrees of freedom.
# It contradicts a stated one if it lies this many such deviations above it.
_DEVIATIONS = 3


class Data(NamedTuple):
    """What is fitted: L signals of n rows in each sample. Tensors are `(B, 1)` unless stated.

    Attributes:
        b, row_weights: `(B, L·n)`. The weights may be None.
        rows: How many entries of b have a weight.
        prior: The variance of the Gaussian prior on the value of a unit atom.
        stated: The variance of the noise if it is known, or else 0.
        implied: The variance that a loss without a scale implies, or else 0.
        tol: A run ends when it has no more than this many noise variances to gain.
        floor: The least scale of a loss, as a share of the fit's peak.
        adapts: Whether the ridge and the scale of the loss follow the residual.
    """

    b: Tensor
    row_weights: Tensor | None
    loss: DataTerm
    rows: Tensor
    prior: Tensor
    stated: Tensor
    implied: Tensor
    signals: int
    nonneg: bool
    tol: float
    floor: float
    adapts: bool

    def parts(self) -> int:
        """The real numbers in an entry of b."""
        return 2 if self.b.is_complex() else 1

    def apart(self, rows: Tensor) -> Tensor:
        """`(B, L·n)` as `(B, L, n)`."""
        return torch.unflatten(rows, 1, (self.signals, -1))

    def weighted(self, rows: Tensor) -> Tensor:
        """`(B, L·n)` times the row weights."""
        return rows if self.row_weights is None else rows * self.row_weights

    def freedom(self, count: Tensor, d: int) -> Tensor:
        """The real degrees of freedom that so many sources leave."""
        return self.parts() * self.rows - count * (self.parts() * self.signals + d)


class Fit(NamedTuple):
    """The first `count` of K sources, and then padding. Tensors are `(B, 1)` unless stated.

    Attributes:
        positions: `(B, K, d)`.
        x: The values of the unit atoms, `(B, L, K)`.
        z: Their weighted sum, `(B, L·n)`.
        scale: That of the loss, if it has one.
        variance: That of the noise, as the residual shows it.
        ridge: ρ in the objective loss(z, b) + ρ‖x‖².
        rounding: The loss that rounding alone would leave.
    """

    positions: Tensor
    x: Tensor
    count: Tensor  # type: ignore[assignment]
    z: Tensor
    scale: Tensor
    variance: Tensor
    ridge: Tensor
    rounding: Tensor

    def used(self) -> Tensor:
        """Which sources are not padding, `(B, K)`."""
        return torch.arange(self.x.shape[-1], device=self.count.device) < self.count

    def free(self, nonneg: bool) -> Tensor:
        """Which values are not held at 0, `(B, 1, K)` or `(B, L, K)`."""
        return self.x > 0 if nonneg else self.used()[:, None]

    def freedom(self, data: Data) -> Tensor:
        """The real degrees of freedom that are left, at least 1."""
        return data.freedom(self.count, self.positions.shape[-1]).clamp(min=1)

    def resized(self, width: int, home: Tensor) -> "Fit":
        """The fit with room for so many sources. Padding lies at `home`."""
        more = width - self.x.shape[-1]
        fit = self._replace(x=pad(self.x, (0, more)))
        positions = pad(self.positions, (0, 0, 0, more))
        return fit._replace(positions=positions.where(fit.used()[..., None], home))

    def trimmed(self, home: Tensor) -> "Fit":
        """The fit with no more room than its samples need."""
        return self.resized(max(int(self.count.max()), 1), home)

    def residual(self, data: Data) -> Tensor:
        """Minus half the loss's gradient in the unweighted sum of the sources, `(B, L, n)`."""
        return data.apart(data.weighted(data.loss.at(self.scale).residual(self.z, data.b)))


def loss_of(data: Data, z: Tensor, scale: Tensor) -> Tensor:
    """The value of the loss."""
    misfit = data.loss.at(scale).misfit(z, data.b)
    return misfit * misfit.abs()


def is_as_stated(data: Data, fit: Fit) -> Tensor:
    """Whether the residual agrees with the stated noise, or is smaller."""
    return fit.variance <= data.stated * (1 + _DEVIATIONS * (2 / fit.freedom(data)).sqrt())


def variance_of(data: Data, fit: Fit) -> Tensor:
    """The stated variance of the noise, unless there is none or the residual contradicts it."""
    return torch.where(is_as_stated(data, fit), data.stated, fit.variance)


def _dispersion(data: Data, loss: Term, z: Tensor, inflation: Tensor) -> Tensor:
    """The factor by which changes of the loss exceed those of a log-likelihood."""
    if loss.loss._calibrated:
        return data.implied
    pull, tiny = squared(loss.residual(z, data.b)), torch.finfo(inflation.dtype).tiny
    huber = inflation * total(pull) / total(loss.curvature(z, data.b).relu()).clamp(min=tiny)
    if loss.loss.has_scale:
        return huber
    # Rows with almost no counts upset Huber's estimate and Pearson's in different ways, so the
    # loss is taken at its word unless both contradict it.
    pearson = inflation * loss.mean(pull / loss.weight(z, data.b).clamp(min=tiny))
    return data.implied.clamp(huber.minimum(pearson), huber.maximum(pearson))


def with_noise(data: Data, fit: Fit) -> Fit:
    """The fit with the noise that its z leaves, and with the scale and the ridge that suit it."""
    eps, scale = torch.finfo(fit.scale.dtype).eps, fit.scale
    inflation = data.parts() * data.rows / fit.freedom(data)
    size = data.implied.clamp(max=1).where(data.implied > 0, 1)
    least = fit.rounding.maximum(eps**2 * size) / data.rows
    if isinstance(data.loss, Term):
        if data.adapts and data.loss.loss.has_scale:
            scale = data.loss.at(scale).noise(fit.z, data.b) * inflation.sqrt()
            scale = scale.maximum(data.stated.maximum(least).sqrt())
            scale = scale.maximum(data.floor * largest(fit.z))
        variance = _dispersion(data, data.loss.at(scale), fit.z, inflation)
    else:
        variance = loss_of(data, fit.z, scale) * inflation / data.rows
    variance = variance.maximum(least)
    ridge = (variance / data.prior).clamp(min=eps**3) if data.adapts else fit.ridge
    return fit._replace(scale=scale, variance=variance, ridge=ridge)


def root_weights(data: Data, fit: Fit) -> Tensor | None:
    """The factors on the rows in a step of reweighted least squares, or None if all are 1."""
    if not isinstance(data.loss, Term):
        return None
    return data.loss.at(fit.scale).weight(fit.z, data.b).sqrt()


class Factors(NamedTuple):
    """The QR of the weighted atoms above √ρ·I: one for all signals (S = 1), or one each (S = L).

    Attributes:
        rows: The factors on the atoms' rows, `(B, S, n)`, or None.
        Q: `(B, S, n + K, K)`.
        inverse: R⁻¹, `(B, S, K, K)`, with zeros for the values that are held at 0.
    """

    rows: Tensor | None
    Q: Tensor
    inverse: Tensor

    def weighted(self, vectors: Tensor) -> Tensor:
        """`(B, J, n)` as weighted columns, `(B, S, n, J)`."""
        return _weighted(vectors, self.rows)


def _weighted(vectors: Tensor, rows: Tensor | None) -> Tensor:
    return vectors.mT[:, None] if rows is None else vectors.mT[:, None] * rows[..., None]


def factor(
    data: Data, values: Tensor, roots: Tensor | None, free: Tensor, ridge: Tensor
) -> Factors:
    """Factor the unit atoms `(B, K, n)` whose values are `free`."""
    rows = data.row_weights if roots is None else data.weighted(roots)
    rows = None if rows is None else data.apart(rows)
    columns = _weighted(values, rows) * free[..., None, :]
    free = free.expand(*columns.shape[:2], -1)
    below = torch.diag_embed(torch.where(free, ridge.sqrt()[..., None], 1).to(values.dtype))
    Q, R = qr(torch.cat([columns, below], -2))
    identity = torch.diag_embed(free.to(R.dtype))
    return Factors(rows, Q, linalg(torch.linalg.solve_triangular, R, identity, upper=True))


def times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Each signal's row, `(B, L, i)`, times its matrix, `(B, S, i, j)`."""
    return (
        rows @ matrices[:, 0] if matrices.shape[1] == 1 else (rows[:, :, None] @ matrices)[:, :, 0]
    )


def coupling(products: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Re Σₗ conj(leftₗᵢ)·productsₗᵢⱼ·rightₗⱼ over the signals, for products `(B, S, i, j)`."""
    if products.shape[1] == 1:
        return (products[:, 0] * (left.mH @ right)).real
    return (products * left.conj()[..., None] * right[..., None, :]).real.sum(1)


class Tangent(NamedTuple):
    """How the fit changes with the J = K·d coordinates of the positions.

    Attributes:
        inside: Qᴴ times the atoms' slopes, `(B, S, K, J)`.
        outside: What is left of the slopes outside Q, `(B, S, n + K, J)`.
        values: Those of each coordinate's source, `(B, L, J)`.
        normal: The normal matrix of the positions, with the values eliminated, `(B, J, J)`.
    """

    factors: Factors
    inside: Tensor
    outside: Tensor
    values: Tensor
    normal: Tensor


def tangent_of(factors: Factors, slopes: Tensor, x: Tensor) -> Tangent:
    """That of the sources with these slopes, `(B, K, d, n)`, and values."""
    columns = pad(factors.weighted(slopes.flatten(1, 2)), (0, 0, 0, x.shape[-1]))
    inside = factors.Q.mH @ columns
    outside = columns - factors.Q @ inside
    values = x[..., None].expand(-1, -1, -1, slopes.shape[2]).flatten(2)
    return Tangent(factors, inside, outside, values, coupling(outside.mH @ outside, values, values))


def damped_inverse(normal: Tensor, damping: Tensor | float = 0) -> Tensor:
    """The inverse of a normal matrix with a diagonal up to 1, damped at least by its rounding."""
    least = torch.full_like(normal[:, 0], normal.shape[-1] * torch.finfo(normal.dtype).eps)
    inverse: Tensor = linalg(torch.linalg.inv_ex, normal + torch.diag_embed(least + damping))[0]
    return inverse
