"""The way of every solve: check, normalise, run a method, attach gradients, scale back.

A method is a function from a `Problem` to an `Outcome`.
"""

from torch_scsa.solvers.driver._driver import Prepare, solve_with
from torch_scsa.solvers.driver._implicit import invert_hessian
from torch_scsa.solvers.driver._input import Given, Input, Settings, check_input, flatten_settings
from torch_scsa.solvers.driver._options import Options
from torch_scsa.solvers.driver._problem import (
    Method,
    Outcome,
    Problem,
    group_lam_per_noise,
    lam_per_noise,
    status_of,
)
from torch_scsa.solvers.driver._report import ProgressLine, warn_unconverged
from torch_scsa.solvers.driver._solution import ConvergenceWarning, Solution, Status

__all__ = [
    "ConvergenceWarning",
    "Given",
    "Input",
    "Method",
    "Options",
    "Outcome",
    "Prepare",
    "Problem",
    "ProgressLine",
    "Settings",
    "Solution",
    "Status",
    "check_input",
    "flatten_settings",
    "group_lam_per_noise",
    "invert_hessian",
    "lam_per_noise",
    "solve_with",
    "status_of",
    "warn_unconverged",
]
