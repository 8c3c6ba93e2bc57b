"""The way of every solve: check, normalise, run a method, attach gradients, scale back.

A method is a function from a `Problem` to an `Outcome`.
"""

from torch_scsa.solvers.driver._driver import Prepare, Settings, solve_with
from torch_scsa.solvers.driver._implicit import invert_hessian
from torch_scsa.solvers.driver._options import Options
from torch_scsa.solvers.driver._problem import Method, Outcome, Problem, lam_per_noise, status_of
from torch_scsa.solvers.driver._solution import ConvergenceWarning, Solution, Status

__all__ = [
    "ConvergenceWarning",
    "Method",
    "Options",
    "Outcome",
    "Prepare",
    "Problem",
    "Settings",
    "Solution",
    "Status",
    "invert_hessian",
    "lam_per_noise",
    "solve_with",
    "status_of",
]
