"""`test` and `predict` run the checkpoint's layer. This catches a request for another."""

import sys
from pathlib import Path
from typing import Any

import yaml
from lightning.pytorch.utilities import rank_zero_only

from torch_scsa.training._recovery import _read_A
from torch_scsa.training._sameness import is_same, plain
from torch_scsa.training._settings import layer_name, typed_settings


def _started_from(checkpoint: Path) -> Any:
    """`model.A` in the config that the checkpoint's run saved, if that is still there."""
    try:
        return yaml.safe_load((checkpoint.parent.parent / "config.yaml").read_bytes())["model"]["A"]
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        return None


def _has_other_A(A: Any, saved: dict[str, Any], checkpoint: Path) -> bool:
    if A is None or saved["A"] is None:
        return A is not None
    if saved["learn_A"] and plain(A) == _started_from(checkpoint):
        return False
    matrix = _read_A(A, saved["layer"], saved["learn_A"])
    return not is_same(saved["A"], matrix)


def check_model(model: Any, saved: dict[str, Any], checkpoint: Path, arguments: list[str]) -> None:
    """Refuse a `--model.…` that the checkpoint contradicts, and mention a config's other A.

    A config is not refused: it also serves the runs in which `fit` was given other values.
    """
    flags = [text.partition("=")[0].split(".") for text in arguments if text.startswith("--model.")]
    named = {flag[1] for flag in flags}
    settings = typed_settings(saved["layer"], model.settings or {})
    keys = [key for flag in flags if flag[1] == "settings" for key in flag[2:3] or settings]
    differs = {
        "A": "A" in named and _has_other_A(model.A, saved, checkpoint),
        "layer": "layer" in named and layer_name(model.layer) != saved["layer"],
        **{
            f"settings.{key}": plain(settings.get(key)) != plain(saved["settings"].get(key))
            for key in keys
        },
    }
    if name := next((name for name, other in differs.items() if other), None):
        raise ValueError(
            f"{checkpoint} was trained with another {name} than --model.{name} gives; leave that "
            "out, run fit with it, or pass --ckpt_path untrained"
        )
    try:
        other = "A" not in named and _has_other_A(model.A, saved, checkpoint)
    except (OSError, ValueError):
        # The checkpoint needs no other file.
        other = False
    if other:
        notice = f"Using the A in {checkpoint}, which is not the config's model.A"
        rank_zero_only(print)(notice, file=sys.stderr)
