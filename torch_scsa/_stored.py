"""The module paths that earlier releases had, which their pickles and programs still name."""

import sys
from types import ModuleType
from typing import Any

from torch_scsa._solve import solve
from torch_scsa.engine._input import Settings
from torch_scsa.engine._options import Options
from torch_scsa.engine._solution import ConvergenceWarning, Solution, Status
from torch_scsa.objective._lambert import lambertw
from torch_scsa.objective._threshold import scsa_threshold


class _Discarded:
    """Stands in for an object in a stored cache, which its layer drops and derives again."""

    def __new__(cls, *fields: Any) -> "_Discarded":
        return super().__new__(cls)


def _named(*objects: Any) -> dict[str, Any]:
    return {value.__name__: value for value in objects}


def _discarded(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, _Discarded)


# What each module held and no longer does. A parent comes before its children.
_OLD_MODULES = {
    "solvers": _named(solve),
    "solvers._driver": _named(Settings),
    "solvers._options": _named(Options),
    "solvers._solution": _named(ConvergenceWarning, Solution, Status),
    "solvers._maps": _discarded("MatrixMap", "OperatorMap"),
    "solvers._proximal": _discarded("ConcaveProx"),
    "solvers._resolvents": _discarded("Resolvents"),
    "solvers._spectrum": _discarded("Spectrum"),
    "solvers.driver": _named(ConvergenceWarning, Options, Solution, Status),
    "solvers.driver._input": _named(Settings),
    "threshold": _named(lambertw, scsa_threshold),
    "threshold._penalty": _discarded("Exponential", "Rational"),
    "nn._layer": _discarded("_Prepared"),
    "nn._frame": _discarded("Frame"),
    "nn._quadrature": _discarded("Quadrature"),
}


def register_old_paths() -> None:
    """Let `pickle` and `import` find everything under the path that a release gave it."""
    for old, contents in _OLD_MODULES.items():
        path = f"torch_scsa.{old}"
        parent, _, name = path.rpartition(".")
        module = sys.modules.setdefault(path, ModuleType(path))
        vars(module).update(contents)
        setattr(sys.modules[parent], name, module)
    # `torch.load(weights_only=True)` compares the stored path with that of each class which the
    # user allows, so these classes go on reporting their first one.
    for old in ("solvers._options", "solvers._solution"):
        for public in _OLD_MODULES[old].values():
            public.__module__ = f"torch_scsa.{old}"
