"""Built-in losses as plain data, for configs, checkpoints and flags.

A description is the name of the class, or `{"name": name, **arguments}`. Checkpoints hold them, so
no name here may change.
"""

from dataclasses import fields
from typing import Any

from torch_scsa.losses import Clipped, Logistic, Loss, Poisson, Robust

_KINDS: dict[str, Any] = {k.__name__.lower(): k for k in (Robust, Clipped, Poisson, Logistic)}


def describe_loss(loss: Loss) -> dict[str, Any] | None:
    """The description, which shares the loss's tensors; or None for a loss of the user's."""
    return {"name": type(loss).__name__, **vars(loss)} if type(loss) in _KINDS.values() else None


def build_loss(description: Any) -> Loss:
    """The loss of a description, whose name may be in any case."""
    arguments = dict(description) if isinstance(description, dict) else {"name": description}
    name = arguments.pop("name", None)
    if (kind := _KINDS.get(str(name).lower())) is None:
        choices = ", ".join(kind.__name__ for kind in _KINDS.values())
        raise ValueError(f"the loss has the name {name!r}; choose from {choices}")
    known = [field.name for field in fields(kind)]
    if unknown := [key for key in arguments if key not in known]:
        raise ValueError(
            f"{kind.__name__} has no setting {unknown[0]!r}; it takes {', '.join(known) or 'none'}"
        )
    loss: Loss = kind(**arguments)
    return loss
