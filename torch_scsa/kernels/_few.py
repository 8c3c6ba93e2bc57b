"""A few signals with default settings, from b to the `Solution` in NumPy, which has less overhead.

If their first pass does not finish them all, or leaves outliers to warn of,
the general driver solves them from the start.
"""

import numpy as np
import torch

from torch_scsa.engine._input import Input, Settings
from torch_scsa.engine._outliers import has_outliers
from torch_scsa.engine._solution import Route, Solution, Status
from torch_scsa.kernels._approximate import unfactored_on_arrays
from torch_scsa.kernels._first_pass import pass_from_zero
from torch_scsa.kernels._samples import array
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto._auto import AUTO, is_usual
from torch_scsa.methods.auto._unfactored import suits_unfactored

# With more samples, torch's overhead matters less than the risk of running the first pass twice.
_FEW = 8
# Scaled, every entry of b is below this. A larger noise level is left to the general driver.
_LOUDEST = 2


def solve_few(sensing: Sensing, data: Input, settings: Settings) -> Solution | None:
    """The solution, without gradients, or None."""
    layout, given, noise_std = data.layout, data.given, data.given.noise_std
    extras = (given.weights, given.x0, given.max_nonzeros, given.max_residual, data.row_weights)
    plain = all(extra is None for extra in extras) and not settings.progress
    plain = plain and layout == data.single and layout.result == layout.dtype
    plain = plain and given.lam is None and given.sigma_min is None and settings.tol is None
    if not (plain and 0 < layout.size <= _FEW):
        return None
    told = noise_std is not None
    unfactored = suits_unfactored(sensing, data.objective)
    if not (unfactored or is_usual(sensing)):
        return None
    b, limit = array(data.b.detach()), int(settings.max_iter or AUTO.max_iter)
    zero, rows = np.zeros((2, len(b), 1), b.dtype)
    rows[:] = sensing.n
    try:
        # A b of zero, an overflow and an underflow are left to the general driver.
        with np.errstate(all="raise"):
            unit = np.exp2(np.floor(np.log2(np.abs(b).max(1, keepdims=True))))
            noise = zero if noise_std is None else array(noise_std.detach()) / unit
            if not (np.isfinite(unit) & (noise < _LOUDEST)).all():
                return None
            b = b / unit
            run = unfactored_on_arrays if unfactored else pass_from_zero
            end, final = run(sensing, data.objective, limit, told, b, noise)
            x = end.x * unit / sensing.scale.numpy()
            measures = (end.lam * unit, end.sigma * unit, end.residual_norm * unit)
            level = np.sqrt(end.residual_norm**2 / np.maximum(rows - end.df, 1)) * unit
    except FloatingPointError:
        return None
    if not (final & (end.n_iter <= limit)).all():
        return None
    assert isinstance(sensing.map, MatrixMap)
    size = np.abs(b - end.x @ array(sensing.map.matrix).T)
    if has_outliers(
        size.sum(1, keepdims=True), end.residual_norm, rows, np.finfo(b.dtype).eps
    ).any():
        return None
    status, route = (np.full_like(end.n_iter, v) for v in (Status.CONVERGED, Route.MESSAGE_PASSING))
    fields = (status, end.n_iter, *measures, route, level)
    x = x.reshape(layout.batch + layout.in_shape)
    return Solution(
        torch.from_numpy(x), *(torch.from_numpy(f.reshape(layout.batch)) for f in fields)
    )
