"""Which problems the kernels take. Numba is imported only when one comes."""

import functools

from torch_scsa._tensors import is_traced
from torch_scsa.solvers.auto import proposals, search, splitting, stationary
from torch_scsa.solvers.batch import Kernels
from torch_scsa.solvers.driver import Input, Options, Settings, Solution
from torch_scsa.solvers.sensing import MatrixMap, Sensing
from torch_scsa.threshold._structure import Structure


@functools.cache
def _kernels() -> Kernels | None:
    try:
        import numba  # noqa: F401
    except ImportError:
        return None
    from torch_scsa.solvers.kernels._first_pass import first_pass
    from torch_scsa.solvers.kernels._search import search_loop
    from torch_scsa.solvers.kernels._splitting import inspection, splitting_loop

    return {
        proposals.first_pass: first_pass,
        search.search_move: search_loop,
        splitting.splitting_step: splitting_loop,
        stationary.inspect: inspection,
    }


def kernels_for(sensing: Sensing, structure: Structure, options: Options) -> Kernels | None:
    """The kernels, if they apply and Numba is installed."""
    dense = isinstance(sensing.map, MatrixMap) and sensing.shared and sensing.fits
    usual = structure.groups is None and options.penalty == "exponential"
    here = sensing.scale.device.type == "cpu" and not sensing.dtype.is_complex and not is_traced()
    return _kernels() if dense and usual and here else None


def shortcut(sensing: Sensing, data: Input, settings: Settings) -> Solution | None:
    """The solution of a few usual signals, if the kernels apply."""
    if kernels_for(sensing, data.structure, settings.checked_options()) is None:
        return None
    from torch_scsa.solvers.kernels._few import solve_few

    return solve_few(sensing, data, settings)
