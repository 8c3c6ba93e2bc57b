"""The path of one target over α and σ, and the choice of a point on it."""

import math
from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from torch_scsa.objective._objective import Objective
from torch_scsa.sklearn._descent import Fits, Goal, entry_alpha, fit_on_working_set
from torch_scsa.sklearn._design import Folds
from torch_scsa.sklearn._hessian import Gram

# The range of α in one batch. More fits share the overhead of a step, but start from farther away.
_SPAN = 2.25
# The most entries of a tensor in that batch (32 MB).
_ENTRIES = 2**22
# The ratio of training to test error is about (1 − df/n)². At these, a fit has used up half of the
# rows, and nine tenths of them.
_OVERFITTED, _SATURATED = 1 / 4, 1 / 100
# The test error counts as having turned once α is this far below its best value.
_PAST = 1 / 2
# The customary level, for the test that a concave fit must pass.
_CONFIDENCE = 0.95


class Plan(NamedTuple):
    """What to fit. `alphas` falls, or is a count to spread down to `eps` times the largest."""

    alphas: Tensor | int
    eps: float
    concavities: Tensor
    objective: Objective
    tol: float
    max_iter: int


class Path(NamedTuple):
    """Fits to all rows at C concavities and A values of α, with their cross-validated errors.

    Attributes:
        alphas: `(A,)`.
        x: `(C, A, p)`.
        errors: `(C, A, F)`.
        chosen: The indices of the concavity and of α.
        n_iter: The steps that the chosen fit took.
        converged: Whether it is stationary.
        unconverged: How many of the other fits are not.
    """

    alphas: Tensor
    x: Tensor
    errors: Tensor
    chosen: tuple[int, int]
    n_iter: int
    converged: bool
    unconverged: int


def _choose(errors: Tensor, rival: Tensor, plan: Plan) -> tuple[int, int, bool]:
    """The indices of the concavity and of α, and whether that fit beats the best Lasso.

    A concave fit varies more between samples, so its least error is often luck. It must pass a
    one-sided t-test, paired by fold, against the Lasso's errors `rival` `(F,)`.
    """
    least, best = errors.mean(2).min(1)
    i, count = int(least.argmin()), len(rival)
    gain = rival - errors[i, best[i]]
    margin = gain.std() * float(stdtrit(count - 1, _CONFIDENCE)) / count**0.5 if count > 1 else 0
    ahead = bool(plan.concavities[i] > 0 and gain.mean() > margin)
    i = i if ahead or plan.concavities[0] > 0 else 0
    return i, int(best[i]), ahead


def _grid(c: Tensor, plan: Plan) -> Tensor:
    if isinstance(plan.alphas, Tensor):
        return plan.alphas
    top = float(entry_alpha(c, plan.objective).max())
    # c holds correlation coefficients. If none is above rounding, every α gives 0.
    top = top if top > torch.finfo(c.dtype).eps ** 0.5 else 1.0
    return top * plan.eps ** torch.linspace(0, 1, plan.alphas, dtype=c.dtype, device=c.device)


def _block_size(folds: Folds, plan: Plan, alphas: Tensor) -> int:
    n, p = folds.product.X.shape
    gram = isinstance(folds.hessian, Gram)
    room = _ENTRIES // (len(folds.means) * len(plan.concavities) * (p if gram else max(n, p)))
    # With two rows a feature, the path cannot end early and a cold start costs little.
    span = math.inf if gram and n >= 2 * p else _SPAN
    return max(1, min(room, int((alphas * span > alphas[0]).sum())))


def _solve(
    folds: Folds, c: Tensor, start: Tensor, alphas: Tensor, concavities: Tensor, plan: Plan
) -> Fits:
    """Every fold at every concavity and α, as one batch. The fields are `(F + 1, C, A, ·)`."""
    shape = len(c), len(concavities), len(alphas)
    fold, i, j = torch.ones(shape, device=c.device).nonzero().T.contiguous()
    # The path need not be resolved much more finely than its values of α are spaced.
    goal = Goal(c[fold], alphas[j, None], concavities[i, None], plan.tol**0.5, plan.objective)
    x = start.expand(*shape, -1).flatten(0, 2)
    fits = fit_on_working_set(folds.hessian.take(fold), goal, x, plan.max_iter)
    return Fits(*(field.unflatten(0, shape) for field in fits))


def _is_past(folds: Folds, y: Tensor, alphas: Tensor, errors: Tensor, x: Tensor) -> bool:
    """Whether `errors` `(A, F)` have turned, and x, the last fit to all rows, follows the noise.

    A turn alone is not enough, since features that help only together can enter much later.
    None is needed once x all but interpolates, since a lower α then changes little.
    """
    test = errors.mean(1)
    turned = alphas[len(test) - 1] <= _PAST * alphas[test.argmin()]
    return bool(folds.training_error(x, y) < (_OVERFITTED if turned else _SATURATED) * test[-1])


def _lasso(
    folds: Folds, y: Tensor, c: Tensor, alphas: Tensor, plan: Plan
) -> tuple[list[Fits], Tensor]:
    """The Lasso in blocks of α, with x stored sparse, and its errors as far as they are of use."""
    start, blocks, errors = torch.zeros_like(c)[:, None, None], [], c.new_empty(0, len(c) - 1)
    for block in alphas.split(_block_size(folds, plan, alphas)):
        fits = _solve(folds, c, start, block, c.new_zeros(1), plan)
        start = fits.x[:, :, -1:]
        blocks.append(fits._replace(x=fits.x.to_sparse()))
        errors = torch.cat([errors, folds.errors(fits.x[:, 0], y)])
        if isinstance(plan.alphas, int) and _is_past(folds, y, alphas, errors, start[-1, 0, 0]):
            # Concave fits follow the noise sooner than the Lasso, and are slowest when they do,
            # so only one α past its best is kept.
            return blocks, errors[: int(errors.mean(1).argmin()) + 2]
    return blocks, errors


def _concave(folds: Folds, c: Tensor, lasso: Fits, alphas: Tensor, plan: Plan) -> Fits:
    """The fits at every concavity. As in SCSA, each starts from the Lasso at its own α."""
    parts = [lasso] if plan.concavities[0] == 0 else []
    if len(concavities := plan.concavities[len(parts) :]):
        fits = _solve(folds, c, lasso.x, alphas, concavities, plan)
        parts.append(fits._replace(n_iter=fits.n_iter + lasso.n_iter))
    return Fits(*(torch.cat(fields, 1) for fields in zip(*parts, strict=True)))


def cross_validate(folds: Folds, y: Tensor, plan: Plan) -> Path:
    """Follow the path for a standardised y, choose a point, and take that fit to `plan.tol`."""
    c = folds.product.correlate(y.expand(len(folds.means), -1))
    alphas = _grid(c[-1], plan)
    blocks, lasso_errors = _lasso(folds, y, c, alphas, plan)
    rival = lasso_errors[lasso_errors.mean(1).argmin()]
    errors, whole, unconverged = c.new_empty(len(plan.concavities), 0, len(rival)), [], 0
    split = alphas[: len(lasso_errors)].split(blocks[0].x.shape[2])
    for block, stored in zip(split, blocks, strict=False):
        lasso = Fits(*(field.to_dense()[:, :, : len(block)] for field in stored))
        fits = _concave(folds, c, lasso, block, plan)
        whole.append([field[-1].clone() for field in fits])
        unconverged += int((~fits.done).sum())
        new = folds.errors(fits.x.flatten(1, 2), y).unflatten(0, fits.x.shape[1:3])
        errors = torch.cat([errors, new], 1)
        i, j, ahead = _choose(errors, rival, plan)
        # Once a concave fit has beaten the best Lasso, its own errors say where the path ends.
        may_end = ahead and isinstance(plan.alphas, int)
        if may_end and _is_past(folds, y, alphas, errors[i], fits.x[-1, i, -1]):
            break
    x, n_iter, done = (torch.cat(fields, 1) for fields in zip(*whole, strict=True))
    point = alphas[j, None, None], plan.concavities[i, None, None]
    goal = Goal(c[-1:], *point, plan.tol, plan.objective)
    end = fit_on_working_set(
        folds.hessian.take(folds.product.fold[-1:]), goal, x[i, j][None], plan.max_iter
    )
    x[i, j] = end.x[0]
    steps, others = int(n_iter[i, j] + end.n_iter), unconverged - int(~done[i, j])
    return Path(alphas[: x.shape[1]], x, errors, (i, j), steps, bool(end.done), others)
