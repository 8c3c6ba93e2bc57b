"""The proposal of message passing: learn the noise and the signal, then split from there."""

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._rounds import on_subset
from torch_scsa.linear._resolvents import Resolvents, at
from torch_scsa.methods._scale import known_level, term_of
from torch_scsa.methods.auto._check import leaves_noise
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._rounds import refine
from torch_scsa.methods.auto._rules import FIRST_GOAL, FULL, agrees, broke_through
from torch_scsa.methods.auto._stationary import split
from torch_scsa.methods.auto._tuning import (
    aim,
    assessed,
    debiased,
    is_stationary,
    least_lam,
    rho_index,
)
from torch_scsa.objective._prox import ContinuousProx, prox_of
from torch_scsa.objective._term import SQUARED
from torch_scsa.steps._message_passing import (
    EARLY,
    EVERY,
    FIRST,
    Messages,
    PassingData,
    PassingModel,
    passing_step,
)
from torch_scsa.steps._prior import Learned, Tabulated, mixture
from torch_scsa.steps._propagation import (
    Propagation,
    PropagationData,
    Response,
    first_response,
    propagation_step,
)
from torch_scsa.steps._slab import Slab


def _opening(
    problem: Problem, A: Resolvents, n_iter: Tensor, prior: Tabulated | Slab
) -> tuple[PassingData, Messages]:
    noise, weights, y = problem.noise_std, problem.weights, A.spectrum.rotate(problem.b)
    variance = None if noise is None else noise.clamp(min=problem.eps).square()
    outside, signals = A.spectrum.outside(problem.b, y), problem.sensing.signals
    # With more signals than rows, their errors say too little about their covariance.
    whitens = signals**2 < problem.sensing.n and isinstance(prior, Tabulated)
    damped_until = None if problem.sensing.is_matrix else n_iter + EARLY
    signals = signals if whitens else 1
    data = PassingData(y, variance, outside, weights, problem.rows, signals, damped_until)
    z, zero, unknown = problem.start(), problem.full(0), problem.full(torch.inf)
    # Until there is a denoiser to ask, b is taken as half signal and half noise.
    v = norm(problem.b).square() / (2 * problem.sensing.m)
    learned, histogram = prior.start(zero, problem.rows, problem.sensing.m)
    return data, Messages(z, v, z, unknown, learned, histogram, unknown, zero, n_iter, zero > 0)


def pass_messages(
    problem: Problem, A: Resolvents, n_iter: Tensor, prior: Tabulated | Slab
) -> Messages:
    """Iterate from `x0` or zero until τ stops falling."""
    data, state = _opening(problem, A, n_iter, prior)
    return problem.runner.run(passing_step, PassingModel(A, prior), data, state, EVERY, FIRST)


def propagate(problem: Problem, n_iter: Tensor) -> tuple[Messages, Response]:
    """The same under a loss. Also gives what then stands in for b."""
    A, loss, prior = problem.sensing.resolvents, term_of(problem), Slab(problem.objective.relaxed())
    assert A is not None
    first = first_response(loss, problem.b)
    # The first response is to a prediction of 0, so that is where x has to start.
    passing, messages = _opening(problem.but(b=first.b, noise_std=None, x0=None), A, n_iter, prior)
    data = PropagationData(passing, problem.b, loss, known_level(problem))
    state, model = Propagation(messages, first, n_iter, messages.done), PassingModel(A, prior)
    end = problem.runner.eager().run(propagation_step, model, data, state, EVERY, FIRST)
    return end.messages, end.response


def standing_in(problem: Problem, response: Tensor, typical: Tensor) -> Problem:
    """Least squares on a response, in place of a loss of this `typical` curvature."""
    level = known_level(problem)
    return problem.under(SQUARED).but(
        b=response + (largest(response) == 0) * problem.eps,
        noise_std=None if level is None else level * typical.rsqrt(),
        lam=None if problem.lam is None else problem.lam / typical,
        linearised=True,
    )


def first_pass(problem: Problem, now: Estimate) -> tuple[Estimate, Tensor, Tensor]:
    """Pass messages, and split from there. The risk is inf unless the two agree.

    Also says for whom more rounds would pay, and who is stationary and leaves only noise.
    """
    A, m = problem.sensing.resolvents, problem.sensing.m
    assert A is not None
    tables = mixture(problem.b.dtype, problem.b.device, problem.objective)
    found = pass_messages(problem, A, now.n_iter, Tabulated(tables, problem.objective))
    assert found.histogram is not None
    learned = Learned(found.prior, found.histogram)
    now = aim(problem, now._replace(n_iter=found.n_iter), found.r, found.tau, learned)
    index, goal = rho_index(A, now.df, m), FIRST_GOAL * now.lam
    rho, share = at(A.rho, index), at(A.share, index)
    continuous = prox_of(ContinuousProx, problem.objective) if problem.weights is None else None
    coherence = problem.sensing.survey.coherence if problem.sensing.is_matrix else None
    now = split(problem, now, found.z, rho, share, goal, continuous, coherence)
    now = assessed(problem, now, FULL)
    agree = agrees(norm(now.x - found.r), m, found.tau, now.lam)
    level = debiased(problem, now)[1]
    more = agree & broke_through(level, found.tau, now.lam, least_lam(problem, now.x))
    now = now._replace(risk=now.risk.where(agree, torch.inf))
    final = is_stationary(problem, now) & (now.risk < torch.inf) & leaves_noise(problem, now)
    return now, more, final & ~more


def by_messages(problem: Problem, now: Estimate) -> Estimate:
    """The estimate of message passing, with a risk of inf unless splitting bears it out."""
    now, more, _ = problem.runner.quickest(first_pass)(problem, now)
    return on_subset(more, refine, problem, now)
