"""How much of x is in doubt, where close columns let a wrong x predict as well as the right one."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_scsa._base.rows import norm, squared, total
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._resolvents import at
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._judge import DEVIATIONS, risk
from torch_scsa.methods.auto._rules import caution
from torch_scsa.steps._criterion import chance_gain, log_supports
from torch_scsa.steps._projection import project
from torch_scsa.steps._search import Found

# A search is trusted while less than this share of x is in doubt, or could hide in the residual.
_DOUBTFUL = 0.05


def _variance(problem: Problem, now: Estimate) -> Tensor:
    return now.residual_norm.square() / (problem.rows - now.df).clamp(min=1)


def _doubt(problem: Problem, found: Found, rival: Estimate) -> tuple[Tensor, Tensor]:
    """For each column, whether chance could have put it there, at the rival's noise level: 0 to 1.

    Also returns the noise variances that chance gains by picking it, beyond those of any column.
    """
    groups, members = problem.groups, problem.groups.members(problem.rows.dtype)
    k = total(groups.size(found.x).sign() / members)
    nats = log_supports(groups.count or problem.sensing.m, k) / k.clamp(min=1)
    chance = chance_gain(nats / (2 if found.x.is_complex() else 1), members)
    variance = _variance(problem, rival)
    doubt = (1 / (1 + (found.margins / (2 * chance * variance)).square())).nan_to_num(0)
    return doubt, (chance + 1) / members - 1


def _energies(problem: Problem, found: Found) -> Tensor:
    """|xⱼ|², without an intercept to dwarf the rest: no free entry, and none above the second."""
    energies = squared(found.x) * (problem.weighted(problem.full(1)) > 0)
    second = pad(energies, (0, 1)).topk(2).values[:, 1:]
    return energies.minimum(second.maximum(found.hidden))


def doubted(problem: Problem, found: Found, now: Estimate, rival: Estimate) -> Estimate:
    """The search's answer, with a risk that allows for its having been picked among many."""
    (doubt, gain), energies = _doubt(problem, found, rival), _energies(problem, found)
    flattery = (total(gain * doubt) / (problem.rows - now.df)).exp()
    # A near twin of the right column predicts as well, and is all wrong as x.
    wrong = (total(doubt * energies) / total(energies)).nan_to_num(0)
    value = risk(problem, now.residual_norm.square(), now.df, wrong) * flattery
    return now._replace(risk=now.risk.where(found.exact, value))


def with_spread(problem: Problem, now: Estimate, most: int) -> Estimate:
    """The estimate, with a risk that allows for the share of x that is magnified noise.

    This is for x ≥ 0. There the constraint keeps a fit sparse by itself, so the λ that predicts
    best is near 0, and does not temper close columns. Supports above `most` are left as they are.
    """
    A, signals = problem.sensing.dense, problem.sensing.signals
    assert A is not None
    support = (now.x != 0).unflatten(1, (signals, -1)).any(1)
    support = support & (total(support) < (problem.rows / signals).clamp(max=most))
    magnified = (project(A, problem.b, support).spread - signals * total(support)).relu()
    wrong = (_variance(problem, now) * magnified / norm(now.x).square()).nan_to_num(0)
    return now._replace(risk=now.risk * caution(wrong.clamp(max=1), problem.rows))


def _middle(values: Tensor, rows: Tensor) -> Tensor:
    """The median eigenvalue, leaving out the zeros of rows that are void."""
    place = rows.clamp(max=values.shape[-1]).long() // 2
    return at(values.sort(descending=True).values, place)


def is_clear(problem: Problem, found: Found, now: Estimate) -> Tensor:
    """Whether the search has left only noise, and too little of x in doubt to need a rival."""
    A, n = problem.sensing.resolvents, problem.rows
    if problem.noise_std is not None:
        variance = problem.noise_std.square()
    elif A is None:
        return problem.full(False, torch.bool)
    else:
        # Missed signal shuns the directions in which A is weak, and noise does not.
        residual, values = problem.b - problem.sensing.map.apply(now.x), A.spectrum.eigenvalues
        e, weak = A.spectrum.rotate(residual), values <= _middle(values, n)
        strong = A.spectrum.trace(~weak)
        variance = (now.residual_norm.square() - total(squared(e) * ~weak)) / (n - strong)
        if problem.sensing.n > problem.sensing.m:
            # What a tall A cannot reach at all is noise for certain.
            beyond = (n - problem.sensing.m).clamp(min=1)
            most = A.spectrum.outside(residual, e) * (1 + DEVIATIONS * (2 / beyond).sqrt())
            variance = variance.minimum((most / beyond).where(n > problem.sensing.m, torch.inf))
    spare = n - now.df
    white = now.residual_norm.square() <= variance * (spare + DEVIATIONS * (2 * spare).sqrt())
    energies = _energies(problem, found)
    wrong = total(_doubt(problem, found, now)[0] * energies) + found.hidden
    return white & (wrong < _DOUBTFUL * total(energies))
