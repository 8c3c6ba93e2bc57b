"""What the layers around one A share: they hold it, and remember how it was prepared."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa._base.checks import check_finite, refuse_complex
from torch_scsa._base.layout import Layout
from torch_scsa._base.tensors import is_traced
from torch_scsa._solve import find_method, solve_by_name
from torch_scsa.engine._input import Settings
from torch_scsa.engine._pair import check_sensing
from torch_scsa.engine._solution import Solution
from torch_scsa.linear._sensing import Sensing
from torch_scsa.methods.frame._frame import signal_shape
from torch_scsa.nn._configured import PER_CALL, Configured, keep
from torch_scsa.nn._kept import tensors_of
from torch_scsa.operators import Operator
from torch_scsa.operators._norms import probes


class _Prepared(dict[bool, tuple[tuple[Any, ...], list[Tensor], Sensing]]):
    """Prepared forms of A with what they were made from. A copy or a pickle starts empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Prepared, ()


def _fingerprint(A: Tensor | Operator, layout: Layout) -> list[Tensor]:
    """Values that change whenever A does. Version counters would miss writes through `.data`."""
    data = [tensor.detach() for tensor in tensors_of(A) if tensor.layout == torch.strided]
    if isinstance(A, Tensor):
        return data
    # A function may keep its data in a closure, where only a call finds them.
    with torch.no_grad():
        return [*data, A(probes((1, *A.in_shape), layout.dtype, layout.device))]


def input_shape(A: Tensor | Operator) -> tuple[int, ...]:
    """The shape of one x."""
    return tuple(A.shape[-1:]) if isinstance(A, Tensor) else A.in_shape


class Layer(Configured):
    """A module around one A."""

    A: Any

    def __init__(self, A: Any, method: str, settings: Settings) -> None:
        super().__init__()
        find_method(method, settings)
        settings.check()
        A = check_sensing(A)
        if isinstance(A, Tensor):
            check_finite(A)
        keep(self, "A", A)
        shape = input_shape(A) if isinstance(A, Tensor | Operator) else None
        self._hold(settings, shape)
        if shape is not None:
            refuse_complex(settings.nonneg, A.dtype or torch.float32)
            if self.transform is not None:
                signal_shape(shape, self.transform)
        self._method = method
        self._prepared = _Prepared()

    def _settings_for(self, call: dict[str, Any]) -> Settings:
        settings = super()._settings_for(call)
        # Only the message passing of "auto" has a use for the noise level once λ is fixed.
        only_lam = self._method != "auto" or settings.transform is not None
        told = call.get("noise_std") is not None and call.get("lam") is None
        if only_lam and told and settings.lam is not None:
            raise ValueError(
                "noise_std would have no effect, since this layer has a fixed lam; pass lam, or "
                "build the layer without one"
            )
        return settings

    def _solve(self, b: Any, call: dict[str, Any]) -> Solution:
        return solve_by_name(self._method, self.A, b, self._settings_for(call), self._prepare)

    def _prepare(
        self, A: Tensor | Operator, layout: Layout, unit_columns: bool, memory_limit: int
    ) -> Sensing:
        # The key holds the operator itself: the `id` of one that is gone may come back.
        owner = None if isinstance(A, Tensor) else self.A
        key, values = (owner, layout.dtype, layout.device, memory_limit), _fingerprint(A, layout)
        known = self._prepared.get(unit_columns)
        if known is not None and known[0] == key and _same(known[1], values):
            return known[2]
        sensing = Sensing.prepare(A, layout, unit_columns, memory_limit)
        if not sensing.shared and self._method != "lp":
            sensing.prepare_all(unit_columns)
        self._prepared[unit_columns] = key, [value.clone() for value in values], sensing
        return sensing

    def extra_repr(self) -> str:
        shape = [f"A={tuple(self.A.shape)}"] if isinstance(self.A, Tensor) else []
        values = ((name, getattr(self, name)) for name in PER_CALL)
        numbers = [f"{name}={value:g}" for name, value in values if isinstance(value, float)]
        flags = [f"{name}=True" for name in ("nonneg", "joint") if getattr(self, name)]
        return ", ".join([*shape, *numbers, *flags])


def _same(first: list[Tensor], second: list[Tensor]) -> bool:
    return len(first) == len(second) and all(
        (a.dtype, a.device) == (b.dtype, b.device) and _equal(a, b)
        for a, b in zip(first, second, strict=True)
    )


def _equal(a: Tensor, b: Tensor) -> bool:
    # NumPy compares several times faster, which shows in the solve of a single signal.
    if a.device.type == "cpu" and a.dtype in (torch.float32, torch.float64) and not is_traced():
        return np.array_equal(a.numpy(force=True), b.numpy(force=True))
    return torch.equal(a, b)
