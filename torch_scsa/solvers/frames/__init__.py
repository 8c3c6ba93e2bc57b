"""Recovery of a signal that is sparse in a tight frame: `transform=`.

The layers of fixed depth share its frame, its start and its data step.
"""

from torch_scsa.solvers.frames._data_step import DataStep, calibrate, check_values, rms
from torch_scsa.solvers.frames._frame import Frame, check_transform, signal_shape
from torch_scsa.solvers.frames._iteration import MOMENTUM, Iterate, advance, begin
from torch_scsa.solvers.frames._recompute import graphless, recomputed
from torch_scsa.solvers.frames._solve import check_settings, solve_in_frame
from torch_scsa.solvers.frames._start import smooth_start
from torch_scsa.solvers.frames._units import Units, in_units

__all__ = [
    "MOMENTUM",
    "DataStep",
    "Frame",
    "Iterate",
    "Units",
    "advance",
    "begin",
    "calibrate",
    "check_settings",
    "check_transform",
    "check_values",
    "graphless",
    "in_units",
    "recomputed",
    "rms",
    "signal_shape",
    "smooth_start",
    "solve_in_frame",
]
