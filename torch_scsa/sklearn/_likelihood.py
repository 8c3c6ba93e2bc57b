"""A target under a `Loss` that has no scale, such as counts and labels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_scsa._base.layout import Layout
from torch_scsa._base.rows import inner
from torch_scsa.engine._loop import Runner, repeat
from torch_scsa.methods.auto._newton import step_weights
from torch_scsa.objective._loss import Loss
from torch_scsa.objective._term import Term
from torch_scsa.sklearn._design import Array, Folds
from torch_scsa.sklearn._evidence import Squares
from torch_scsa.sklearn._hessian import times
from torch_scsa.sklearn._newton import NewtonData, newton_start, newton_step
from torch_scsa.sklearn._target import Fits, Plan, Points, Target

# Newton's method needs a few steps. This many are reached only where it cannot converge.
_NEWTON_STEPS = 200
# The intercept alone is fitted until its gradient is this share of the first residual.
_NULL_TOL = 1e-8
# The steps that take a single row close to its least loss.
_ROW_STEPS = 20


def laid_out(loss: Loss, y: Array, live: Tensor) -> tuple[Loss, Tensor]:
    """The loss for y, and y as `(1, n)` with 0 in the rows that are not `live`, checked."""
    b = torch.tensor(y, dtype=torch.float64, device="cpu")[None]
    # Clip levels are met up to the rounding of y's own dtype.
    given = torch.float32 if y.dtype == "float32" else torch.float64
    ready = loss._for(b, Layout((), (), (len(y),), b.dtype, given, b.device))
    if len(wrong := b[~ready.allows(b) & live]):
        raise ValueError(f"y holds {wrong[0]:g}, but {type(loss).__name__} needs {loss.needs}")
    return ready, b.masked_fill(~live, 0)


def mean_loss(term: Term, z: Tensor, y: Tensor) -> Tensor:
    """The value of a term whose gains sum to 1, `(B,)`. One that is not a number is infinite."""
    misfit = term.misfit(z, y.expand_as(z))[:, 0]
    return (misfit * misfit.abs()).nan_to_num(torch.inf, torch.inf)


class LossTarget(Target):
    """y `(1, n)` and its loss come from `laid_out`.

    Attributes:
        ridge: The weight of ‖x‖²/2 in a fit, as a share of α times the concavity.
        scale: The level of the noise at which the path starts, `(1, 1)`.
    """

    ridge = 0.0
    # A few rows, such as the largest counts, can make most of a fold's loss. The gains over the
    # Lasso are then so skewed that even one in every fold often fails a test at 95%.
    confidence = 0.8

    def __init__(self, folds: Folds, plan: Plan, loss: Loss, y: Tensor, unit: float = 1) -> None:
        super().__init__(folds, plan, 0.0, unit)
        self.loss, self.y = loss, y / unit
        self.weights = folds.product.weights[-1:]
        self.scale, self.noise_std = y.new_ones(1, 1), 1.0 if loss._calibrated else None
        self.level = self._null_level()
        term, z = self._typical()
        weight = term.weight(z, self.y)
        self.curvature = float(term.curvature(z, self.y).relu().sum() or weight.sum() or 1)
        self.top = self._pull(self._term().residual(self.level.expand_as(y), self.y))
        constant = inner(self.weights, z) * folds.product.intercept
        self.typical = self._pull(term.residual(z, self.y) + weight * (z - constant))
        self.least = None if loss.has_scale else self._least()

    def entry(self) -> tuple[float, float]:
        return self.top, self.typical

    def reach(self) -> float:
        # Newton's steps grow in number with the distance, and a scale has to be lowered gradually.
        return 1 if self.loss.has_scale else 2

    def origin(self) -> Fits:
        zero = super().origin()
        return zero._replace(level=zero.level + self.level)

    def fit(self, points: Points, start: Fits) -> Fits:
        A, plan = self.folds.product.take(points.fold), self.plan
        weights = A.weights[points.fold]
        data = NewtonData(
            loss=self.loss,
            weights=weights,
            y=self.y * weights.sign(),
            scale=start.scale,
            alpha=points.alpha,
            bend=points.concavity * self.curvature,
            ridge=points.concavity * points.alpha * self.ridge,
            tol=points.tol,
            objective=plan.objective,
            max_iter=plan.max_iter,
        )
        state = newton_start(A, data, start.x, self._predict(start, points.fold))
        end = Runner(_NEWTON_STEPS).run(newton_step, A, data, state, every=1)
        level, done = inner(weights, end.point.z) * A.intercept, end.point.violation <= points.tol
        return Fits(end.point.x, level, start.scale, end.descents.maximum(end.n_iter), done)

    def score(self, fits: Fits) -> Tensor:
        return fits.by_point(self._test_loss(self._held_out(fits), self.scale))

    def gap(self, fits: Fits, error: Tensor) -> tuple[Tensor, Tensor]:
        assert self.least is not None
        z = self._predict(fits.at(-1, 0), self.folds.product.fold[-1:]) * self.weights.sign()
        return mean_loss(self._term(), z, self.y) - self.least, error - self.least

    def squares(self, fit: Fits) -> Squares:
        fit, live = fit.at(None), self.weights.sign()
        z = self._predict(fit, self.folds.product.fold[-1:]) * live
        term = Term(self.loss, fit.scale, live).for_posterior()
        # At an infinite distance, outliers are left out.
        weights = step_weights(term, term.weight(z, self.y), live + torch.inf)
        weights = weights * self.weights * live.sum()
        product = self.folds.product.only(weights / weights.sum())
        return Squares.of(
            product, product.smallest(), term.response(z, self.y), float(weights.sum())
        )

    def _term(self) -> Term:
        """The loss on all rows, as at the start of the path."""
        return Term(self.loss, self.scale, self.weights)

    def _on(self, rows: Array | Tensor) -> Loss:
        """The loss for some rows."""
        return self.loss._mapped(lambda values: values[0, rows])

    def _predict(self, fits: Fits, fold: Tensor) -> Tensor:
        """z `(B, n)`, for a flat batch."""
        intercept = fits.level - inner(fits.x, self.folds.means[fold])
        return times(self.folds.product.X, fits.x) + intercept

    def _held_out(self, fits: Fits) -> list[Tensor]:
        """Each fold's z on its test rows, `(C·A, rows)`."""
        return list(self.folds.predictions(fits.x.flatten(1, 2), fits.level.flatten(1)))

    def _test_loss(self, held_out: Sequence[Tensor], scale: Tensor) -> Tensor:
        """The mean loss of each fold's z, `(C·A, F)`."""
        errors = []
        for z, (rows, weights) in zip(held_out, self.folds.held_out, strict=True):
            term = Term(self._on(rows), scale, weights[None])
            errors.append(mean_loss(term, z * weights.sign(), self.y[:, rows]))
        return torch.stack(errors, 1)

    def _first_level(self) -> Tensor:
        """Where the search for the intercept starts, `(1, 1)`."""
        return inner(self.weights, self._term().guess(self.y))

    def _null_level(self) -> Tensor:
        """The intercept of x = 0, `(1, 1)`."""
        level = self._first_level() * self.folds.product.intercept
        term, z = self._term(), level.expand_as(self.y)
        size = term.residual(z, self.y).abs().sum()
        if not (size + mean_loss(term, z, self.y)).isfinite():
            raise ValueError(
                "the loss or its derivative is not finite for y at a constant prediction; "
                "a loss must be smooth, and its `allows` should refuse any y for which it is not"
            )
        if not (self.folds.product.intercept and size > 0):
            return level
        # At this α no feature enters.
        alpha, start = size.reshape(1, 1) / _NULL_TOL, super().origin().at(-1, 0)
        points = Points(self.folds.product.fold[-1:], alpha, 0 * alpha, _NULL_TOL**2)
        return self.fit(points, start._replace(level=level)).level

    def _typical(self) -> tuple[Term, Tensor]:
        """A term and a z at which the loss has about the slope and curvature of a useful fit."""
        # Without an intercept x = 0 may be far from all of y, where the loss is much steeper.
        intercept, term = self.folds.product.intercept, self._term()
        return term, self.level.expand_as(self.y) if intercept else term.guess(self.y)

    def _pull(self, residual: Tensor) -> float:
        """The α at which a first feature enters, for a weighted residual `(1, n)`."""
        size = float(residual.abs().sum())
        return self._top(self.folds.product.adjoint(residual, self.weights), size)

    def _least(self) -> Tensor:
        """The mean loss if each row had its best z, since a loss may include any constant."""
        term = self._term()
        z = repeat(lambda _, z: term.response(z, self.y), term.guess(self.y), _ROW_STEPS)
        return mean_loss(term, z, self.y)
