"""Sparse recovery in PyTorch: find a sparse x from measurements b = Ax + noise.

The library is built around the penalty of successive concave sparsity approximation (SCSA). The
methods `"fit"`, `"it"` and `"lp"` of `solve` are those of the SCSA paper. The default method,
`"auto"`, adds message passing, a stepwise search and a choice of λ and σ from the data. `posterior`
and `locate` do not use the SCSA penalty.

The public names are those in `__all__`: here, in the modules listed there, and in `sklearn`,
`training`, `deepinv` and `saelens`, which need optional packages and are imported separately.
"""

from torch_scsa import baselines, losses, metrics, nn, operators, problems
from torch_scsa._checkpoint import load_checkpoint
from torch_scsa._locate import locate
from torch_scsa._posterior import posterior
from torch_scsa._solve import solve
from torch_scsa._stored import register_old_paths as _register_old_paths
from torch_scsa.engine._options import Options
from torch_scsa.engine._solution import ConvergenceWarning, Route, Solution, Status
from torch_scsa.methods.locate._sources import Sources
from torch_scsa.methods.posterior._result import Posterior
from torch_scsa.nn import SCSA, SCSAFIT, SCSAConvNet, SCSANet
from torch_scsa.objective._lambert import lambertw
from torch_scsa.objective._threshold import scsa_threshold

_register_old_paths()

__version__ = "0.1.0"

__all__ = [
    "SCSA",
    "SCSAFIT",
    "ConvergenceWarning",
    "Options",
    "Posterior",
    "Route",
    "SCSAConvNet",
    "SCSANet",
    "Solution",
    "Sources",
    "Status",
    "baselines",
    "lambertw",
    "load_checkpoint",
    "locate",
    "losses",
    "metrics",
    "nn",
    "operators",
    "posterior",
    "problems",
    "scsa_threshold",
    "solve",
]
