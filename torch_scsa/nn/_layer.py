"""What all layers share: they hold A and the settings, and remember how A was prepared."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_scsa.operators import Operator
from torch_scsa.operators._base import ComplexSafeModule
from torch_scsa.operators._norms import probes
from torch_scsa.operators._support import store
from torch_scsa.solvers import find_method, solve_by_name
from torch_scsa.solvers.batch import Layout, check_finite, check_sensing, check_setting
from torch_scsa.solvers.driver import Settings, Solution
from torch_scsa.solvers.frames import check_transform, signal_shape
from torch_scsa.solvers.sensing import Sensing

# The settings that may be tensors, and so are attributes that move and save with the layer.
_TENSOR_SETTINGS = ("noise_std", "lam", "sigma_min", "weights", "x0")
_ATTRIBUTES = (*_TENSOR_SETTINGS, "transform")


class _Prepared(dict[bool, tuple[tuple[Any, ...], Tensor, Sensing]]):
    """Prepared forms of A with what they were made from. A copy or a pickle starts empty."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Prepared, ()


def _fingerprint(A: Tensor | Operator, layout: Layout) -> Tensor:
    """Values that change whenever A does. Version counters would miss writes through `.data`."""
    if isinstance(A, Tensor):
        return A.detach()
    with torch.no_grad():
        return A(probes((1, *A.in_shape), layout.dtype, layout.device))


def input_shape(A: Tensor | Operator) -> tuple[int, ...]:
    """The shape of one x."""
    return tuple(A.shape[-1:]) if isinstance(A, Tensor) else A.in_shape


def keep(layer: nn.Module, name: str, value: Any) -> None:
    """Make `value` an attribute, which moves and saves with the layer if it is a tensor."""
    if not isinstance(value, Tensor):
        setattr(layer, name, value)
    elif value.requires_grad and not isinstance(value, nn.Parameter):
        # Whoever trains this tensor will update it in place, and a copy would go stale.
        layer.register_buffer(name, value)
    else:
        store(layer, name, value)


class Layer(ComplexSafeModule):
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
        for name in _TENSOR_SETTINGS:
            keep(self, name, check_setting(getattr(settings, name), name))
        self.transform = None if settings.transform is None else check_transform(settings.transform)
        if self.transform is not None and isinstance(A, Tensor | Operator):
            signal_shape(input_shape(A), self.transform)
        self._method = method
        cleared: dict[str, Any] = dict.fromkeys(_ATTRIBUTES)
        self._settings = settings._replace(**cleared)
        self._prepared = _Prepared()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles have none. A default on the class would hide the submodule.
        default = {} if "transform" in state["_modules"] else {"transform": None}
        super().__setstate__({**default, **state})  # type: ignore[no-untyped-call]

    def _solve(self, b: Any) -> Solution:
        settings = self._settings._replace(**{n: getattr(self, n) for n in _ATTRIBUTES})
        return solve_by_name(self._method, self.A, b, settings, self._prepare)

    def _prepare(
        self, A: Tensor | Operator, layout: Layout, unit_columns: bool, memory_limit: int
    ) -> Sensing:
        owner = None if isinstance(A, Tensor) else id(self.A)
        key, values = (owner, layout.dtype, layout.device), _fingerprint(A, layout)
        known = self._prepared.get(unit_columns)
        if known is not None and known[0] == key and _same(known[1], values):
            return known[2]
        sensing = Sensing.prepare(A, layout, unit_columns, memory_limit)
        if not sensing.shared and self._method != "lp":
            sensing.prepare_all(unit_columns)
        self._prepared[unit_columns] = key, values.clone(), sensing
        return sensing

    def extra_repr(self) -> str:
        shape = [f"A={tuple(self.A.shape)}"] if isinstance(self.A, Tensor) else []
        values = ((name, getattr(self, name)) for name in _TENSOR_SETTINGS)
        numbers = [f"{name}={value:g}" for name, value in values if isinstance(value, float)]
        return ", ".join([*shape, *numbers])


def _same(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and torch.equal(first, second)
