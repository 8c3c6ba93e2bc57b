"""The solvers, one folder a method. Their public names are exported by `torch_scsa` itself.

Imports run one way: `batch`, `sensing`, `driver`, the methods, and last the table of methods.
"""

from torch_scsa.solvers._solve import find_method, solve, solve_by_name

__all__ = ["find_method", "solve", "solve_by_name"]
