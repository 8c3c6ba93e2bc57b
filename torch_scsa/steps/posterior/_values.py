"""A Gibbs draw of the values on the support."""

import torch
from torch import Tensor

from torch_scsa._base.rows import squared
from torch_scsa.steps.posterior._luck import Luck
from torch_scsa.steps.posterior._positive import along_ellipse
from torch_scsa.steps.posterior._state import Conditional, Draw, Evidence, Model
from torch_scsa.steps.posterior._tally import Moments, in_parts


def new_values(model: Model, now: Draw, fit: Conditional, luck: Luck) -> tuple[Draw, Moments]:
    """Also gives what to tally for the support's entries, `(B, C, S, k, Q, parts, 1)`.

    That is their Gaussian, which says more than a draw from it, unless it is cut off at 0.
    """
    _, _, systems, _, signals = now.x.shape
    mean, level = fit.root.mH @ fit.white, now.variance.sqrt()[..., None, None]
    chance = luck.normal(*now.x.shape[2:], is_complex=now.x.is_complex())
    noise = fit.root.mH @ fit.gather(chance[None]) * level
    spread = squared(fit.root).sum(-2)[..., None] * level.square() / (1 + mean.is_complex())
    x = mean + noise
    if model.nonneg:
        x = mean = along_ellipse(fit.gather(now.x), mean, noise, luck.uniform(systems, 1, signals))
        spread = torch.zeros_like(spread)
    live = fit.live.to(spread)[:, :, None, :, None]
    seen = Moments(live[..., None, None], in_parts(mean)[..., None], spread[..., None, None])
    return now._replace(x=fit.scatter(torch.zeros_like(now.x), x)), seen


def misfit(model: Model, evidence: Evidence, now: Draw, fit: Conditional) -> Tensor:
    """‖b − Ax‖² + Σ ridge·|x|², `(B, C, 1)`."""
    x, ridge = fit.gather(now.x), model.groups.expanded(now.ridge).gather(-1, fit.columns)
    pull = fit.rows @ now.x + ridge[:, :, None, :, None] * x - 2 * fit.gather(evidence.correlation)
    return evidence.energy[..., None] + (x.conj() * pull).real.sum((2, 3, 4))[..., None]
