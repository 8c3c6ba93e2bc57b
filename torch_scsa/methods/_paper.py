"""The paper's SCSA-FIT and SCSA-IT."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_scsa._base.rows import largest
from torch_scsa.engine._problem import Method, Outcome, Problem, group_lam_per_noise, status_of
from torch_scsa.engine._solution import Route, Status
from torch_scsa.methods._backtracked import OnLoss
from torch_scsa.methods._continuation import Progress, Update, continuation, last_tolerance
from torch_scsa.methods._scale import term_of
from torch_scsa.objective._prox import ContinuousProx, SoftProx, prox_of
from torch_scsa.steps._proximal import FistaData, FistaState, fista_step, safe_step

_TAKES = ("lam", "weights", "nonneg", "joint", "groups", "row_weights", "loss", "bounds", "total")


def paper_lam(problem: Problem, noise_std: Tensor) -> Tensor:
    """The paper's λ. Its formula assumes unit columns, and is applied to A as given."""
    groups = problem.groups
    factor = group_lam_per_noise(groups.kinds[0][-1], groups.count or problem.sensing.m)
    lam = factor * noise_std * (problem.x_unit / problem.b_unit)
    # Weights of groups often carry their √size, which this λ allows for already.
    return lam if groups.labels is None else lam / problem.typical_weight()


def paper_tolerance(problem: Problem, lam: Tensor, factor: float = 1.0) -> Tensor:
    """factor·min(1e-4, 1e-3·λ) for the caller's λ, but no finer than the dtype can resolve."""
    stated = lam * problem.b_unit * (problem.b_unit / problem.x_unit)
    return (factor * (1e-3 * stated).clamp(max=1e-4)).clamp(min=4 * problem.eps)


def run_fista(
    problem: Problem,
    data: FistaData,
    x: Tensor,
    n_iter: Tensor | None = None,
    skip: Tensor | None = None,
) -> FistaState:
    """Run `fista_step` from x with fresh momentum, on all samples but those to `skip`."""
    n_iter = problem.full(0, torch.long) if n_iter is None else n_iter
    skip = problem.full(0, torch.bool) if skip is None else skip
    state = FistaState(x, x, problem.full(1), n_iter, skip)
    return problem.runner.run(fista_step, problem.sensing.map, data, state)


def _fista(problem: Problem, lam: Tensor, accelerate: bool, convex: bool) -> Update:
    """The paper's steps at one σ."""
    weighted, squared_norm = problem.weighted(lam), problem.sensing.squared_norm.expand_as(lam)
    prox = prox_of(SoftProx if convex else ContinuousProx, problem.objective)

    def update(now: Progress, sigma: Tensor, tol: Tensor, skip: Tensor) -> Progress:
        concavity = 0.0 if convex else problem.penalty.curvature * largest(weighted) / sigma
        step = safe_step(squared_norm, concavity)
        data = FistaData(problem.b, step, weighted, sigma, tol, prox, accelerate)
        end = run_fista(problem, data, now.x, now.n_iter, skip)
        return Progress(end.x, end.n_iter, torch.where(skip, now.status, status_of(end.done)))

    return update


def _stages(
    problem: Problem, lam: Tensor, stage: Callable[[bool, bool], Update], accelerate: bool
) -> tuple[Progress, Tensor, Tensor]:
    """The Lasso, and from there the continuation. Also gives the last σ, and its tolerance.

    `stage` makes the steps at one σ, given whether they have momentum and whether σ is infinite.
    """
    options, eta = problem.options, paper_tolerance(problem, lam)
    eps1 = eta if options.eps1 is None else problem.full(options.eps1)
    eps2 = paper_tolerance(problem, lam, 10 if accelerate else 1)
    eps2 = eps2 if options.eps2 is None else problem.full(options.eps2)
    infinite, zero = problem.full(math.inf), problem.full(0, torch.long)
    start = stage(True, True)(Progress(problem.start(), zero, zero), infinite, eta, zero > 0)
    end, sigma = continuation(
        problem, start, stage(accelerate, False), eps1, eps2, repeat=accelerate
    )
    sigma = torch.where(start.status == Status.CONVERGED, sigma, infinite)
    return end, sigma, last_tolerance(problem, eps2)


def _under_loss(problem: Problem, accelerate: bool) -> Outcome:
    descent = OnLoss.of(problem)
    lam = problem.lam
    if lam is None:
        lam = paper_lam(problem, descent.noise()) * (problem.b_unit / problem.x_unit)
    # The early stages shrink x, and a loss that gives up on outliers would take what they leave for
    # such. So its rows keep their first weights until the last σ.
    loss = term_of(problem).loss
    frozen = descent.frozen() if loss.has_scale and not loss._convex else None

    def stage(fast: bool, convex: bool) -> Update:
        return descent.stage(lam, fast) if frozen is None else _fista(frozen, lam, fast, convex)

    end, sigma, tol = _stages(problem, lam, stage, accelerate)
    descent = descent.after(end.x)
    if loss.has_scale:
        end = descent.stage(lam, accelerate)(end, sigma, tol, end.status != Status.CONVERGED)
    misfit = descent.misfit(end.x)
    return Outcome(end.x, end.status, end.n_iter, lam, sigma, misfit, noise_std=descent.level)


def _run(problem: Problem, accelerate: bool) -> Outcome:
    if not problem.objective.is_squared():
        return _under_loss(problem, accelerate)
    if (lam := problem.lam) is None:
        assert problem.noise_std is not None, "`solve` estimates a missing noise level"
        lam = paper_lam(problem, problem.noise_std)
    end, sigma, _ = _stages(problem, lam, partial(_fista, problem, lam), accelerate)
    return Outcome(end.x, end.status, end.n_iter, lam, sigma)


def _tolerance(problem: Problem, lam: float, factor: float) -> str:
    options, floor = problem.options, 4 * problem.eps
    eta = min(1e-4, 1e-3 * lam)
    last = "" if problem.tol is None else f", tol={problem.tol:g}"
    return (
        f"relative changes of {max(eta, floor):.3g} for the Lasso start, "
        f"eps1={options.eps1 or max(eta, floor):.3g}, "
        f"eps2={options.eps2 or max(factor * eta, floor):.3g}{last}"
    )


def _method(route: Route, accelerate: bool, max_iter: int) -> Method:
    tolerance = partial(_tolerance, factor=10 if accelerate else 1)
    run = partial(_run, accelerate=accelerate)
    return Method(route.name.lower(), run, max_iter, tolerance, route, _TAKES, follows_noise=True)


FIT = _method(Route.FIT, True, 50_000)
IT = _method(Route.IT, False, 200_000)
