"""The default method, which chooses λ and σ from the data.

`SCSANet` unrolls its message passing.
"""

from torch_scsa.solvers.auto._auto import AUTO
from torch_scsa.solvers.auto._message_passing import decouple, denoise, reflect
from torch_scsa.solvers.auto._rules import SEARCH, base_alpha, for_field

__all__ = ["AUTO", "SEARCH", "base_alpha", "decouple", "denoise", "for_field", "reflect"]
