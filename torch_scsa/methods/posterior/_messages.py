"""The posterior of least squares from message passing, whose r is x plus white noise."""

import torch
from torch import Tensor

from torch_scsa._base.rows import norm, squared, total
from torch_scsa.engine._loop import repeat
from torch_scsa.engine._problem import Problem
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._matrix import is_incoherent
from torch_scsa.methods.auto._messages import pass_messages
from torch_scsa.methods.auto._rules import FULL, agrees
from torch_scsa.methods.auto._tuning import assessed, debiased, unshrunk
from torch_scsa.methods.posterior._belief import Belief
from torch_scsa.steps._criterion import log_supports
from torch_scsa.steps._prior import Tabulated, mixture
from torch_scsa.steps._slab import Slab
from torch_scsa.steps.posterior._denoised import Ladder
from torch_scsa.steps.posterior._tally import COMPONENTS, Moments, from_parts

# Steps of expectation–maximisation, on the level of r and then on the rate.
_STEPS = 6
# The share of the large entries' variance that τ may leave out.
_UNSEEN = 0.25


def suits_messages(problem: Problem) -> Tensor:
    """Whether A is like a random or an orthogonal matrix, for which their theory holds."""
    survey = problem.sensing.survey
    orthogonal: Tensor = survey.interference < problem.eps**0.5
    return is_incoherent(problem) & (survey.mixes | orthogonal)


def _is_even(problem: Problem, x: Tensor) -> Tensor:
    """Rows that a loss has weighted by the fit can say much less along x than across it."""
    energy = norm(x).square()
    excess = energy / norm(problem.sensing.map.apply(x)).square() - 1
    return ~(excess * total((squared(x) / energy).square()) > _UNSEEN)


def _decoupled(problem: Problem, now: Estimate) -> tuple[Tensor, Tensor, Tensor]:
    """r, its level τ, and whether to trust them.

    A stationary x is the threshold of such an r too. But it has fitted some noise, so that r serves
    only where A has no factors, or where it is further ahead than chance could have taken it.
    """
    (r, tau), A, m = debiased(problem, now), problem.sensing.resolvents, problem.sensing.m
    if A is None:
        return r, tau, now.df < problem.rows / 2
    prior = Tabulated(mixture(r.dtype, r.device, problem.objective), problem.objective)
    found = pass_messages(problem.but(x0=None), A, now.n_iter, prior)
    count = problem.groups.count or m
    chance = log_supports(count, now.df * (count / m)) / (problem.rows - now.df)
    ahead = found.tau > 2 * tau * chance.exp()
    r, tau = r.where(ahead, found.r), tau.where(ahead, found.tau)
    return r, tau, agrees(norm(now.x - r), m, tau, now.lam)


def _null_level(problem: Problem, r: Tensor, tau: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """τ as the zeros of x show it, the entries that this rests on, and the share that is not zero.

    This is Efron's empirical null. On a finite A the τ of message passing is a few percent off,
    which would double the false entries.
    """
    rows, m, slab = problem.rows, problem.sensing.m, Slab(problem.objective)
    # Rows to spare, and a stated noise level, speak for τ as it is.
    stated = rows * (problem.noise_std is not None)
    count, start = (rows - m).clamp(min=1) + stated, (tau, problem.full(1 / m))
    level, rate = repeat(lambda _, last: slab.relevelled(r, *last, tau, count), start, _STEPS)
    return level, (rows - rate * m).maximum((1 - FULL) * rows) + stated, rate


def by_messages(problem: Problem, belief: Belief) -> Belief:
    """`x0` is stationary at `lam` and `sigma_min`."""
    x, lam, sigma, objective = problem.start(), problem.lam, problem.sigma_min, problem.objective
    assert lam is not None
    assert sigma is not None
    now = unshrunk(problem, x, belief.n_iter)._replace(lam=lam, sigma=sigma)
    r, tau, trusted = _decoupled(problem, assessed(problem, now, FULL))
    tau, freedom, rate = _null_level(problem, r, tau)
    ladder = Ladder.of(r, tau, freedom, objective)
    size = rate[..., None] * ladder.against.shape[-1]
    found = ladder.marginals(repeat(lambda _, k: ladder.resized(k), size, _STEPS), tau, objective)
    _, mean, variance = found.with_zeros(1)
    # The mean's degrees of freedom are its slopes in r, which are the variances over τ².
    df = (total(variance.flatten(1)) / tau.square()).minimum(FULL * problem.rows)
    misfit = norm(problem.b - problem.sensing.map.apply(from_parts(mean[..., 0])))
    return belief._replace(
        noise_std=misfit / (problem.rows - df).sqrt(),
        slab=Moments(*(torch.nn.functional.pad(values, (0, COMPONENTS - 1)) for values in found)),
        converged=trusted & _is_even(problem, x),
    )
