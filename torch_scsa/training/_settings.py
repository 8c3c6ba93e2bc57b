"""The free-form parts of a config, as people type them."""

import inspect
import re
from typing import Any

from torch_scsa._checkpoint import LAYERS
from torch_scsa.engine._options import Options

_LAYERS = {name.lower(): layer for name, layer in LAYERS.items()}
# The arguments that are annotated `Any` and take numbers.
_NUMERIC = ("noise_std", "lam", "sigma_min", "weights", "x0", "row_weights", "groups")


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
        elif (real or whole) and not re.search(r"\bstr\b|Literal", kinds):
            value = _number(value, f"{owner}.{name}", whole and not real)
        found[name] = value
    return found


def typed_settings(layer: str, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings of a layer. An unknown one is left for `build_layer` to refuse."""
    known = _LAYERS.get(layer.lower())
    return settings if known is None else typed(known, settings, "settings")
