"""The constants that few users need to change."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal

from torch_scsa.objective._penalty import PENALTIES


@dataclass(frozen=True, kw_only=True)
class Options:
    """The constants of the paper's methods, the form of the penalty, and the memory limit.

    The first four set how `"fit"`, `"it"` and `"lp"` shrink σ. `"auto"` does not use them.

    Attributes:
        c: The factor by which σ shrinks from one stage to the next.
        eps1: σ stops shrinking once a whole stage changes x by less than this, relative to its
            norm. `None` takes the paper's value for the method.
        eps2: The relative change of x at which one stage stops. `None` takes the paper's value.
        sigma0_factor: The first σ, as a multiple of the largest entry of the ℓ1 solution.
        penalty: f in the penalty σ·f(|x|/σ): `"exponential"` is 1 − exp(−a), and `"rational"`
            is a/(a + 1). `"auto"` follows this too.
        memory_limit: The most bytes that a factorisation of all of A may take. Above it `"auto"`
            runs without one and `"lp"` refuses.

    Example:
        >>> Options(c=0.3, penalty="rational").sigma0_factor
        8.0
    """

    c: float = 0.1
    eps1: float | None = None
    eps2: float | None = None
    sigma0_factor: float = 8.0
    penalty: Literal["exponential", "rational"] = "exponential"
    memory_limit: int = 2**31

    def __post_init__(self) -> None:
        for name in ("c", "eps1", "eps2", "sigma0_factor", "memory_limit"):
            value, top = getattr(self, name), 1 if name == "c" else math.inf
            if value is None and name.startswith("eps"):
                continue
            if not isinstance(value, Real) or not 0 < float(value) < top:
                raise ValueError(f"{name} is {value!r}; pass a number above 0 and below {top}")
        if self.penalty not in PENALTIES:
            raise ValueError(f"unknown penalty {self.penalty!r}; choose from {list(PENALTIES)}")
