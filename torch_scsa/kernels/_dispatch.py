"""Which problems the kernels take. Numba is imported only when one comes."""

import functools
import warnings

import torch

from torch_scsa._base.tensors import is_traced
from torch_scsa.engine._fuse import first_line
from torch_scsa.engine._input import Input, Settings
from torch_scsa.engine._loop import Kernels
from torch_scsa.engine._solution import Solution
from torch_scsa.linear._maps import MatrixMap
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.auto import _messages as messages
from torch_scsa.methods.auto import _unfactored as unfactored
from torch_scsa.objective._objective import Objective
from torch_scsa.objective._penalty import EXPONENTIAL
from torch_scsa.steps import _search as search
from torch_scsa.steps import _splitting as splitting
from torch_scsa.steps._point import inspect

# The kernels rest on Numba's internals, so they run only from one tested release to another.
# pyproject.toml has the same bounds.
OLDEST_NUMBA, NEWEST_NUMBA = (0, 60), (0, 68)


@functools.cache
def _kernels() -> Kernels:
    from torch_scsa.kernels._approximate import unfactored_pass
    from torch_scsa.kernels._first_pass import first_pass
    from torch_scsa.kernels._search import search_loop
    from torch_scsa.kernels._splitting import inspection, splitting_loop

    return {
        unfactored.unfactored_pass: unfactored_pass,
        messages.first_pass: first_pass,
        search.search_move: search_loop,
        splitting.splitting_step: splitting_loop,
        inspect: inspection,
    }


def _obstacle(version: str, disabled: bool, dtype: torch.dtype) -> str | None:
    """Why the kernels cannot be trusted, if they cannot."""
    if disabled:
        return "NUMBA_DISABLE_JIT is set"
    try:
        if not OLDEST_NUMBA <= tuple(map(int, version.split(".")[:2])) <= NEWEST_NUMBA:
            newest = ".".join(map(str, NEWEST_NUMBA))
            return f"its kernels were not tested on Numba {version}; install Numba {newest}"
        from torch_scsa.kernels._soundness import check_products

        _kernels()
        check_products(str(dtype).removeprefix("torch."))
    except Exception as error:
        return f"its kernels failed their check ({first_line(error)})"
    return None


@functools.cache
def _checked(dtype: torch.dtype) -> bool | None:
    """Whether the kernels can be trusted in this dtype; None if Numba is not installed."""
    try:
        import numba
    except ImportError:
        return None
    if obstacle := _obstacle(numba.__version__, numba.config.DISABLE_JIT, dtype):
        warnings.warn(f"fused=True runs eagerly because {obstacle}", RuntimeWarning, stacklevel=2)
    return obstacle is None


def kernels_for(sensing: Sensing, objective: Objective) -> Kernels | None:
    """The kernels, if they apply and Numba is installed. It is empty if they fail their check."""
    dense = isinstance(sensing.map, MatrixMap) and sensing.shared and sensing.fits
    usual = objective.groups.labels is None and objective.penalty is EXPONENTIAL
    usual = usual and objective.is_scale_free()
    here = sensing.scale.device.type == "cpu" and not sensing.dtype.is_complex and not is_traced()
    if not (dense and usual and here) or (sound := _checked(sensing.dtype)) is None:
        return None
    return _kernels() if sound else {}


def shortcut(sensing: Sensing, data: Input, settings: Settings) -> Solution | None:
    """The solution of a few usual signals, if the kernels apply."""
    if not kernels_for(sensing, data.objective):
        return None
    from torch_scsa.kernels._few import solve_few

    return solve_few(sensing, data, settings)
