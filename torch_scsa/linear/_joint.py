"""Several signals as one sample, whose A has theirs along its diagonal."""

from dataclasses import dataclass, replace
from functools import cached_property

from torch import Tensor

from torch_scsa.linear._maps import JointMap
from torch_scsa.linear._sensing import GRID, Sensing
from torch_scsa.linear._spectrum import Spectrum
from torch_scsa.linear._survey import Survey


def _side_by_side(values: Tensor, width: int, A: JointMap) -> Tensor:
    """`(K, width)` for each signal, or one row for all, as `(·, signals·width)`."""
    values = values.expand(A.signals if A.is_shared() else -1, width)
    return values.reshape(-1, A.signals * width)


def joint(single: Sensing, signals: int) -> "Joint":
    """Join each run of this many signals, which have one A or each their own."""
    linear, n, m = JointMap(single.map, signals), signals * single.n, signals * single.m
    scale = _side_by_side(single.scale, single.m, linear)
    return Joint(linear, scale, n, m, single.dtype, single.memory_limit, single)


@dataclass
class Joint(Sensing):
    """All that is derived for it follows from what is derived for the `single` signals."""

    map: JointMap
    single: Sensing

    @property
    def signals(self) -> int:
        return self.map.signals

    @property
    def is_matrix(self) -> bool:
        return self.single.is_matrix

    @property
    def fits(self) -> bool:
        return self.single.fits

    @property
    def own_entries(self) -> int:
        if self.shared:
            return 0
        return self.signals * max(self.single.own_entries, GRID[2] * self.single.n)

    def _on(self, single: Sensing) -> "Joint":
        return replace(self, map=JointMap(single.map, self.signals), single=single)

    def _part(self, index: Tensor) -> "Joint":
        part = self._on(self.single.take(self.map.members(index)))
        return replace(part, scale=self.scale[index])

    @cached_property
    def dense(self) -> JointMap | None:
        return None if self.single.dense is None else JointMap(self.single.dense, self.signals)

    @property
    def formed(self) -> Sensing:
        return self if (single := self.single.formed) is self.single else self._on(single)

    def _most(self, values: Tensor) -> Tensor:
        return _side_by_side(values, 1, self.map).amax(-1, keepdim=True)

    def _squared_norm(self) -> Tensor:
        return self._most(self.single.squared_norm)

    def _spectrum(self) -> Spectrum | None:
        if self.single.resolvents is None:
            return None
        basis, rows, values, multiplicity, _ = self.single.resolvents.spectrum
        if basis is None and self.shared and values.shape[-1] == 1:
            return Spectrum(None, self.map, values, multiplicity * self.signals)
        if basis is None:
            values = values * ~self.single.survey.void
        if not self._can_tabulate(self.signals * values.shape[-1]):
            return None
        return Spectrum(
            None if basis is None else JointMap(basis, self.signals),
            JointMap(rows, self.signals),
            _side_by_side(values, values.shape[-1], self.map),
        )

    def _survey(self) -> Survey:
        void, coherence, interference, mixes = self.single.survey
        void = _side_by_side(void, self.single.n, self.map)
        return Survey(void, self._most(coherence), self._most(interference), ~self._most(~mixes))
