"""A layer's settings: held as attributes, replaced for one call, and refused where of no use."""

from typing import Any

from torch import Tensor

from torch_scsa._base.checks import check_flag, check_groups, check_setting
from torch_scsa._base.tensors import as_tensor
from torch_scsa.engine._input import Input, Settings, check_input
from torch_scsa.linear._transform import check_transform
from torch_scsa.nn._held import Held, held, keep
from torch_scsa.objective._loss import Loss
from torch_scsa.operators._base import ComplexSafeModule, Operator
from torch_scsa.operators._support import Shape, store

# The settings that may be tensors. They move and save with the layer, and a call may replace them.
PER_CALL = (
    "noise_std",
    "lam",
    "sigma_min",
    "weights",
    "x0",
    "row_weights",
    "max_nonzeros",
    "max_residual",
)
# A call may replace these too. They are attributes only of a layer that was built with them, since
# programs older than these settings may use the names for something else.
_ON_REQUEST = ("loss", "bounds", "total")
_FLAGS = ("nonneg", "joint")
_ATTRIBUTES: dict[str, Any] = {
    **dict.fromkeys((*PER_CALL, "groups", "transform")),
    **dict.fromkeys(_FLAGS, False),
}
_NAMES = Settings._fields


def is_set(value: Any) -> bool:
    """Whether a setting differs from its default."""
    return value is not None and value is not False


class Configured(ComplexSafeModule):
    """A module with some of `solve`'s settings."""

    _settings = Settings()
    _group_count = _largest_group = 0
    _extended = False
    _requested: tuple[str, ...] = ()

    def __init_subclass__(cls, **keywords: Any) -> None:
        # A user's subclass may have `weights` of its own. That of a parametrization has none.
        super().__init_subclass__(**keywords)
        cls._extended |= not cls.__module__.startswith(("torch_scsa.", "torch."))

    def _hold(self, settings: Settings, shape: Shape | None) -> None:
        """Check and keep the settings. `shape` is that of x, if it is known yet."""
        for name in PER_CALL:
            keep(self, name, check_setting(getattr(settings, name), name))
        for name in _FLAGS:
            setattr(self, name, check_flag(getattr(settings, name), name))
        if settings.groups is not None and shape is not None:
            check_groups(settings.groups, shape)
        self.groups = None if settings.groups is None else as_tensor(settings.groups, "groups")
        self.transform = None if settings.transform is None else check_transform(settings.transform)
        self._requested = tuple(n for n in _ON_REQUEST if getattr(settings, n) is not None)
        for name in self._requested:
            if hasattr(type(self), name):
                raise TypeError(
                    f"{type(self).__name__} has a {name} of its own, so it cannot keep that "
                    f"setting; rename yours, or pass {name}= in each call"
                )
            value = getattr(settings, name)
            keep(self, name, check_setting(value, name) if name == "total" else value)
        self._settings = settings._replace(**_ATTRIBUTES, loss=None, bounds=None, total=None)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "loss" and isinstance(value, Loss) and name not in self._requested:
            self._requested = (*self._requested, name)
        if name in self._requested:
            # torch would refuse a plain value in the place of a module or a tensor.
            value, tensors = held(name, value), (self._buffers, self._parameters)
            for table in (self._modules, *(() if isinstance(value, Tensor) else tensors)):
                table.pop(name, None)
        if name != "groups" or value is None or self._is_foreign(name, value):
            super().__setattr__(name, value)
            return
        # Numbering the groups reads their labels, which a call must not.
        labels = as_tensor(value, name)
        numbers, self._group_count = check_groups(labels, tuple(labels.shape))
        self._largest_group = int(numbers.bincount().max())
        vars(self).pop(name, None)
        store(self, name, numbers.reshape(labels.shape), persistent=False)

    def _is_foreign(self, name: str, value: Any) -> bool:
        """Whether a subclass has something else under a setting's name, as `nn.Conv2d` has."""
        if name == "transform":
            return self._extended and not isinstance(value, Operator)
        return self._extended and name == "groups" and isinstance(value, int)

    def _tight_frame(self) -> Any:
        """`transform`, if that is the setting."""
        return None if self._is_foreign("transform", self.transform) else self.transform

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack some. A default on the class would hide a buffer or a submodule.
        held = {*state["_modules"], *state["_buffers"], *state["_parameters"]}
        held.update(state["_modules"].get("parametrizations", ()))
        defaults = {name: value for name, value in _ATTRIBUTES.items() if name not in held}
        super().__setstate__({**defaults, **state})  # type: ignore[no-untyped-call]

    def _usable(self) -> tuple[str, tuple[str, ...]]:
        """What messages call this layer, and the settings that it can use."""
        return type(self).__name__, _NAMES

    def _settings_for(self, call: dict[str, Any]) -> Settings:
        """The layer's settings as they are now, where `call` does not replace them."""
        title, usable = self._usable()
        for name in call:
            if name not in PER_CALL + _ON_REQUEST:
                taken = ", ".join([option for option in PER_CALL + _ON_REQUEST if option in usable])
                raise TypeError(f"{name} cannot be given in a call of {title}, which takes {taken}")
        values: list[Any] = []
        for name, initial in zip(_NAMES, self._settings, strict=True):
            value = call.get(name)
            if value is None and (name not in _ON_REQUEST or name in self._requested):
                value = getattr(self, name, initial)
                unused = self._extended and name not in usable
                if unused or self._is_foreign(name, value):
                    value = initial
            if is_set(value) and name not in usable:
                raise ValueError(f"{title} cannot use {name}; it takes {', '.join(usable)}")
            values.append(value.current() if isinstance(value, Held) else value)
        return Settings(*values)

    def _checked(self, A: Any, b: Any, settings: Settings) -> Input:
        """The input of a call at a fixed depth, checked with no read on the host."""
        return check_input(A, b, settings, fixed_depth=True, group_count=self._group_count)
