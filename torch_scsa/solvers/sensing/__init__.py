"""A as the iterations see it: scaled, as a map on flat vectors, and factored.

Everything here depends on A alone, so layers keep it between calls.
"""

from torch_scsa.solvers.sensing._joint import joint
from torch_scsa.solvers.sensing._maps import (
    Dense,
    JointMap,
    Map,
    MatrixMap,
    OperatorMap,
    WeightedMap,
)
from torch_scsa.solvers.sensing._resolvents import LEAST_LOG_BELIEF, Resolvents, at
from torch_scsa.solvers.sensing._scaling import matrix_scale, safe_norm
from torch_scsa.solvers.sensing._sensing import Sensing, needs_grad
from torch_scsa.solvers.sensing._spectrum import (
    Spectrum,
    factor_bytes,
    factorise,
    factorise_by_svd,
    gram,
)
from torch_scsa.solvers.sensing._supplied import has_columns, some_columns
from torch_scsa.solvers.sensing._weighted import weighted

__all__ = [
    "LEAST_LOG_BELIEF",
    "Dense",
    "JointMap",
    "Map",
    "MatrixMap",
    "OperatorMap",
    "Resolvents",
    "Sensing",
    "Spectrum",
    "WeightedMap",
    "at",
    "factor_bytes",
    "factorise",
    "factorise_by_svd",
    "gram",
    "has_columns",
    "joint",
    "matrix_scale",
    "needs_grad",
    "safe_norm",
    "some_columns",
    "weighted",
]
