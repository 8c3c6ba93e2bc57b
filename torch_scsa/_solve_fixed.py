"""A solve of fixed length, for `solve` and `SCSA` with `iters`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torch_scsa._base.checks import check_count
from torch_scsa._base.rows import changed
from torch_scsa._base.tensors import is_traced
from torch_scsa.engine._driver import solve_fixed
from torch_scsa.engine._input import Input, Settings, check_input
from torch_scsa.engine._pair import on_device_of
from torch_scsa.engine._solution import Solution
from torch_scsa.linear._sensing import Sensing, check_values
from torch_scsa.linear._surveyed import (
    as_matrix,
    prepare_surveyed,
    surveyed_joint,
    weighted_matrix,
    weighted_operator,
)
from torch_scsa.methods.auto._auto import AUTO
from torch_scsa.methods.auto._fixed import run_for

Prepare = Callable[[Any, torch.dtype, torch.device], Sensing]

_FIXED = AUTO._replace(run=run_for)
# What to do in place of each setting that a fixed length has no use for.
_REFUSED = {
    "tol": "the status comes from the default test, so raise iters for a closer answer",
    "max_iter": "iters is the whole budget",
    "fused": "wrap SCSA(A, iters=...) in torch.compile",
    "progress": "showing it would make the host wait",
    "transform": "use SCSAFIT with stages, iters and the transform",
    "max_nonzeros": "its search stops on the data, so leave out iters",
    "max_residual": "its search stops on the data, so leave out iters",
}


def check_fixed(name: str, iters: Any, settings: Settings) -> int:
    """The number of iterations, if the method and the settings go with one."""
    iters = check_count(iters, "iters")
    if name != "auto":
        raise ValueError(
            f"iters is for method='auto', but method is {name!r}; for the paper's method at a "
            "fixed depth, use SCSAFIT with stages and iters"
        )
    for setting, remedy in _REFUSED.items():
        if (value := getattr(settings, setting)) is not None and value is not False:
            raise ValueError(f"iters does not support {setting}: {remedy}")
    return int(iters)


def _sensing(prepare: Prepare, data: Input) -> Sensing:
    """w∘A, in the order of the samples."""
    layout, weights = data.single, data.row_weights
    if weights is None:
        sensing = prepare(data.A, layout.dtype, layout.device).take(layout.matrices(data.A))
    elif (matrix := as_matrix(data.own_matrices(), layout.dtype, layout.device)) is not None:
        sensing = weighted_matrix(matrix, weights, layout.dtype)
    else:
        sensing = weighted_operator(prepare(data.A, layout.dtype, layout.device), weights)
    return surveyed_joint(sensing, layout.batch[-1]) if data.is_joint() else sensing


def solve_checked(iters: int, data: Input, settings: Settings, prepare: Prepare) -> Solution:
    """Take `iters` iterations on a checked input. A layer passes a `prepare` that remembers."""
    return solve_fixed(_FIXED, data, changed(settings, max_iter=iters), partial(_sensing, prepare))


def solve_in(iters: Any, name: str, A: Any, b: Any, settings: Settings) -> Solution:
    """Check the input, prepare A, and take `iters` iterations."""
    iters = check_fixed(name, iters, settings)
    data = check_input(on_device_of(b, A), b, settings, fixed_depth=True)
    if not is_traced():
        check_values(data.A, data.single)
    return solve_checked(iters, data, settings, prepare_surveyed)
