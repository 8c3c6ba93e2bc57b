"""`solve`, and the choice of a method by its name."""

from typing import Any

import torch

from torch_scsa._base.checks import check_setting
from torch_scsa._base.modes import constant
from torch_scsa._base.rows import largest
from torch_scsa._base.tensors import as_tensor, is_compiling
from torch_scsa._solve_fixed import solve_in
from torch_scsa.engine._driver import Prepare, solve_with
from torch_scsa.engine._input import Settings, check_input
from torch_scsa.engine._options import Options
from torch_scsa.engine._problem import Method
from torch_scsa.engine._solution import Solution
from torch_scsa.engine._untraced import outside_the_graph
from torch_scsa.kernels._dispatch import kernels_for, shortcut
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods._paper import FIT, IT
from torch_scsa.methods.auto._auto import AUTO
from torch_scsa.methods.frame._method import frame_method
from torch_scsa.methods.lp._lp import LP
from torch_scsa.objective._loss import Loss

_AUTO = AUTO._replace(kernels=kernels_for, shortcut=shortcut)
_METHODS = {method.name: method for method in (_AUTO, FIT, IT, LP)}


def find_method(name: str, settings: Settings) -> Method:
    """The method called `name`, if it can honour the settings."""
    if not isinstance(name, str) or name not in _METHODS:
        raise ValueError(f"unknown method {name!r}; choose from {list(_METHODS)}")
    if settings.transform is not None:
        return frame_method(name, settings)
    if name == "lp" and settings.lam is not None:
        raise ValueError(
            f"method='lp' solves Ax = b exactly and has no λ, but lam is {settings.lam}; "
            "leave it out, or use method='auto'"
        )
    if refused := _METHODS[name].refused(settings):
        able = " or ".join(repr(m.name) for m in (AUTO, FIT) if refused[0] in m.takes)
        raise ValueError(f"method={name!r} does not support {refused[0]}; use method={able}")
    limits = [s for s in ("max_nonzeros", "max_residual") if getattr(settings, s) is not None]
    if limits and (settings.lam is not None or settings.sigma_min is not None):
        raise ValueError(
            f"{limits[0]} leads to least squares on a support, which has no lam or sigma_min to "
            "set; leave out one or the other"
        )
    others = [s for s in ("loss", "bounds", "total") if getattr(settings, s) is not None]
    if others and settings.max_residual is not None:
        raise ValueError(f"max_residual is not supported with {others[0]}; use max_nonzeros or lam")
    return _METHODS[name]


def _for_auto(settings: Settings) -> Settings:
    return settings._replace(
        lam=None, sigma_min=None, tol=None, max_iter=None, fused=False, progress=False
    )


def _with_start(A: Any, b: Any, settings: Settings, prepare: Prepare) -> Settings:
    """Under a loss, `auto`'s answer shows the noise level, and which rows are outliers."""
    settings.check()
    if settings.lam is not None and not settings.loss.has_scale:
        return settings
    with constant():
        rough = solve_with(AUTO, A, b, _for_auto(settings), prepare, warn=False)
    return settings._replace(x0=rough.x.nan_to_num(0, 0, 0))


def _with_noise_level(A: Any, b: Any, settings: Settings, prepare: Prepare) -> Settings:
    """The paper's λ needs a noise level above 0. Where there is none, `auto` supplies it."""
    noise_std = check_setting(settings.noise_std, "noise_std")
    if settings.loss is not None:
        return _with_start(A, b, settings, prepare)
    if settings.lam is not None or (noise_std is not None and torch.as_tensor(noise_std).all()):
        return settings
    with constant():
        first = _for_auto(settings)._replace(x0=None)
        data = check_input(A, b, first)
        rows, layout = data.b, data.layout
        b = as_tensor(b, "b").to(layout.device, layout.dtype)
        rough = solve_with(AUTO, data.A, b, first, prepare, warn=False)
        x = layout.rows(rough.x, layout.in_shape).nan_to_num(0, 0, 0)
        free = (data.measurements() - (x != 0).sum(-1, keepdim=True)).clamp(min=1)
        level = rough.residual_norm.reshape(-1, 1) / free.to(rough.lam.dtype).sqrt()
        rounding = torch.finfo(level.dtype).eps * largest(rows)
        level = torch.maximum(level, rounding).nan_to_num(0, 0)
    if (stated := layout.per_sample(noise_std, "noise_std")) is not None:
        level = torch.where(stated > 0, stated, level)
    # At so small a λ the paper's Lasso start would take millions of steps.
    start = layout.per_entry(check_setting(settings.x0, "x0"), "x0")
    start = torch.where(level < 1e-4 * largest(rows), x, 0 if start is None else start)
    shape = layout.batch + layout.in_shape
    return settings._replace(noise_std=level.reshape(layout.batch), x0=start.reshape(shape))


def solve_by_name(
    name: str, A: Any, b: Any, settings: Settings, prepare: Prepare = Sensing.prepare
) -> Solution:
    """`solve`, for a layer too."""
    if is_compiling():
        # Loops that stop on the data would break the caller's graph at every turn.
        return outside_the_graph(solve_by_name, name, A, b, settings, prepare)
    method = find_method(name, settings)
    if method in (FIT, IT):
        stated, settings = settings, _with_noise_level(A, b, settings, prepare)
        method = method._replace(checks_noise=settings is stated)
    return solve_with(method, A, b, settings, prepare)


def solve(
    A: Any,
    b: Any,
    *,
    method: str = "auto",
    noise_std: Any = None,
    lam: Any = None,
    sigma_min: Any = None,
    weights: Any = None,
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
    max_nonzeros: Any = None,
    max_residual: Any = None,
    iters: int | None = None,
    loss: Loss | None = None,
    bounds: Any = None,
    total: Any = None,
) -> Solution:
    """Find a sparse x with Ax ≈ b, for a batch of measurements b.

    It seeks a stationary point of the SCSA objective

        ‖w∘(Ax − b)‖² + λσ Σ_g weights_g·(1 − exp(−‖x_g‖/σ)),

    where λ weights the penalty and σ is its width. σ = ∞ is the Lasso, and a small σ counts
    non-zeros. w is `row_weights`, and ∘ multiplies entry by entry. Each entry of x is a group g of
    its own, unless `groups` or `joint` says otherwise. A `loss` replaces the first term, and
    `nonneg`, `bounds` and `total` constrain x.

    The default method, `"auto"`, is not in the SCSA paper. For each sample it chooses λ, σ and an
    algorithm: message passing, the Lasso path, the paper's `"fit"`, or least squares on a support.
    `Solution.route` says which. The paper's methods start from the ℓ1 solution and shrink σ in
    stages. `"lp"` minimises the penalty subject to Ax = b, and so has no λ.

    x is twice differentiable, in reverse and forward mode, with respect to b, A, `lam`,
    `sigma_min`, `weights`, `row_weights`, `bounds` and `total`. Under `"fit"` and `"it"` that holds
    for `noise_std` too. Any λ, σ or scale of a loss that the solver chose counts as a constant.

    Args:
        A: A matrix `(n, m)`, one per sample `(..., n, m)`, or an operator.
        b: Measurements `(..., n)`. Each row is one sample.
        method: `"auto"`, or the paper's `"fit"`, `"it"` and `"lp"`. `"auto"` scales the columns aᵢ
            of A to unit norm, so its penalty is on ‖w∘aᵢ‖·xᵢ. The others use A as given.
        noise_std: The standard deviation of the noise, one number or one per sample. It is
            estimated if neither it nor `lam` is given. A residual far above it gives a warning.
        lam: λ, one number or one per sample. By default it follows from the noise and the data.
        sigma_min: The σ of the answer, one number or one per sample. `inf` gives the Lasso. With
            `lam` alone, `"auto"` takes σ from λ/4 to λ/2, or higher if λ is far below the noise.
        weights: Factors ≥ 0 on the penalty, `(m,)` or `(..., m)`. An entry of weight 0 is not
            penalised. A group takes the mean weight of its entries. You may instead give one weight
            for each group, in the order of the labels.
        x0: A starting point, `(m,)` or `(..., m)`. Under a `loss`, the paper's methods may first
            run `"auto"` from it, and start from that answer.
        tol: A bound on the relative change of x at the end. `"auto"` meets it in addition to its
            test of stationarity. In the paper's methods it is the tolerance at the last σ.
        max_iter: The most iterations for each sample, each of which applies A and Aᴴ once. On a
            random matrix `"auto"` first tries approximate message passing. If that fails, its
            iterations are not counted.
        fused: Run compiled loops. The first call compiles them, which takes seconds or tens of
            seconds unless they are cached on disk. With the extra `fast`, `"auto"` runs Numba
            kernels for one real matrix on a CPU, on torch's number of threads. The kernels do not
            take `groups`, `joint`, `row_weights`, a `loss`, `bounds`, `total` or the rational
            penalty. Other problems go through `torch.compile`.
        progress: Show progress on standard error.
        options: An `Options`, with the paper's other constants and the memory limit.
        transform: A tight frame W, such as `operators.LocalDCT`, `STFT` or `Wavelet`. x is then
            an image or a recording, `(..., *W.out_shape)`. The penalty is on its coefficients Wᴴx,
            except those of the coarse band. `"auto"` and `"fit"` run the same algorithm here, which
            lowers a threshold to the noise level and stops when x has settled. `max_iter` counts
            its steps, and gradients go back through them. `weights`, `groups` and `joint` are
            refused.
        nonneg: Keep x ≥ 0. A and b must be real.
        groups: An integer label for each entry of x. A group is zero or not as a whole. Where the
            groups differ much in size, pass the square roots of their sizes as `weights`.
        joint: b is `(..., L, n)`, and its L signals share one support. They are one sample: x is
            `(..., L, m)`, while `lam`, `noise_std` and the status are `(...)`.
        row_weights: w ≥ 0, `(n,)` or `(..., n)`: one over each measurement's noise level. 0 marks
            a missing measurement, where b may be NaN. `noise_std` is that of w∘b. A matrix is
            factored once for each sample that has weights of its own. For an operator that is large
            or has orthogonal rows, `"auto"` takes ‖w∘aᵢ‖ as ‖aᵢ‖ times the root mean square of w.
        max_nonzeros: The most entries, or groups, that x may have: one number or one per sample.
            An answer with more is replaced by an unpenalised fit on the best support found of that
            size. Only `"auto"` takes it, and not with `lam`, `sigma_min` or `transform`.
        max_residual: Return the sparsest x found with ‖w∘(Ax − b)‖ at most this, one number or one
            per sample; 0 means exact up to rounding. If none is found, the status is `INFEASIBLE`.
            It has the restrictions of `max_nonzeros`.
        iters: Take this many iterations, but at least 2, with no stopping test. They are
            the message passing and splitting of `"auto"`, and suit an incoherent A. The solve is
            then one graph for `torch.compile`, `torch.export` and `torch.vmap`, and gradients go
            back through its iterations. It never warns, so read `status`. A is factored in every
            call, whereas `SCSA(A, iters=...)` does that once. `tol`, `max_iter`, `fused`,
            `progress`, `transform`, `max_nonzeros` and `max_residual` are refused.
        loss: A `losses.Loss`, for outliers, clipping, counts or labels. `Robust` and `Clipped` find
            their own noise level; `Poisson` and `Logistic` refuse `noise_std`. A loss does not go
            with `"lp"` or `max_residual`. Without one, clear outliers give a warning.
        bounds: `(low, high)`, each a number, None, or values `(m,)` or `(..., m)`. x meets them
            exactly, whatever its status. With `transform` they hold for the signal. They need real
            data, and do not go with `"lp"` or `max_residual`.
        total: The sum of x's entries, one number or one per sample. x meets it to rounding. It has
            the restrictions of `bounds`, and does not go with `groups` or `joint`.

    Returns:
        A `Solution`, whose `x` is `(..., m)`.

    Raises:
        ValueError: For a wrong shape, a value out of range, a b that the loss does not allow,
            constraints that no x meets, or an unknown method.

    Example:
        >>> import torch_scsa as ts
        >>> A, b, x = ts.problems.make_problem(100, 200, 15, batch=4, noise_std=0.01, seed=0)
        >>> solution = ts.solve(A, b)
        >>> bool(solution.converged.all()), bool(ts.metrics.snr(solution.x, x).min() > 30)
        (True, True)
        >>> (ts.solve(A, b, max_nonzeros=5).x != 0).sum(1)
        tensor([5, 5, 5, 5])
        >>> bool(ts.metrics.snr(ts.solve(A, b, iters=32).x, x).min() > 30)
        True
        >>> seen = torch.arange(100) % 4 != torch.arange(4)[:, None]
        >>> gappy = (x.abs() @ A.T).masked_fill(~seen, torch.nan)
        >>> found = ts.solve(A, gappy, nonneg=True, row_weights=seen).x
        >>> bool(ts.metrics.snr(found, x.abs()).min() > 60)
        True
        >>> spoilt = b + 5 * (torch.arange(100) % 10 == 0)
        >>> bool(ts.metrics.snr(ts.solve(A, spoilt, loss=ts.losses.Robust()).x, x).min() > 30)
        True
        >>> ts.solve(A, b, bounds=(0, 0.5), total=2).x.sum(1).round(decimals=4)
        tensor([2., 2., 2., 2.])
        >>> wave = torch.linspace(0, 20, 300).sin()
        >>> keep = ts.operators.Mask(torch.arange(300) % 5 < 2)
        >>> filled = ts.solve(keep, keep(wave), transform=ts.operators.LocalDCT(300)).x
        >>> bool(ts.metrics.snr(filled, wave) > 35)
        True
    """
    settings = Settings(
        *(noise_std, lam, sigma_min, weights, x0, tol, max_iter, fused, progress, options),
        *(transform, nonneg, groups, joint, row_weights, max_nonzeros, max_residual),
        *(loss, bounds, total),
    )
    if iters is not None:
        return solve_in(iters, method, A, b, settings)
    return solve_by_name(method, A, b, settings)
