"""The default method, which chooses λ and σ from the data.

`SCSANet` unrolls its message passing, and the kernels stand in for loops of the modules named here.
"""

from torch_scsa.solvers.auto import _criterion as criterion
from torch_scsa.solvers.auto import _judge as judge
from torch_scsa.solvers.auto import _message_passing as message_passing
from torch_scsa.solvers.auto import _prior as prior
from torch_scsa.solvers.auto import _proposals as proposals
from torch_scsa.solvers.auto import _rules as rules
from torch_scsa.solvers.auto import _search as search
from torch_scsa.solvers.auto import _splitting as splitting
from torch_scsa.solvers.auto import _stationary as stationary
from torch_scsa.solvers.auto._auto import AUTO, is_usual
from torch_scsa.solvers.auto._message_passing import decouple, reflect

__all__ = [
    "AUTO",
    "criterion",
    "decouple",
    "is_usual",
    "judge",
    "message_passing",
    "prior",
    "proposals",
    "reflect",
    "rules",
    "search",
    "splitting",
    "stationary",
]
