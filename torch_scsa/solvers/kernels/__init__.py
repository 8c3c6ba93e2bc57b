"""The inner loops of `auto` a second time, in Numba, for one real matrix on a CPU.

Each stands in for a torch step of the same name, and takes its constants and rules from there.
"""

from torch_scsa.solvers.kernels._dispatch import kernels_for, shortcut

__all__ = ["kernels_for", "shortcut"]
