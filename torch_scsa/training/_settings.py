"""The free-form parts of a config, as people type them."""

import inspect
import re
from typing import Any

from torch_scsa._checkpoint import LAYERS
from torch_scsa._named_losses import build_loss, describe_loss
from torch_scsa.engine._options import Options
from torch_scsa.losses import Loss

_LAYERS = {name.lower(): layer for name, layer in LAYERS.items()}
# The arguments that are annotated `Any` and take numbers.
_NUMERIC = (
    *("noise_std", "lam", "sigma_min", "weights", "x0", "row_weights", "groups"),
    *("bounds", "total", "low", "high", "background"),
)


def layer_name(name: str) -> str:
    """The layer's own spelling of a name in any case."""
    return str(_LAYERS[name.lower()].__name__) if name.lower() in _LAYERS else name


def _number(value: Any, key: str, whole: bool) -> Any:
    if isinstance(value, list):
        return [_number(item, key, whole) for item in value]
    if isinstance(value, str):
        try:
            # YAML takes inf for a word.
            value = float(value)
        except ValueError:
            raise ValueError(f"{key} is {value!r}; write a number, such as 0.05") from None
    return int(value) if whole and isinstance(value, float) and value.is_integer() else value


def _loss(value: Any, key: str) -> dict[str, Any]:
    """The full description of a loss, which is the same however the loss was spelled."""
    if not isinstance(value, Loss):
        value = build_loss(typed(build_loss, value, key) if isinstance(value, dict) else value)
    if (description := describe_loss(value)) is None:
        raise ValueError(
            f"{key} is a {type(value).__name__}, whose code no checkpoint can hold; leave it out, "
            "and pass it in each call, from a subclass whose forward(b, **given) returns "
            "self.layer(b, loss=yours, **given)"
        )
    return description


def typed(function: Any, given: dict[str, Any], owner: str) -> dict[str, Any]:
    """`given`, with each number in the type that `function` takes: inf is a float, 1e4 a count."""
    parameters, found = inspect.signature(function).parameters, {}
    for before, (name, value) in zip([None, *given], given.items(), strict=False):
        if before is not None and value is None and re.fullmatch(r"[\d.e-]+", str(name)):
            # Between braces, YAML ends the value at a decimal comma.
            raise ValueError(f"{owner}.{before} has a comma; write a number, such as 0.05")
        kinds = str(parameters[name].annotation) if name in parameters else ""
        real, whole = "float" in kinds or name in _NUMERIC, bool(re.search(r"\bint\b", kinds))
        if name == "options" and isinstance(value, dict):
            value = typed(Options, value, f"{owner}.options")
        elif name == "loss" and name in parameters and value is not None:
            value = _loss(value, f"{owner}.loss")
        elif (real or whole) and not re.search(r"\bstr\b|Literal", kinds):
            value = _number(value, f"{owner}.{name}", whole and not real)
        found[name] = value
    return found


def typed_settings(layer: str, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of a layer. An unknown one is left for `build_layer` to refuse."""
    known = _LAYERS.get(layer.lower())
    return settings if known is None else typed(known, settings, "settings")
