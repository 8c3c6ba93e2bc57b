"""A, normalised once, with the quantities that solvers derive from it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_scsa._base.checks import check_finite
from torch_scsa._base.layout import Layout
from torch_scsa._base.linalg import linalg
from torch_scsa._base.modes import constant
from torch_scsa._base.rows import norm, read, take
from torch_scsa.linear._maps import Dense, Map, MatrixMap, OperatorMap, form
from torch_scsa.linear._quadrature import Sketch
from torch_scsa.linear._resolvents import Resolvents
from torch_scsa.linear._scaling import (
    lanczos_squared_norm,
    matrix_scale,
    operator_scale,
    scaled_squared_norm,
)
from torch_scsa.linear._spectrum import Spectrum, factor_bytes, factorise, gram, matrix_bytes
from torch_scsa.linear._supplied import supplied_spectrum
from torch_scsa.linear._survey import Survey, survey
from torch_scsa.operators import Operator, check_adjoint
from torch_scsa.operators._norms import hashed
from torch_scsa.operators._strips import keep_heap

Fact = TypeVar("Fact")
_Self = TypeVar("_Self", bound="Sensing")

# The values of ρ that `auto` weighs: six a decade.
GRID = (-8, 4, 73)
# So many tables over ρ and the eigenvalues are alive while `Resolvents` are made.
_TABLES = 6
# With more rows and columns than this, factoring an operator takes many times as long as solving
# with its own quick products.
LARGEST_FORMED = 2048
# The entries that a table of the search may have, whatever the memory limit.
WORKSPACE = 2**23
# Not a power of two, so that two probes round differently.
_FACTOR = 0.7
# The derived quantities that have a row for each matrix of a stack.
_PER_MATRIX = ("squared_norm", "resolvents", "survey")


@contextmanager
def reusable() -> Iterator[None]:
    """Make tensors without a graph that can still take part in training later."""
    with torch.inference_mode(False), constant():
        yield


def check_values(A: Any, layout: Layout | None = None) -> None:
    """Refuse a matrix that is not finite, or an operator with a wrong adjoint."""
    if isinstance(A, Tensor):
        check_finite(A)
    elif isinstance(A, Operator) and not A.trusted:
        dtype, device = (None, None) if layout is None else (layout.dtype, layout.device)
        check_adjoint(A, dtype=dtype, device=device)


def _rows_of(fact: Any, index: Tensor) -> Any:
    if isinstance(fact, Tensor):
        return fact[index]
    if isinstance(fact, Resolvents):
        return fact.take(index)
    return None if fact is None else take(fact, index)


def _normalise(
    A: Tensor | Operator, layout: Layout, unit_columns: bool, memory_limit: int
) -> tuple[Map, Tensor]:
    keep_heap(layout.device)
    if isinstance(A, Operator):
        scale, row_gain = operator_scale(A, layout, unit_columns, memory_limit)
        return OperatorMap(A, scale, row_gain), scale
    matrix = A.to(layout.dtype)
    scale = matrix_scale(matrix, unit_columns)
    stack = matrix if A.ndim == 2 else matrix.flatten(0, -3)
    return MatrixMap(stack / (scale if A.ndim == 2 else scale[:, None])), scale


def witness(A: Tensor | Operator, layout: Layout) -> Tensor:
    """A tensor that has a derivative, or is mapped, if anything in A is."""
    if isinstance(A, Tensor):
        return A
    # A function may keep its parameters in a closure, where only a call finds them.
    return A(torch.zeros(1, *A.in_shape, dtype=layout.dtype, device=layout.device))


@dataclass
class Sensing:
    """A normalised A, with what has been derived from it.

    `prepare` makes one that holds no graph, and derives each quantity on first use. The builders
    in `_traced` and `_data_step` branch on no value and keep the graph, so they derive at
    once all that their callers use.

    Attributes:
        map: A with its columns divided by `scale`.
        scale: The divisors, `(K, m)` or `(K, 1)` for K matrices; K = 1 for a shared A.
        n, m: The sizes of b and x.
        known: The derived quantities by name.
    """

    map: Map
    scale: Tensor
    n: int
    m: int
    dtype: torch.dtype
    memory_limit: int
    known: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def prepare(
        A: Tensor | Operator, layout: Layout, unit_columns: bool, memory_limit: int
    ) -> "Sensing":
        """Check A, and scale its columns to unit norm or all of it by a power of two."""
        with reusable():
            if not (one_matrix := isinstance(A, Tensor) and A.ndim == 2):
                check_values(A, layout)
            n, m = math.prod(layout.out_shape), math.prod(layout.in_shape)
            sensing = Sensing(
                *_normalise(A, layout, unit_columns, memory_limit), n, m, layout.dtype, memory_limit
            )
            if one_matrix and unit_columns:
                rounding, *mixing = read(sensing._rounding(), *sensing._mixing())
                sensing.knowing(rounding=rounding, mixing=tuple(mixing))
            # A NaN or inf shows in the products, so one read on the host serves for all.
            if one_matrix and math.isnan(sensing.rounding):
                check_values(A)
            return sensing

    def attached(self, A: Tensor | Operator, layout: Layout, unit_columns: bool) -> "Sensing":
        """The same normalised A, with gradients to the caller's, through its column norms too."""
        if isinstance(A, Operator) and A.column_norms() is None:
            return self
        linear, scale = _normalise(A, layout, unit_columns, self.memory_limit)
        return replace(self, map=linear, scale=scale)

    @property
    def is_matrix(self) -> bool:
        """Whether A is dense."""
        return isinstance(self.map, MatrixMap)

    @property
    def supplies_inverse(self) -> bool:
        """Whether A is an operator that has a factorisation though its rows are not orthogonal."""
        known = None if self.is_matrix else self.resolvents
        return known is not None and known.spectrum.basis is not None

    @property
    def signals(self) -> int:
        """How many signals one sample holds."""
        return 1

    @property
    def own_entries(self) -> int:
        """The size of the matrix, or the tables, that each sample has to itself."""
        return 0 if self.shared else self.n * self.m

    @property
    def shared(self) -> bool:
        """Whether all samples have the same A."""
        return self.map.is_shared()

    @property
    def fits(self) -> bool:
        """Whether factoring all of A stays within the memory limit."""
        return factor_bytes(self.map) <= self.memory_limit

    def take(self, index: Tensor) -> "Sensing":
        """The matrices `index`, with what has been computed for them already."""
        if self.shared:
            return self
        names = [name for name in _PER_MATRIX if name in self.known]
        return self._part(index).knowing(**{k: _rows_of(self.known[k], index) for k in names})

    def _part(self, index: Tensor) -> "Sensing":
        linear, scale = self.map.take(index), self.scale[index]
        return Sensing(linear, scale, self.n, self.m, self.dtype, self.memory_limit)

    def knowing(self: _Self, **facts: Any) -> _Self:
        """Record quantities that were derived elsewhere, and return this A."""
        self.known.update(facts)
        return self

    def remembered(self, name: str, measure: Callable[[], Fact]) -> Fact:
        """A fact about A, which a layer that keeps its `Sensing` measures only once."""
        if name not in self.known:
            with reusable():
                self.known[name] = measure()
        fact: Fact = self.known[name]
        return fact

    def prepare_all(self, unit_columns: bool) -> None:
        """Derive now, for a whole stack of matrices, what each chunk would derive for its own."""
        if self.fits:
            _ = (self.resolvents, self.survey) if unit_columns else self.squared_norm

    @cached_property
    def dense(self) -> Dense | None:
        """A as a matrix; None for an operator that is neither small nor within the memory limit."""
        if isinstance(self.map, MatrixMap):
            return self.map
        if self.n * self.m > WORKSPACE and not self._fits_as_matrix:
            return None
        assert isinstance(self.map, OperatorMap)
        with reusable():
            return MatrixMap(form(self.map, self.n, self.m, self.dtype, self.scale.device))

    @property
    def _fits_as_matrix(self) -> bool:
        return matrix_bytes(self.n, self.m, self.dtype) <= self.memory_limit

    @property
    def formed(self) -> "Sensing":
        """The same A, as a matrix if that is what it takes to factor it."""
        if not isinstance(self.map, OperatorMap) or self.map.row_gain is not None:
            return self
        return self._formed

    @cached_property
    def _formed(self) -> "Sensing":
        assert isinstance(self.map, OperatorMap)
        if min(self.n, self.m) <= LARGEST_FORMED and self._fits_as_matrix:
            assert self.dense is not None
            return replace(self, map=self.dense)
        with reusable():
            operator = self.map.operator._fixed(self.dtype)
        return replace(self, map=self.map._replace(operator=operator))

    @property
    def squared_norm(self) -> Tensor:
        """‖A‖² of `map`, `(K, 1)`: exact for a matrix that fits, otherwise an upper bound."""
        return self.remembered("squared_norm", self._positive_squared_norm)

    def _positive_squared_norm(self) -> Tensor:
        tables = self.known.get("resolvents")
        value = self._squared_norm() if tables is None else tables.spectrum.eigenvalues.amax(-1)
        # Any step is safe for A = 0.
        return torch.where(value > 0, value, 1).reshape(-1, 1)

    def _squared_norm(self) -> Tensor:
        if isinstance(self.map, OperatorMap):
            return self.scale.new_full((), scaled_squared_norm(self.map, self.dtype))
        assert isinstance(self.map, MatrixMap)
        if self.fits:
            values: Tensor = linalg(torch.linalg.eigvalsh, gram(self.map.matrix))
            return values[..., -1]
        matrices = map(MatrixMap, self.map.matrix.reshape(-1, self.n, self.m))
        bounds = [lanczos_squared_norm(A, self.m, self.dtype, self.scale.device) for A in matrices]
        return self.scale.new_tensor(bounds)

    @property
    def resolvents(self) -> Resolvents | None:
        """A's factorisation and its tables; None if A has none, or it would pass the limit."""
        return self.remembered("resolvents", self._resolvents)

    def _resolvents(self) -> Resolvents | None:
        spectrum = self._spectrum()
        return None if spectrum is None else Resolvents.of(spectrum, self.n, self.m, GRID)

    def _spectrum(self) -> Spectrum | None:
        if isinstance(self.map, OperatorMap) and self.map.row_gain is None:
            return supplied_spectrum(self.map, self.dtype) if self._can_tabulate(self.n) else None
        return factorise(self.map, self.n) if self.fits else None

    def _can_tabulate(self, eigenvalues: int) -> bool:
        return _TABLES * GRID[2] * eigenvalues * self.scale.element_size() <= self.memory_limit

    @property
    def rounding(self) -> float:
        """The relative error of AᴴA, from how far it is from commuting with a factor."""
        return (
            self.remembered("rounding", lambda: float(self._rounding())) if len(self.scale) else 0
        )

    def _rounding(self) -> Tensor:
        A = self.map.take(torch.zeros(2, dtype=torch.long, device=self.scale.device))
        probe = hashed(self.m, self.dtype, self.scale.device)
        whole, part = A.adjoint(A.apply(torch.cat([probe, _FACTOR * probe])))
        return (norm(part - _FACTOR * whole) / norm(part))[0]

    @property
    def mixing(self) -> tuple[float, float, float]:
        """The survey's `coherence`, `mixes` and `interference` on the host, for a shared A."""
        return self.remembered("mixing", lambda: tuple(read(*self._mixing())))

    def _mixing(self) -> tuple[Tensor, Tensor, Tensor]:
        _, coherence, interference, mixes = self.survey
        return coherence[0, 0], mixes[0, 0].to(coherence.dtype), interference[0, 0]

    @property
    def sketch(self) -> Sketch:
        """What the builders in `_traced` found beyond the resolvents."""
        sketch: Sketch = self.known.get("sketch", Sketch())
        return sketch

    @property
    def survey(self) -> Survey:
        """What a few applications of A, with unit columns, say about it."""
        return self.remembered("survey", self._survey)

    def _survey(self) -> Survey:
        return survey(self.map, self.n, self.m, self.dtype, self.scale.device)
