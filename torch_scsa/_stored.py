"""The module paths that pickles of earlier releases name."""

import importlib
import sys
from types import ModuleType
from typing import Any

from torch_scsa.solvers.driver import ConvergenceWarning, Options, Solution, Status

# Where each module is now. None marks one whose classes were stored only inside caches.
_MOVED = {
    "solvers._driver": "solvers.driver._driver",
    "solvers._options": "solvers.driver._options",
    "solvers._solution": "solvers.driver._solution",
    "solvers._proximal": "solvers.paper._proximal",
    "solvers._maps": None,
    "solvers._resolvents": None,
    "solvers._spectrum": None,
    "nn._frame": None,
}


class _Discarded:
    """Stands in for a named tuple in a stored cache, which its layer drops and derives again."""

    def __new__(cls, *fields: Any) -> "_Discarded":
        return super().__new__(cls)


class _Caches(ModuleType):
    Frame = MatrixMap = OperatorMap = Resolvents = Spectrum = _Discarded


def register_old_paths() -> None:
    """Let `pickle` find every class under the path that it was stored with."""
    vars(importlib.import_module("torch_scsa.nn._quadrature"))["Quadrature"] = _Discarded
    for old, new in _MOVED.items():
        path = f"torch_scsa.{old}"
        module = _Caches(path) if new is None else importlib.import_module(f"torch_scsa.{new}")
        sys.modules[path] = module
        # `torch.load(weights_only=True)` compares the stored path with that of each class which
        # the user allows, so public classes go on reporting their first one.
        for public in (ConvergenceWarning, Options, Solution, Status):
            if public.__module__ == module.__name__:
                public.__module__ = path
