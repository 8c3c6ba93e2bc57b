"""The posterior of one chunk: solve, then pass messages where that is trusted, or run chains."""

from functools import partial

from torch import Tensor

from torch_scsa._base.rows import largest, put
from torch_scsa.engine._chunks import by_chunks, chunk_size, run_chunk
from torch_scsa.engine._problem import Outcome, Problem
from torch_scsa.engine._rounds import on_subset
from torch_scsa.engine._solution import Status
from torch_scsa.methods._scale import term_of
from torch_scsa.methods.auto._auto import AUTO
from torch_scsa.methods.auto._matrix import independent_rows
from torch_scsa.methods.auto._newton import linearised
from torch_scsa.methods.posterior._belief import Belief, surely_zero
from torch_scsa.methods.posterior._chains import by_chains, chains_at_once
from torch_scsa.methods.posterior._messages import by_messages, suits_messages
from torch_scsa.steps.posterior._state import LARGEST
from torch_scsa.steps.posterior._tally import Moments

# The chains keep AᴴA in double precision, which takes half a gigabyte for so many columns.
WIDEST = 8192


def _suits_chains(problem: Problem) -> bool:
    """Whether they can hold AᴴA, and any one group."""
    A = problem.sensing
    widest = max(problem.groups.kinds[0]) // A.signals
    return A.m // A.signals <= WIDEST and widest <= LARGEST and A.dense is not None


def _check_size(problem: Problem) -> None:
    if not (suits_messages(problem).all() or _suits_chains(problem)):
        raise ValueError(
            f"posterior needs Markov chains for this A, which take at most {WIDEST} columns, in "
            f"groups of at most {LARGEST}, of an A that fits in memory as a matrix. Keep only the "
            "columns near those that solve finds, or split the problem"
        )


def _of_least_squares(problem: Problem, seed: int, draws: int) -> Belief:
    problem, belief = problem.but(rows=independent_rows(problem)), surely_zero(problem)
    belief = belief._replace(converged=~belief.converged)
    belief = on_subset(suits_messages(problem), by_messages, problem, belief)
    left = (~belief.converged)[:, 0].nonzero()[:, 0]
    if not (len(left) and _suits_chains(problem)):
        return belief
    run = partial(by_chains, seed=seed, draws=draws)
    return by_chunks(run, problem, put(belief), chains_at_once(problem), left)


def _of_newton_step(problem: Problem, scale: Tensor, seed: int, draws: int) -> Belief:
    """That of the Gaussian which stands in for the loss at `x0`."""
    loss, x = term_of(problem).at(scale).for_posterior(), problem.start()
    working, rows, _ = linearised(problem, loss, problem.sensing.map.apply(x), scale)
    assert working.lam is not None
    assert working.sigma_min is not None
    norms, noise_std = working.sensing.scale, working.noise_std
    if problem.noise_std is not None:
        noise_std = problem.noise_std * largest(rows)
    length = norms.mean(-1, keepdim=True)
    lam, sigma = working.lam / length, working.sigma_min * length
    working = working.but(x0=x * norms, lam=lam, sigma_min=sigma, noise_std=noise_std)

    def run(chunk: Problem) -> Belief:
        _check_size(chunk)
        return _of_least_squares(chunk, seed, draws)

    found = by_chunks(run, working, surely_zero(working), chunk_size(working))
    (weight, mean, variance), norms = found.slab, norms[..., None, None]
    return found._replace(slab=Moments(weight, mean / norms, variance / norms.square()))


def posterior_of(problem: Problem, seed: int, draws: int) -> tuple[Outcome, Belief]:
    """`auto`'s answer, and the posterior."""
    problem = problem.but(sensing=problem.sensing.formed)
    _check_size(problem)
    fit = run_chunk(AUTO, problem)
    assert fit.noise_std is not None
    problem = problem.but(x0=fit.x, lam=fit.lam, sigma_min=fit.sigma)
    if problem.objective.is_squared():
        return fit, _of_least_squares(problem, seed, draws)
    belief = _of_newton_step(problem, fit.noise_std, seed, draws)
    # The Gaussian is only as good as the point that it was taken at.
    converged = belief.converged & (fit.status == int(Status.CONVERGED))
    return fit, belief._replace(noise_std=fit.noise_std, converged=converged)
