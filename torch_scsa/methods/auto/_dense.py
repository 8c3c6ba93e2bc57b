"""The proposal for an x that is not sparse: least squares on all columns."""

import torch
from torch import Tensor

from torch_scsa._base.rows import largest, norm, select, squared, total
from torch_scsa.engine._problem import Problem
from torch_scsa.linear._resolvents import Resolvents
from torch_scsa.methods._least_squares import briefly_least_squares
from torch_scsa.methods.auto._check import beats_noise
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.methods.auto._rules import is_white
from torch_scsa.methods.auto._score import risk
from torch_scsa.methods.auto._tuning import lam_floor, unshrunk
from torch_scsa.operators._norms import hashed
from torch_scsa.steps._criterion import log_supports

# A weight above this is meant to keep its column out.
BARRING = 10


def _noise_of_gaussian(problem: Problem, A: Resolvents, rival: Estimate) -> Tensor:
    """The noise variance if x is Gaussian; inf if the rival describes b more briefly."""
    y, n = A.spectrum.rotate(problem.b), problem.rows
    deviance, variance = A.deviance(y, A.spectrum.outside(problem.b, y), n, None)
    least, mean = deviance.amin(-1, keepdim=True), total(A.belief(deviance) * variance.log()).exp()
    k, energy = rival.df.minimum(n - 1), norm(problem.b).square()
    sparse = (n - k) * (rival.residual_norm.square() / (n - k)).log() + n * n.log()
    sparse = sparse + torch.xlogy(k, energy / k) + 2 * log_supports(problem.sensing.m, k)
    # A deviance is uncertain by about 1, so less than that is a tie.
    return mean.where(least <= sparse + 1, torch.inf)


def _variance(problem: Problem, now: Estimate, square: Tensor) -> Tensor:
    """The noise variance. A square A leaves no residual, and has the variance `square`."""
    # A sparse fit that is exact up to rounding must not lose to this one.
    n, rounding = problem.rows, lam_floor(problem, now.x).square()
    rss = now.residual_norm.square().maximum(rounding)
    return torch.where(now.df < n, rss / (n - now.df), square.maximum(rss / n))


def _rated(problem: Problem, now: Estimate, variance: Tensor, error: Tensor) -> Estimate:
    """With its risk, in which the share of x that is error counts as it does for a search."""
    n, x = problem.rows, now.x
    spare = (n - now.df).clamp(min=1)
    value = risk(problem, variance * spare, n - spare, (error / norm(x).square()).clamp(max=1))
    # It takes in every column, which suits neither weights that bar some nor a low rank.
    plain = largest(problem.weighted(problem.full(1))) <= BARRING
    allowed = (problem.objective.constraint.project(x) == x).all(-1, keepdim=True)
    return now._replace(risk=value.where(plain & allowed & (2 * now.df >= x.shape[-1]), torch.inf))


def _without_weakest(
    problem: Problem, A: Resolvents, now: Estimate, variance: Tensor
) -> tuple[Estimate, Tensor]:
    """The fit without the column that the others come nearest to spanning, if it is only noise.

    That one entry can hold most of the error, as a constant does beside features with an offset.
    Also returns the squared error that is left in x.
    """
    rows, inverse = A.spectrum.rows, (1 / A.spectrum.eigenvalues).nan_to_num(0, 0)

    def solved(v: Tensor) -> Tensor:
        return rows.adjoint(rows.apply(v) * inverse * inverse)

    m, trace = problem.sensing.m, A.spectrum.trace(inverse)
    probe = hashed(m, now.x.dtype, now.x.device).expand_as(now.x)
    j = solved(probe).abs().argmax(-1, keepdim=True)
    column = solved(torch.zeros_like(now.x).scatter(1, j, 1))
    spread, value = column.gather(1, j).real, now.x.gather(1, j)
    # It stands out, as four times the mean and a quarter of the sum, and is within 2σ of 0.
    drop = (spread > trace * max(4 / m, 1 / 4)) & (squared(value) < 4 * variance * spread)
    drop = drop & (problem.weighted(torch.ones_like(now.x.real)).gather(1, j) > 0)
    drop = drop & (problem.groups.labels is None)
    x = (now.x - column * (value / spread)).scatter(1, j, 0)
    fewer = unshrunk(problem, x, now.n_iter)._replace(df=now.df - 1)
    trace = trace - torch.where(drop, norm(column).square() / spread, 0)
    return select(drop, fewer, now), variance * trace.relu()


def _factored(problem: Problem, A: Resolvents, rival: Estimate) -> Estimate:
    spectrum, inverse = A.spectrum, (1 / A.spectrum.eigenvalues).nan_to_num(0, 0)
    x = spectrum.rows.adjoint(spectrum.rotate(problem.b) * inverse)
    # A second pass removes the rounding errors of the first.
    x = x + spectrum.rows.adjoint(
        spectrum.rotate(problem.b - problem.sensing.map.apply(x)) * inverse
    )
    rank = spectrum.trace(inverse.sign()).expand_as(problem.rows)
    now, stated = unshrunk(problem, x, rival.n_iter + 2)._replace(df=rank), problem.noise_std
    square = _noise_of_gaussian(problem, A, rival) if stated is None else stated.square()
    variance = _variance(problem, now, square)
    now, error = _without_weakest(problem, A, now, variance)
    return _rated(problem, now, variance, error)


def _from_products(problem: Problem, rival: Estimate) -> Estimate:
    end = briefly_least_squares(problem, torch.ones_like(rival.x.real), torch.zeros_like(rival.x))
    now, stated = unshrunk(problem, end.x, rival.n_iter + end.n_iter), problem.noise_std
    now = now._replace(df=problem.full(problem.sensing.m))
    # With unit columns x is about as long as b. What it has beyond that is magnified noise.
    error = (norm(now.x).square() - norm(problem.b).square()).relu()
    # Noise that is not stated is taken for none if b looks like the image of a dense x: it is not
    # white, x is not too long, and no sparse fit explains it.
    energy, seen = norm(problem.b).square(), norm(problem.sensing.map.adjoint(problem.b)).square()
    white = is_white(energy, problem.full(0), problem.rows, seen / problem.sensing.m)
    noiseless = ~white & (error < energy) & ~beats_noise(problem, rival)
    square = problem.full(0).where(noiseless, torch.inf) if stated is None else stated.square()
    # Conjugate gradients that stop early leave more residual, which the risk then counts.
    return _rated(problem, now, _variance(problem, now, square), error)


def least_squares(problem: Problem, rival: Estimate) -> Estimate:
    """The fit by all columns. `rival` is the best sparse estimate."""
    A = problem.sensing.resolvents
    return _from_products(problem, rival) if A is None else _factored(problem, A, rival)
