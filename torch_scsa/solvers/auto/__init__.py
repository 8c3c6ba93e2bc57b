"""The default method, which chooses λ and σ from the data.

`SCSANet` unrolls its message passing.
"""

from torch_scsa.solvers.auto._auto import AUTO
from torch_scsa.solvers.auto._message_passing import decouple, reflect

__all__ = ["AUTO", "decouple", "reflect"]
