"""Recovery of a signal that is sparse in a tight frame: `transform=`.

`SCSAConvNet` shares its start and its data step.
"""

from torch_scsa.solvers.frames._data_step import correction
from torch_scsa.solvers.frames._start import smooth_start

__all__ = ["correction", "smooth_start"]
