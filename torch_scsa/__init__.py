"""Sparse recovery in PyTorch by successive concave sparsity approximation.

The public names are those in `__all__`, here and in the subpackages listed there and in `training`.
"""

from torch_scsa import baselines, metrics, nn, operators, problems
from torch_scsa._checkpoint import load_checkpoint
from torch_scsa._stored import register_old_paths as _register_old_paths
from torch_scsa.nn import SCSA, SCSAFIT, SCSAConvNet, SCSANet
from torch_scsa.solvers import solve
from torch_scsa.solvers.driver import ConvergenceWarning, Options, Solution, Status
from torch_scsa.threshold import lambertw, scsa_threshold

_register_old_paths()

__version__ = "0.1.0"

__all__ = [
    "SCSA",
    "SCSAFIT",
    "ConvergenceWarning",
    "Options",
    "SCSAConvNet",
    "SCSANet",
    "Solution",
    "Status",
    "baselines",
    "lambertw",
    "load_checkpoint",
    "metrics",
    "nn",
    "operators",
    "problems",
    "scsa_threshold",
    "solve",
]
