"""The checkpoint format, and reading it without Lightning.

A checkpoint is Lightning's dictionary with one more entry. In format 1 that entry is
`"torch_scsa": {"format": 1, "layer": name, "settings": {...}, "learn_A": bool}`, and the layer's
tensors are in `"state_dict"` under `"layer."`. A is among them, if the layer has one.
"""

import inspect
import os
import pickle
import zipfile
from typing import Any, get_args

import torch
from torch import Tensor, nn

from torch_scsa.engine._options import Options
from torch_scsa.nn import SCSA, SCSAFIT, SCSAConvNet, SCSANet, SparseAutoencoder

KEY, FORMAT = "torch_scsa", 1
AnyLayer = SCSA | SCSAFIT | SCSANet | SCSAConvNet
AUTOENCODER = SparseAutoencoder.__name__
LAYERS: dict[str, Any] = {
    layer.__name__: layer for layer in (*get_args(AnyLayer), SparseAutoencoder)
}


class DamagedCheckpoint(ValueError):
    """The file is not whole, so an earlier checkpoint may take its place."""


def check_keywords(function: Any, given: dict[str, Any], owner: str) -> None:
    """Refuse a key that `function` does not take, and list those that it does."""
    known = [name for name in inspect.signature(function).parameters if name not in ("A", "dtype")]
    if unknown := [name for name in given if name not in known]:
        raise ValueError(f"{owner} has no setting {unknown[0]!r}; choose from {', '.join(known)}")


def build_layer(A: Tensor | None, layer: str, settings: dict[str, Any], learn_A: bool) -> Any:
    """The layer that a recipe describes, untrained."""
    if layer not in LAYERS:
        raise ValueError(f"unknown layer {layer!r}; choose from {', '.join(LAYERS)}")
    check_keywords(LAYERS[layer], settings, layer)
    if layer == AUTOENCODER:
        return SparseAutoencoder(**settings).eval()
    if isinstance(options := settings.get("options"), dict):
        check_keywords(Options, options, "options")
        settings = {**settings, "options": Options(**options)}
    return LAYERS[layer](nn.Parameter(A.clone()) if learn_A and A is not None else A, **settings)


def recipe(checkpoint: Any, name: str = "the checkpoint") -> dict[str, Any]:
    """The arguments of `build_layer`, from a checkpoint of a format that this version knows."""
    entry = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format"), int):
        raise ValueError(f"{name} is not a torch-scsa checkpoint; give one that `fit` wrote")
    if entry["format"] > FORMAT:
        raise ValueError(
            f"{name} has format {entry['format']}, and this version of torch-scsa reads up to "
            f"format {FORMAT}; upgrade torch-scsa"
        )
    A = checkpoint["state_dict"].get("layer.A")
    return {"A": A, **{key: entry[key] for key in ("layer", "settings", "learn_A")}}


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The checked contents of a checkpoint, on the CPU. No code in the file is run."""
    with open(path, "rb") as file:
        try:
            # torch.load does not compare the archive's checksums.
            with zipfile.ZipFile(file) as archive:
                whole = archive.testzip() is None
        except (zipfile.BadZipFile, EOFError, OSError):
            whole = False
        if not whole:
            raise DamagedCheckpoint(
                f"{path} is truncated, damaged or not a checkpoint; copy it again, or use an "
                "earlier one"
            )
        file.seek(0)
        try:
            checkpoint: dict[str, Any] = torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError) as error:
            raise ValueError(
                f"{path} does not load with weights_only=True; give a checkpoint that `fit` wrote"
            ) from error
    recipe(checkpoint, str(path))
    return checkpoint


def load_checkpoint(path: str | os.PathLike[str]) -> AnyLayer | SparseAutoencoder:
    """The trained layer in a checkpoint of `torch-scsa fit`, on the CPU and with its A.

    The layer maps b `(..., n)` to x `(..., m)`. A `SCSAConvNet` has no A, and is called as
    `net(b, A)`. A `SparseAutoencoder` comes in `eval()` mode. Lightning is not needed, and the file
    is read with `weights_only=True`.

    Raises:
        ValueError: If the file is damaged, is of another kind, or has a newer format.

    Example:
        >>> path = "runs/scsanet/version_0/checkpoints/step_400.ckpt"
        >>> load_checkpoint(path)(torch.ones(5, 250)).shape  # doctest: +SKIP
        torch.Size([5, 500])
    """
    checkpoint = read_checkpoint(path)
    layer: AnyLayer | SparseAutoencoder = build_layer(**recipe(checkpoint))
    state = checkpoint["state_dict"].items()
    own = {key.removeprefix("layer."): value for key, value in state if key.startswith("layer.")}
    # Copying would round parameters that were trained in float64.
    layer.load_state_dict(own, assign=True)
    return layer
