"""An `Estimate` of arrays, and the check that its residual is noise."""

from typing import Any

import numpy as np

from torch_scsa.kernels._samples import of_arrays
from torch_scsa.kernels._scalars import share_rules
from torch_scsa.kernels._simd import Array, dot, helper
from torch_scsa.methods.auto import _rules as rules
from torch_scsa.methods.auto._estimate import Estimate
from torch_scsa.steps import _criterion as criterion

share_rules(rules, criterion.log_supports)


def blank_estimate(x: Array, n_iter: Array, dual: bool = True) -> Any:
    """One for a kernel to fill in. Without a `dual` of its own, that is its correlation."""
    residual_norm, violation, lam, sigma, df, risk = np.empty((6, len(x), 1), x.dtype)
    correlation = np.empty_like(x)
    measures = correlation, residual_norm, violation, lam, sigma, df, risk
    return of_arrays(Estimate, x, *measures, np.empty_like(x) if dual else correlation, n_iter)


@helper
def leaves_noise(b: Array, now: Any, i: int, n: Any, noise_std: Any, told: bool) -> Any:
    """`leaves_noise`, for sample i and its b."""
    correlation, m = now.correlation[i], now.x.shape[1]
    rss, df = now.residual_norm[i, 0] ** 2, now.df[i, 0]
    if told:
        return rules.fits_noise(rss, df, n, noise_std)
    white = rules.is_white(rss, df, n, dot(correlation, correlation, m) / m)
    nats = criterion.log_supports(m, df)
    return white and rules.is_significant(rss, df, n, dot(b, b, len(b)), nats)
