"""The paper's SCSA-FIT and SCSA-IT, exactly.

Other methods share their proximal step and their continuation in σ.
"""

from torch_scsa.solvers.paper._continuation import Progress, continuation
from torch_scsa.solvers.paper._paper import FIT, IT, paper_lam, paper_tolerance
from torch_scsa.solvers.paper._proximal import (
    ConcaveProx,
    ConvexProx,
    Descent,
    Iterate,
    Prox,
    descend,
    extrapolate,
    nesterov,
    proximal_step,
    safe_step,
    soft_threshold,
)

__all__ = [
    "FIT",
    "IT",
    "ConcaveProx",
    "ConvexProx",
    "Descent",
    "Iterate",
    "Progress",
    "Prox",
    "continuation",
    "descend",
    "extrapolate",
    "nesterov",
    "paper_lam",
    "paper_tolerance",
    "proximal_step",
    "safe_step",
    "soft_threshold",
]
