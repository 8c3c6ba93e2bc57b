"""The noise level at which a loss is taken."""

from torch import Tensor

from torch_scsa.engine._problem import Problem
from torch_scsa.objective._term import Term

# No level is below this many roundings of b.
_ROUNDINGS = 16
# Where the caller has set λ or the noise, the level is one of so many an octave. It is then locally
# constant in b, which makes the implicit gradient exact.
_PER_OCTAVE = 4


def term_of(problem: Problem) -> Term:
    """The loss of a problem whose loss is not the squared one."""
    assert isinstance(problem.objective.loss, Term)
    return problem.objective.loss


def known_level(problem: Problem) -> Tensor | None:
    """The noise level of a loss that leaves it no freedom."""
    return problem.b_unit.reciprocal() if term_of(problem).loss._calibrated else None


def on_ladder(level: Tensor) -> Tensor:
    """The nearest of a few fixed levels in each octave."""
    return ((_PER_OCTAVE * level.detach().log2()).round() / _PER_OCTAVE).exp2()


def scale_at(problem: Problem, z: Tensor, df: Tensor, before: Tensor) -> Tensor:
    """The level that the fit z shows, or a stated one if that is more. `before` is the last level.

    Far below the residual, a loss would take every row for an outlier.
    """
    loss, stated = term_of(problem), problem.noise_std
    found = loss.at(before).noise(z, problem.b, df).clamp(min=_ROUNDINGS * problem.eps)
    if loss.loss.has_scale and (problem.lam is not None or stated is not None):
        found = on_ladder(found)
    return found if stated is None else found.maximum(stated)
