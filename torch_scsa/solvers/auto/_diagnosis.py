"""Whether a sparse fit has left signal behind, as it does on compressible data.

At a fit with k non-zeros, u = (x + t·Aᴴ(b − Ax))/τ is the signal plus unit noise, for
t = 1/(1 − k/n) and τ = t·‖b − Ax‖/√n. If the signal is sparse, the small entries of u have a mean
square of 1. Many small coefficients raise it; white noise in b does not.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_scsa.solvers.auto._rules import FULL, count, crowding, lam_floor
from torch_scsa.solvers.auto._settle import degrees, noise_level
from torch_scsa.solvers.auto._splitting import best_index
from torch_scsa.solvers.auto._stationary import Estimate
from torch_scsa.solvers.batch import largest, norm, squared, total
from torch_scsa.solvers.driver import Problem
from torch_scsa.solvers.sensing import Resolvents, at

# The excess from which a nearly convex penalty recovers more than a concave one.
_CLEAR = 0.2
HINT = -2.5


class Diagnosis(NamedTuple):
    """Per sample.

    Attributes:
        suspect: There is signal near the threshold.
        compressible: There is a great deal of it.
        power_law: The non-zeros decay like those of a natural signal. This shows even where A has
            orthogonal rows, through which small coefficients look exactly like noise.
    """

    suspect: Tensor
    compressible: Tensor
    power_law: Tensor


def _rounding(problem: Problem, fit: Estimate) -> Tensor:
    """The noise level below which a residual is only rounding."""
    return lam_floor(problem, fit.x) / 4


def diagnose(problem: Problem, fit: Estimate) -> Diagnosis:
    """Compare the excess mean square of u with what chance would give."""
    survey, nonzeros = problem.sensing.survey, degrees(problem, fit)
    noise, m = noise_level(problem, fit, nonzeros), problem.sensing.m
    # Rows that are more nearly orthogonal than Gaussian ones amplify the noise less.
    evenness = (1 - survey.spread * m / survey.rows).clamp(min=0) * (problem.rows < m)
    t = crowding(problem, nonzeros) * (1 - evenness * (nonzeros / m).clamp(max=FULL))
    level = torch.maximum(noise, _rounding(problem, fit))
    if problem.noise_std is not None:
        level = torch.maximum(level, problem.noise_std)
    power = squared(torch.addcmul(fit.x, fit.pull, t) / (level * t.sqrt()))

    def excess(bound: float) -> Tensor:
        small = (bound**2 - power).sign().relu()
        return total(power * small) / total(small).clamp(min=1) - 1

    near, wide = excess(3.5), excess(5.0)
    chance = (2 * survey.spread.clamp(max=1) / problem.rows).clamp(min=1 / m).sqrt()
    compressible = near > (0.04 + 1.8 * chance).clamp(min=_CLEAR)
    suspect = (near > 0.04 + chance) & (wide > 0.1 + 2.2 * chance)
    weak = count(fit.x * (5.0**2 - power).relu())
    if problem.noise_std is not None:
        # A residual at the stated level clears the fit, unless it has absorbed the small entries.
        absorbed = compressible & (weak > 0.25 * nonzeros)
        suspect = suspect & (absorbed | (noise > 1.25 * problem.noise_std))
    # Gaussian non-zeros cannot both crowd the threshold and reach this far beyond it.
    power_law = (weak > 0.4 * nonzeros + nonzeros.sqrt() + 1) & (largest(power) > 80.0**2)
    return Diagnosis(suspect | power_law, compressible, power_law)


def tail_evidence(problem: Problem, A: Resolvents, fit: Estimate) -> Tensor:
    """How clearly the residual follows A's singular values. Missed signal does; noise does not.

    Above 0 the evidence is enough by itself, and above `HINT` it supports a suspicion. This is
    sharper than `diagnose`, but needs the factorisation and one more product.
    """
    spectrum, nonzeros = A.spectrum, degrees(problem, fit)
    index = best_index(problem, A, nonzeros)
    y = spectrum.rotate(problem.b)
    # Undo the damping that the fit has had on each singular direction.
    e = (y - spectrum.rows.apply(fit.x)) * (1 + spectrum.eigenvalues / at(A.rho, index))
    deviance = A.deviance(e, spectrum.outside(problem.b, y), problem.rows, None)
    as_noise, as_signal = at(deviance, index), deviance[:, :1]
    as_mixture = at(deviance.cummin(-1).values, index)
    above_rounding = noise_level(problem, fit, nonzeros) > _rounding(problem, fit)
    # On sparse signals, chance passes both margins about once in a hundred samples, or less.
    evidence = torch.minimum(as_noise - as_mixture - 5, (as_noise - as_signal + 4) / 4)
    return torch.where(above_rounding, evidence, -torch.inf)


def prediction_error(problem: Problem, fit: Estimate) -> Tensor:
    """τ, which is also the generalised cross-validation estimate of the error on a new row."""
    nonzeros = degrees(problem, fit)
    return noise_level(problem, fit, nonzeros) * crowding(problem, nonzeros).sqrt()


def description_length(problem: Problem, fit: Estimate) -> Tensor:
    """Twice the nats that it takes to state the support, its values and the residual.

    Unlike the objective it needs no λ, so it can rank fits that disagree about the noise.
    """
    nonzeros, m = degrees(problem, fit), problem.sensing.m
    noise = torch.maximum(noise_level(problem, fit, nonzeros), _rounding(problem, fit))
    size = torch.maximum(norm(problem.b) / nonzeros.clamp(min=1).sqrt(), noise)
    support = -torch.xlogy(nonzeros, nonzeros / m) - torch.xlogy(m - nonzeros, 1 - nonzeros / m)
    rows = problem.rows
    free = (rows - nonzeros).clamp(min=0)
    return 2 * (support + (rows - free) * size.log() + free * noise.log())
