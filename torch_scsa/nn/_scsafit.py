"""The paper's SCSA-FIT as a layer: exact, or unrolled and learnable."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torch_scsa._base.checks import check_count
from torch_scsa.engine._input import Settings
from torch_scsa.engine._options import Options
from torch_scsa.engine._problem import Problem
from torch_scsa.engine._solution import Solution
from torch_scsa.nn._bounded import Bounded
from torch_scsa.nn._configured import is_set
from torch_scsa.nn._fista import fista_stages
from torch_scsa.nn._in_frame import Factors, frame_stages
from torch_scsa.nn._unrolled import Stages, Unrolled
from torch_scsa.objective._loss import Loss

_LEARNABLE = ("lam", "step", "sigma", "momentum")
_ALWAYS = ("noise_std", "lam", "row_weights", "nonneg", "loss", "bounds", "total", "options")
_UNROLLED = (*_ALWAYS, "weights", "groups", "joint")
_IN_FRAME = (*_ALWAYS, "transform")
_EXACT_ONLY = ("sigma_min", "x0", "tol", "max_iter", "fused", "progress")


class SCSAFIT(Unrolled):
    """The paper's SCSA-FIT, from b `(..., n)` to x `(..., m)`.

    Without `stages` and `iters` this is `solve(A, b, method="fit")`, and takes `solve`'s other
    arguments; this is its exact mode. With them it is unrolled: a fixed graph that starts from
    zero and, unlike the paper's method, lowers λ as well as σ. Stage k takes `iters` steps of

        x ← scsa_threshold(y + 2μₖ·Aᴴ(b − Ay), μₖλₖ·w, σₖ),  y ← x + βₖ·(x − previous x).

    λₖ falls geometrically from each sample's max|2Aᴴb| to `lam`. Without `lam` it falls as far as
    that many steps can follow, but not below the paper's λ for `noise_std`. σₖ falls with λₖ.
    Before training, μₖ is 0.99/(2‖A‖²) and βₖ is FISTA's momentum.

    With a `loss`, its gradient replaces that of ‖Ay − b‖², and μₖ follows its largest curvature at
    y. A loss's scale follows the residual from stage to stage, but not below `noise_std`. For a
    loss without a scale, such as `Poisson`, λₖ stops at the noise that the loss implies. Early
    stages weight the rows more evenly than the loss would. Every stage's x meets `bounds` and
    `total`.

    Unrolled, it suits coherent dictionaries, and with `transform` images and recordings. For a
    truly sparse x under an incoherent A, `SCSANet` gets much further at the same depth.

    A call may replace `noise_std`, `lam`, `weights`, `row_weights`, `loss`, `bounds` and `total`,
    with gradients, and in exact mode `sigma_min` and `x0`. A value out of range is an error, as for
    `SCSA`.

    Args:
        A: A matrix `(n, m)`, one per sample `(..., n, m)`, or an operator.
        noise_std: The standard deviation of the noise, one number or one per sample.
        lam: The last λ, in place of the one that `noise_std` implies.
        stages: The number of values of σ.
        iters: The number of steps in each stage.
        learn: Which quantities get a trained factor in each stage. The choices, and the factor's
            range, are `"lam"` (1/100 to 100), `"step"` (1/4 to 4), `"sigma"` (1/100 to 100) and
            `"momentum"` (1/2 to 2, with βₖ ≤ 1).
        checkpoint: Keep only each stage's output, and recompute the stage in the backward pass.
        weights: The factors w ≥ 0 on the penalty, `(m,)` or `(..., m)`.
        transform: A tight frame, as for `solve`. x is then the signal itself, and each step is
            that of `solve` with a transform. Unrolled, it does not estimate the noise.
        nonneg: As for `solve`.
        groups: As for `solve`.
        joint: As for `solve`.
        row_weights: As for `solve`. Unrolled, a matrix is then prepared in every call, once for
            each sample that has weights of its own.
        loss: As for `solve`. Its tensors, `bounds` and `total` are stored as in `SCSA`.
        bounds: As for `solve`.
        total: As for `solve`.

    Example:
        >>> A, b, x = ts.problems.make_problem(30, 60, 4, batch=8, noise_std=0.01)
        >>> net = SCSAFIT(A, stages=4, iters=4, learn=("lam", "step"))
        >>> sum(p.numel() for p in net.parameters()), net.iterates(b).shape
        (8, torch.Size([4, 8, 60]))
        >>> b[:, 0] += 50
        >>> robust = SCSAFIT(A, stages=8, iters=8, loss=ts.losses.Robust())
        >>> bool(ts.metrics.snr(robust(b), x).median() > 20)
        True
    """

    _factor = False
    noise_std: float | Tensor | None
    lam: float | Tensor | None
    weights: float | Tensor | None

    def __init__(
        self,
        A: Any,
        *,
        noise_std: Any = None,
        lam: Any = None,
        stages: int | None = None,
        iters: int | None = None,
        learn: Iterable[str] = (),
        checkpoint: bool = False,
        weights: Any = None,
        sigma_min: Any = None,
        x0: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        fused: bool = False,
        progress: bool = False,
        options: Options | None = None,
        transform: Any = None,
        nonneg: bool = False,
        groups: Any = None,
        joint: bool = False,
        row_weights: Any = None,
        loss: Loss | None = None,
        bounds: Any = None,
        total: Any = None,
    ) -> None:
        settings = Settings(
            *(noise_std, lam, sigma_min, weights, x0, tol, max_iter, fused, progress, options),
            *(transform, nonneg, groups, joint, row_weights),
            loss=loss,
            bounds=bounds,
            total=total,
        )
        super().__init__(A, "fit", settings)
        learn = (learn,) if isinstance(learn, str) else tuple(learn)
        if unknown := [name for name in learn if name not in _LEARNABLE]:
            raise ValueError(f"cannot learn {unknown[0]!r}; choose from {list(_LEARNABLE)}")
        if stages is None and iters is None:
            if learn or checkpoint:
                raise ValueError(
                    f"exact mode has no stages, but learn={learn} and checkpoint={checkpoint}; "
                    "pass stages and iters"
                )
            return
        if stages is None or iters is None:
            raise ValueError(f"stages={stages} and iters={iters}; pass both, or neither")
        for name in _EXACT_ONLY:
            if is_set(getattr(settings, name)):
                raise ValueError(f"{name} is for exact mode; leave it out, or stages and iters")
        ones = [1.0] * check_count(stages, "stages")
        self._iters = check_count(iters, "iters")
        self.lam_factor = Bounded(ones, 0.01, 100, "lam" in learn)
        self.step_factor = Bounded(ones, 0.25, 4, "step" in learn)
        self.sigma_factor = Bounded(ones, 0.01, 100, "sigma" in learn)
        self.momentum_factor = Bounded(ones, 0.5, 2, "momentum" in learn)
        self._unroll(len(ones), checkpoint)

    def forward(self, b: Any, **settings: Any) -> Tensor:
        """Return x, `(..., m)`. The settings replace the layer's for this call."""
        return self._run(b, settings, False) if self._depth else self._solve(b, settings).x

    def solve(self, b: Any, **settings: Any) -> Solution:
        """Return the whole `Solution`. An unrolled layer has none, and raises `ValueError`."""
        if self._depth:
            raise ValueError("an unrolled SCSAFIT has no stopping test, so no Solution; call it")
        return self._solve(b, settings)

    def _usable(self) -> tuple[str, tuple[str, ...]]:
        if not self._depth:
            return super()._usable()
        if self._tight_frame() is None:
            return "an unrolled SCSAFIT", _UNROLLED
        return "an unrolled SCSAFIT with a transform", _IN_FRAME

    def _stages(self, problem: Problem) -> Stages:
        learned = (self.lam_factor, self.step_factor, self.sigma_factor, self.momentum_factor)
        factors = Factors(*[factor(problem.b_unit) for factor in learned])
        if problem.frame is not None:
            return frame_stages(problem, factors, self._iters)
        return fista_stages(problem, factors, self._iters, self._largest_group)

    def extra_repr(self) -> str:
        depth = f"stages={self._depth}, iters={self._iters}" if self._depth else "exact"
        return ", ".join(filter(None, [super().extra_repr(), depth]))
