"""The checkpoint format, and reading it without Lightning.

A checkpoint is Lightning's dictionary with one more entry. In format 1 that entry is
`"torch_scsa": {"format": 1, "layer": name, "settings": {...}, "learn_A": bool}`, and the layer's
tensors are in `"state_dict"` under `"layer."`. A is among them, if the layer has one. A loss
is among the settings, as a description from `_named_losses.py`.

Format 2 is written only for a layer with an operator. The entry then also has `"A"` if that is one,
and `"transform"` if the settings have one, each as a description from `operators/_described.py`.
An A that holds the user's code is `{"foreign": class name, "in_shape": ..., "out_shape": ...}`.
"""

import inspect
import os
import pickle
import zipfile
from contextlib import nullcontext
from typing import IO, Any, get_args

import torch
from torch import Tensor, nn

from torch_scsa._named_losses import build_loss
from torch_scsa.engine._options import Options
from torch_scsa.nn import SCSA, SCSAFIT, SCSAConvNet, SCSANet, SparseAutoencoder
from torch_scsa.operators import Operator, as_operator
from torch_scsa.operators._described import Description, describe, foreign_part, rebuild

KEY, FORMAT = "torch_scsa", 2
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


def build_layer(
    A: Tensor | Operator | None, layer: str, settings: dict[str, Any], learn_A: bool
) -> Any:
    """The layer that a recipe describes, untrained."""
    if layer not in LAYERS:
        raise ValueError(f"unknown layer {layer!r}; choose from {', '.join(LAYERS)}")
    check_keywords(LAYERS[layer], settings, layer)
    if layer == AUTOENCODER:
        return SparseAutoencoder(**settings).eval()
    if isinstance(options := settings.get("options"), dict):
        check_keywords(Options, options, "options")
        settings = {**settings, "options": Options(**options)}
    if settings.get("loss") is not None:
        settings = {**settings, "loss": build_loss(settings["loss"])}
    if learn_A and isinstance(A, Tensor):
        A = nn.Parameter(A.clone())
    return LAYERS[layer](A, **settings)


def _description(A: Operator) -> Description:
    if (part := foreign_part(A)) is None:
        return describe(A)
    return {"foreign": part, "in_shape": A.in_shape, "out_shape": A.out_shape}


def entry_for(A: Any, layer: str, settings: dict[str, Any], learn_A: bool) -> dict[str, Any]:
    """What a checkpoint holds under `KEY`, in the oldest format that can."""
    parts = {"A": A, "transform": settings.get("transform")}
    operators = {name: _description(v) for name, v in parts.items() if isinstance(v, Operator)}
    plain = {name: value for name, value in settings.items() if name not in operators}
    common = {"layer": layer, "settings": plain, "learn_A": learn_A}
    return {"format": FORMAT if operators else 1, **common, **operators}


def entry_of(checkpoint: Any, name: str = "the checkpoint") -> dict[str, Any]:
    """The entry under `KEY`, if it has a format that this version knows."""
    entry = checkpoint.get(KEY) if isinstance(checkpoint, dict) else None
    if not isinstance(entry, dict) or not isinstance(entry.get("format"), int):
        raise ValueError(f"{name} is not a torch-scsa checkpoint; give one that `fit` wrote")
    if entry["format"] > FORMAT:
        raise ValueError(
            f"{name} has format {entry['format']}, and this version of torch-scsa reads up to "
            f"format {FORMAT}; upgrade torch-scsa"
        )
    return entry


def _operator(stored: Description, given: Any) -> Operator:
    if "foreign" not in stored:
        return rebuild(stored)
    shapes = stored["in_shape"], stored["out_shape"]
    if given is None:
        raise ValueError(
            f"the checkpoint's A has a part, {stored['foreign']}, whose code no checkpoint can "
            "hold; build A again in Python, and pass it as load_checkpoint(path, A=A) or "
            "load_from_checkpoint(path, A=A)"
        )
    A = as_operator(given)
    if (A.in_shape, A.out_shape) != shapes:
        raise ValueError(
            f"A maps {A.in_shape} to {A.out_shape}, but the checkpoint's maps {shapes[0]} to "
            f"{shapes[1]}; pass the one that it was trained with"
        )
    return A


def recipe(checkpoint: Any, A: Any = None) -> dict[str, Any]:
    """The arguments of `build_layer`. `A` stands in for one that the checkpoint could not hold."""
    entry = entry_of(checkpoint)
    A = _operator(entry["A"], A) if "A" in entry else checkpoint["state_dict"].get("layer.A")
    frame = {"transform": rebuild(entry["transform"])} if "transform" in entry else {}
    settings = {**entry["settings"], **frame}
    return {"A": A, "layer": entry["layer"], "settings": settings, "learn_A": entry["learn_A"]}


def read_checkpoint(
    source: str | os.PathLike[str] | IO[bytes], weights_only: bool = True
) -> dict[str, Any]:
    """The checked contents of a checkpoint, on the CPU. An open file is left where it was."""
    with (
        open(source, "rb") if isinstance(source, str | os.PathLike) else nullcontext(source) as file
    ):
        path, start = getattr(file, "name", "the file"), file.tell()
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
        file.seek(start)
        try:
            checkpoint: dict[str, Any] = torch.load(file, "cpu", weights_only=weights_only)
        except (pickle.UnpicklingError, RuntimeError) as error:
            raise ValueError(
                f"{path} does not load with weights_only={weights_only}; give a checkpoint that "
                "`fit` wrote"
            ) from error
        file.seek(start)
    entry_of(checkpoint, path)
    return checkpoint


def _under(prefix: str, state: dict[str, Tensor]) -> dict[str, Tensor]:
    return {key.removeprefix(prefix): v for key, v in state.items() if key.startswith(prefix)}


def restore(layer: nn.Module, checkpoint: dict[str, Any], strict: bool = True) -> None:
    """Give the layer the checkpoint's tensors, in the precision that they were trained in."""
    state = _under("layer.", checkpoint["state_dict"])
    for name, part in layer.named_children():
        if isinstance(part, Operator):
            # An operator keeps its own parameters, which its parts or a closure may share.
            part.load_state_dict(_under(f"{name}.", state), strict)
            state.update(part.state_dict(prefix=f"{name}.", keep_vars=True))
    # Copying would round parameters that were trained in float64.
    layer.load_state_dict(state, strict, assign=True)


def load_checkpoint(path: str | os.PathLike[str], *, A: Any = None) -> AnyLayer | SparseAutoencoder:
    """Load the layer from a checkpoint of `torch-scsa fit`, on the CPU and with its A.

    The layer maps b `(..., n)` to x `(..., m)`. A `SCSAConvNet` has no A, and is called as
    `net(b, A)`. A `SparseAutoencoder` comes in `eval()` mode. Lightning is not needed.

    The file is read with `weights_only=True`, which is meant to run no code in it. Before torch
    2.10 a crafted file could get past that (CVE-2026-24747), so there open only files you trust.

    Args:
        path: The checkpoint.
        A: Only for an operator with code of your own, such as `FromFunction`, which no checkpoint
            holds: that operator, built again. It receives the stored parameters and buffers.

    Raises:
        ValueError: If the file is damaged, is of another kind, has a newer format, or needs `A`.

    Example:
        >>> path = "runs/scsanet/version_0/checkpoints/step_400.ckpt"
        >>> load_checkpoint(path)(torch.ones(5, 250)).shape  # doctest: +SKIP
        torch.Size([5, 500])
    """
    checkpoint = read_checkpoint(path)
    if A is not None and "foreign" not in checkpoint[KEY].get("A", ()):
        raise ValueError(f"{path} holds all that its layer needs; leave out A")
    layer: AnyLayer | SparseAutoencoder = build_layer(**recipe(checkpoint, A))
    restore(layer, checkpoint)
    return layer
