"""The path of one target over α and σ, and the choice of a point on it."""

from typing import NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from torch_scsa.sklearn._target import Fits, Points, Target

# The range of α in one batch. More fits share the overhead of a step, but start from farther away.
_SPAN = 2.25
# The most entries of a tensor in a batch (32 MB).
_ENTRIES = 2**22
# The ratio of training to test error is about (1 − df/n)². At these, a fit has used up half of the
# rows, and nine tenths of them.
_OVERFITTED, _SATURATED = 1 / 4, 1 / 100
# The test error counts as having turned once α is this far below its best value.
_PAST = 1 / 2


class Path(NamedTuple):
    """Fits to all rows at C concavities and A values of α, with their cross-validated errors.

    Attributes:
        alphas: `(A,)`.
        fits: With fields `(C, A, ·)`.
        errors: `(C, A, F)`.
        chosen: The indices of the concavity and of α.
        n_iter: The steps that the chosen fit took.
        converged: Whether it is stationary.
        unconverged: How many of the other fits are not.
    """

    alphas: Tensor
    fits: Fits
    errors: Tensor
    chosen: tuple[int, int]
    n_iter: int
    converged: bool
    unconverged: int


def _choose(errors: Tensor, lasso: Tensor, target: Target) -> tuple[int, int, bool]:
    """The indices of the concavity and of α, and whether that fit beats the best Lasso.

    A concave fit varies more between samples, so its least error is often luck. It must pass a
    one-sided t-test, paired by fold, against the best of the Lasso's errors `(A, F)`.
    """
    rival = lasso[lasso.mean(1).argmin()]
    least, best = errors.mean(2).min(1)
    i, count = int(least.argmin()), len(rival)
    gain = rival - errors[i, best[i]]
    plan, critical = target.plan, float(stdtrit(count - 1, target.confidence))
    margin = gain.std() * critical / count**0.5 if count > 1 else 0
    ahead = bool(plan.concavities[i] > 0 and gain.mean() > margin)
    i = i if ahead or plan.concavities[0] > 0 else 0
    return i, int(best[i]), ahead


def _grid(target: Target) -> Tensor:
    plan = target.plan
    if isinstance(plan.alphas, Tensor):
        return plan.alphas
    top, typical = target.entry()
    shares = torch.linspace(0, 1, plan.alphas, dtype=torch.float64, device="cpu")
    return top * (plan.eps * min(typical / top, 1)) ** shares


def _block_size(target: Target, alphas: Tensor) -> int:
    (n, p), gram = target.folds.product.X.shape, target.has_gram()
    fits = len(target.folds.means) * len(target.plan.concavities)
    room = _ENTRIES // (fits * (p if gram else max(n, p)))
    # With two rows a feature, the path is unlikely to end early and a far start costs little.
    span = _SPAN ** (target.reach() if n >= 2 * p else 1)
    return max(1, min(room, int((alphas * span > alphas[0]).sum())))


def _is_past(target: Target, alphas: Tensor, errors: Tensor, last: Fits) -> bool:
    """Whether `errors` `(A, F)` have turned, and the `last` fits follow the noise.

    A turn alone is not enough, since features that help only together can enter much later.
    None is needed once x all but interpolates, since a lower α then changes little.
    """
    test = errors.mean(1)
    turned = alphas[len(test) - 1] <= _PAST * alphas[test.argmin()]
    training, held_out = target.gap(last, test[-1])
    return bool(training < (_OVERFITTED if turned else _SATURATED) * held_out)


def _lasso(target: Target, alphas: Tensor) -> tuple[list[Fits], Tensor]:
    """The Lasso in blocks of α, with x stored sparse, and its scores as far as they are of use."""
    start, blocks, scores = target.origin(), [], alphas.new_empty(0)
    for block in alphas.split(_block_size(target, alphas)):
        fits = target.solve(start, block, alphas.new_zeros(1))
        start = fits.at(slice(None), slice(None), slice(-1, None))
        blocks.append(fits._replace(x=fits.x.to_sparse()))
        scores = torch.cat([scores, target.score(fits)[0]])
        errors = target.errors(scores)
        if isinstance(target.plan.alphas, int) and _is_past(target, alphas, errors, start):
            # Concave fits follow the noise sooner than the Lasso, and are slowest when they do,
            # so only one α past its best is kept.
            return blocks, scores[: int(errors.mean(1).argmin()) + 2]
    return blocks, scores


def _concave(target: Target, lasso: Fits, alphas: Tensor) -> Fits:
    """The fits at every concavity. As in SCSA, each starts from the Lasso at its own α."""
    parts = [lasso] if target.plan.concavities[0] == 0 else []
    if len(concavities := target.plan.concavities[len(parts) :]):
        fits = target.solve(lasso, alphas, concavities)
        parts.append(fits._replace(n_iter=fits.n_iter + lasso.n_iter))
    return Fits(*(torch.cat(fields, 1) for fields in zip(*parts, strict=True)))


def cross_validate(target: Target) -> Path:
    """Follow the path, choose a point, and take that fit to the plan's `tol`."""
    plan, alphas = target.plan, _grid(target)
    blocks, lasso_scores = _lasso(target, alphas)
    scores = alphas.new_empty(len(plan.concavities), 0, lasso_scores.shape[1])
    split, whole, unconverged = alphas[: len(lasso_scores)].split(blocks[0].x.shape[2]), [], 0
    for block, stored in zip(split, blocks, strict=False):
        lasso = stored._replace(x=stored.x.to_dense()).at(
            slice(None), slice(None), slice(len(block))
        )
        fits = _concave(target, lasso, block)
        whole.append([field[-1].clone() for field in fits])
        unconverged += int((~fits.done).sum())
        scores = torch.cat([scores, target.score(fits)], 1)
        errors = target.errors(scores)
        i, j, ahead = _choose(errors, target.errors(lasso_scores), target)
        # Once a concave fit has beaten the best Lasso, its own errors say where the path ends.
        last = fits.at(slice(None), slice(i, i + 1), slice(-1, None))
        if ahead and isinstance(plan.alphas, int) and _is_past(target, alphas, errors[i], last):
            break
    fits = Fits(*(torch.cat(fields, 1) for fields in zip(*whole, strict=True)))
    point = alphas[j, None, None], plan.concavities[i, None, None]
    end = target.fit(Points(target.folds.product.fold[-1:], *point, plan.tol), fits.at(i, j, None))
    fits.x[i, j], fits.level[i, j] = end.x[0], end.level[0]
    steps, others = int(fits.n_iter[i, j] + end.n_iter), unconverged - int(~fits.done[i, j])
    return Path(alphas[: errors.shape[1]], fits, errors, (i, j), steps, bool(end.done), others)
