"""A few usual signals from b to the `Solution` in NumPy, whose small operations cost less.

It decides nothing: whatever the first pass does not finish is solved again the general way.
"""

import numpy as np
import torch

from torch_scsa.engine._input import Input, Settings
from torch_scsa.engine._solution import Solution, Status
from torch_scsa.kernels._first_pass import pass_on_arrays
from torch_scsa.kernels._samples import array
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto._auto import AUTO, is_usual

# With more samples, torch's overhead matters less than the risk of passing twice.
_FEW = 8
# No entry of b reaches this many of its units, and so no noise level that means anything.
_LOUDEST = 2


def solve_few(sensing: Sensing, data: Input, settings: Settings) -> Solution | None:
    """The solution, without gradients, or None."""
    layout, (noise_std, lam, sigma_min, weights, x0, *limits) = data.layout, data.given
    plain = weights is None and x0 is None and data.row_weights is None and not settings.progress
    plain = (
        plain and limits == [None, None] and layout == data.single and layout.result == layout.dtype
    )
    if not (plain and 0 < layout.size <= _FEW and is_usual(sensing, lam, sigma_min, settings.tol)):
        return None
    b, limit = array(data.b.detach()), int(settings.max_iter or AUTO.max_iter)
    zero, rows = np.zeros((2, len(b), 1), b.dtype)
    (x, z), rows[:] = np.zeros((2, len(b), sensing.m), b.dtype), sensing.n
    try:
        # The general way has the answers to a b of zero, an overflow and an underflow.
        with np.errstate(all="raise"):
            unit = np.exp2(np.floor(np.log2(np.abs(b).max(1, keepdims=True))))
            noise = zero if noise_std is None else array(noise_std.detach()) / unit
            if not (np.isfinite(unit) & (noise < _LOUDEST)).all():
                return None
            x, _, residual_norm, _, lam_, sigma, _, _, _, n_iter, _, final = pass_on_arrays(
                *(sensing, data.objective, limit, noise_std is not None),
                (b / unit, z, x[:0], x[:0]),
                (noise, rows, zero, zero),
                (x, np.zeros((len(b), 1), np.int64)),
            )
            x = x * unit / sensing.scale.numpy()
            measures = (lam_ * unit, sigma * unit, residual_norm * unit)
    except FloatingPointError:
        return None
    if not (final & (n_iter <= limit)).all():
        return None
    fields = (np.full_like(n_iter, Status.CONVERGED), n_iter, *measures)
    x = x.reshape(layout.batch + layout.in_shape)
    return Solution(
        torch.from_numpy(x), *(torch.from_numpy(f.reshape(layout.batch)) for f in fields)
    )
