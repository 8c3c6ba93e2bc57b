"""Per-sample arithmetic, input checks, and the loop that runs a step, compiled or not.

It knows nothing of A or of any method.
"""

from torch_scsa.solvers.batch._checks import (
    Layout,
    check_count,
    check_finite,
    check_pair,
    check_sensing,
    check_setting,
    check_tol,
    on_device_of,
    refuse_forward_mode,
)
from torch_scsa.solvers.batch._known import (
    check_flag,
    check_groups,
    check_structure,
    refuse_complex,
    weigh,
    weights_by_entry,
)
from torch_scsa.solvers.batch._loop import Kernels, Runner
from torch_scsa.solvers.batch._rows import (
    changed,
    close,
    inner,
    largest,
    norm,
    power_of_two,
    put,
    read,
    select,
    squared,
    strongest,
    take,
    total,
    write,
    zero_nonfinite,
)

__all__ = [
    "Kernels",
    "Layout",
    "Runner",
    "changed",
    "check_count",
    "check_finite",
    "check_flag",
    "check_groups",
    "check_pair",
    "check_sensing",
    "check_setting",
    "check_structure",
    "check_tol",
    "close",
    "inner",
    "largest",
    "norm",
    "on_device_of",
    "power_of_two",
    "put",
    "read",
    "refuse_complex",
    "refuse_forward_mode",
    "select",
    "squared",
    "strongest",
    "take",
    "total",
    "weigh",
    "weights_by_entry",
    "write",
    "zero_nonfinite",
]
