"""What the layers around one A share: they hold it, and remember how it was prepared."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_scsa._base.checks import check_finite, check_setting, refuse_complex
from torch_scsa._base.layout import Layout
from torch_scsa._base.tensors import working_dtype
from torch_scsa._solve import find_method, solve_by_name
from torch_scsa.engine._input import Settings
from torch_scsa.engine._known import constraint_of, split_bounds
from torch_scsa.engine._pair import check_sensing
from torch_scsa.engine._solution import Solution
from torch_scsa.linear._sensing import Sensing
from torch_scsa.linear._transform import signal_shape
from torch_scsa.nn._configured import PER_CALL, Configured
from torch_scsa.nn._held import keep, shown
from torch_scsa.nn._kept import Kept, Source, parts_of, tensors_of
from torch_scsa.operators import Operator
from torch_scsa.operators._norms import probes

# The pickles of earlier releases hold a cache under these names.
_STORED_CACHES = ("_prepared", "_frame", "_frame_key")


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


def _check_constraint(settings: Settings, shape: tuple[int, ...], dtype: torch.dtype) -> None:
    """Refuse now what no x can meet. Values for each sample have to wait for their batch."""
    for name in ("bounds", "total"):
        refuse_complex(getattr(settings, name) is not None, dtype, name)
    total = check_setting(settings.total, "total")
    ends = [end for end in split_bounds(settings.bounds) if isinstance(end, Tensor)]
    if all(end.ndim <= len(shape) and end.is_cpu for end in ends) and not torch.is_tensor(total):
        real = working_dtype(dtype.to_real())
        layout = Layout((1,), shape, shape, real, real, torch.device("cpu"))
        constraint_of(settings.bounds, total, settings.nonneg, layout, waits=True)


class Layer(Configured):
    """A module around one A."""

    A: Any
    # By whether the columns have unit norm: `"fit"` needs both forms to estimate the noise. The
    # dict is replaced and never changed, since the replicas of `nn.DataParallel` share it.
    _kept: dict[bool, Kept | None]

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
            signal = shape if self.transform is None else signal_shape(shape, self.transform)
            _check_constraint(settings, signal, A.dtype or torch.float32)
        self._method = method
        self._kept = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {name: value for name, value in state.items() if name not in _STORED_CACHES}
        super().__setstate__({**state, "_kept": {}})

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
        # A physics is wrapped anew in each call, so the parts are those of what the layer holds.
        parts = [] if isinstance(A, Tensor) else parts_of(self.A)
        source = Source((layout.dtype, layout.device, memory_limit), parts, _fingerprint(A, layout))
        kept = self._kept.get(unit_columns)
        if kept is not None and kept.fits(source) and kept.is_equal(source):
            return kept.sensing
        sensing = Sensing.prepare(A, layout, unit_columns, memory_limit)
        if not sensing.shared and self._method != "lp":
            sensing.prepare_all(unit_columns)
        self._kept = {**self._kept, unit_columns: Kept(sensing, source)}
        return sensing

    def extra_repr(self) -> str:
        shape = [f"A={tuple(self.A.shape)}"] if isinstance(self.A, Tensor) else []
        values = ((name, getattr(self, name)) for name in PER_CALL)
        numbers = [shown(name, value) for name, value in values if isinstance(value, float)]
        flags = [f"{name}=True" for name in ("nonneg", "joint") if getattr(self, name)]
        # Those that are modules have lines of their own.
        known = ((name, getattr(self, name)) for name in self._requested)
        rest = [shown(name, v) for name, v in known if not isinstance(v, nn.Module | None)]
        return ", ".join([*shape, *numbers, *flags, *rest])
