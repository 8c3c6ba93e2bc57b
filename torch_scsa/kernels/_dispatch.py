"""Which problems the kernels take. Numba is imported only when one comes."""

import functools

from torch_scsa._base.tensors import is_traced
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


@functools.cache
def _kernels() -> Kernels | None:
    try:
        import numba  # noqa: F401
    except ImportError:
        return None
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


def kernels_for(sensing: Sensing, objective: Objective) -> Kernels | None:
    """The kernels, if they apply and Numba is installed."""
    dense = isinstance(sensing.map, MatrixMap) and sensing.shared and sensing.fits
    usual = objective.groups.labels is None and objective.penalty is EXPONENTIAL
    usual = usual and objective.is_scale_free()
    here = sensing.scale.device.type == "cpu" and not sensing.dtype.is_complex and not is_traced()
    return _kernels() if dense and usual and here else None


def shortcut(sensing: Sensing, data: Input, settings: Settings) -> Solution | None:
    """The solution of a few usual signals, if the kernels apply."""
    if kernels_for(sensing, data.objective) is None:
        return None
    from torch_scsa.kernels._few import solve_few

    return solve_few(sensing, data, settings)
