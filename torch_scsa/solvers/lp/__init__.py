"""The paper's SCSA-LP, for Ax = b without noise.

It solves weighted ℓ1 programs by a batched simplex method.
"""

from torch_scsa.solvers.lp._lp import LP
from torch_scsa.solvers.lp._programs import MAX_PIVOTS, Programs, run_programs

__all__ = ["LP", "MAX_PIVOTS", "Programs", "run_programs"]
