"""Settings that contain tensors, as modules, so that those move, save and train with a layer."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torch_scsa import losses
from torch_scsa._base.asserted import in_range
from torch_scsa._base.layout import Layout
from torch_scsa.engine._known import split_bounds
from torch_scsa.operators._base import ComplexSafeModule
from torch_scsa.operators._support import store


def keep(layer: nn.Module, name: str, value: Any) -> None:
    """Make `value` an attribute, which moves and saves with the layer if it is a tensor."""
    if not isinstance(value, Tensor):
        setattr(layer, name, value)
    elif value.requires_grad and not isinstance(value, nn.Parameter):
        # Whoever trains this tensor will update it in place, and a copy would go stale.
        layer.register_buffer(name, value)
    else:
        store(layer, name, value)


def shown(name: str, value: Any) -> str:
    """A setting for a `repr`: a number, the shape of a tensor, or a loss without its address."""
    if isinstance(value, Tensor):
        return f"{name}={tuple(value.shape)}"
    if repr(value) == object.__repr__(value):
        return f"{name}={type(value).__name__}"
    return f"{name}={value:g}" if isinstance(value, float) else f"{name}={value!r}"


class Held(ComplexSafeModule):
    """The named parts of a setting."""

    def __init__(self, **parts: Any) -> None:
        super().__init__()
        self._names = tuple(parts)
        for name, part in parts.items():
            keep(self, name, part)

    def current(self) -> Any:
        """The setting as `solve` takes it, from the parts as they are now."""
        raise NotImplementedError

    def extra_repr(self) -> str:
        return ", ".join(shown(name, getattr(self, name)) for name in self._names)


class Bounds(Held):
    """A layer's `bounds`, which unpack as the pair `low`, `high`."""

    def current(self) -> tuple[Any, Any]:
        return self.low, self.high

    def __len__(self) -> int:
        return 2

    def __getitem__(self, index: int) -> Any:
        return self.current()[index]


# The public constructors read their tensors on the host, which a call must not. These do not, and
# have the same names for the sake of error messages.
@dataclass(frozen=True, eq=False)
class Poisson(losses.Poisson):
    def __post_init__(self) -> None:
        pass


@dataclass(frozen=True, eq=False)
class Clipped(losses.Clipped):
    def __post_init__(self) -> None:
        pass


class _HeldLoss(Held, losses.Loss):
    """Still a `Loss`, so that a layer's own can be passed on to `solve`."""

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        value: Tensor = self.current().value(z, b)
        return value

    def _for(self, b: Tensor, layout: Layout) -> losses.Loss:
        loss: losses.Loss = self.current()._for(b, layout)
        return loss


class HeldPoisson(_HeldLoss):
    """A layer's `Poisson`, with its `link` and `background`."""

    link: Any
    needs = Poisson.needs

    def current(self) -> Poisson:
        return Poisson(self.link, in_range(self.background, "background"))


class HeldClipped(_HeldLoss):
    """A layer's `Clipped`, with its `low` and `high`."""

    has_scale = True
    needs = Clipped.needs

    def current(self) -> Clipped:
        return Clipped(self.low, self.high)


_HOLDERS: dict[type, type[Held]] = {losses.Poisson: HeldPoisson, losses.Clipped: HeldClipped}


def held(name: str, value: Any) -> Any:
    """The setting `name` in the form that a layer keeps. A tensor or a module needs no other."""
    if value is None or isinstance(value, Tensor | nn.Module):
        return value
    if name == "bounds":
        low, high = split_bounds(value)
        return Bounds(low=low, high=high)
    if type(value) in _HOLDERS and any(isinstance(v, Tensor) for v in vars(value).values()):
        return _HOLDERS[type(value)](**vars(value))
    return value
