"""The files and flags of `torch-scsa solve`, as calls of `solve` on a part of b at a time."""

import math
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_scsa import operators
from torch_scsa._base.tensors import as_tensor, working_dtype
from torch_scsa._command._inputs import Inputs
from torch_scsa._files import Array, split_key
from torch_scsa._named_losses import build_loss
from torch_scsa._posterior import posterior
from torch_scsa._solve import solve
from torch_scsa.engine._options import Options
from torch_scsa.engine._solution import Solution
from torch_scsa.methods.posterior._result import Posterior

# The entries of b or x in one part: 16 MiB in float64.
_PART = 2**21
_AS_GIVEN = ("method", "tol", "max_iter", "fused", "nonneg", "joint")
_PER_SAMPLE = ("noise_std", "lam", "sigma_min", "total", "max_nonzeros", "max_residual")
# The axis of A that each of the other arrays runs along.
_PER_ENTRY = {
    "weights": -1,
    "x0": -1,
    "bounds": -1,
    "row_weights": -2,
    "clip": -2,
    "background": -2,
}
_PAIRS = ("bounds", "clip")
# The loss to which each of these flags belongs.
_OF_LOSS = {"clip": "clipped", "link": "poisson", "background": "poisson"}
_OF_POSTERIOR = ("noise_std", "nonneg", "groups", "joint", "row_weights", "loss")


def _values(flags: Namespace) -> dict[tuple[str, int], str]:
    """Each number or file of a setting, by its flag and its place in a pair."""
    given = {name: getattr(flags, name) for name in (*_PER_SAMPLE, *_PER_ENTRY)}
    return {
        (name, place): text
        for name, value in given.items()
        for place, text in enumerate(value if isinstance(value, list) else [value])
        if text is not None and not (name in _PAIRS and text.lower() == "none")
    }


def sources(flags: Namespace) -> list[str]:
    """All that may name a file to read."""
    return [text for text in (flags.A, flags.b, flags.groups, *_values(flags).values()) if text]


def _is_file(name: str, text: str) -> bool:
    """Whether a setting is given as a file, and not as a number."""
    try:
        float(text)
    except ValueError:
        if split_key(text)[0].exists():
            return True
        flag = f"--{name.replace('_', '-')} {text}"
        raise ValueError(f"{flag} is neither a number, such as 0.05, nor a file") from None
    return False


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(side for side in shape if side != 1)


def _whole(counts: Any, text: str) -> Any:
    if torch.as_tensor(counts).is_complex() or torch.as_tensor(counts % 1 != 0).any():
        raise ValueError(f"--max-nonzeros {text} must be a whole number, or a file of them")
    return counts.long() if isinstance(counts, Tensor) else int(counts)


def _check_loss(flags: Namespace) -> None:
    name = (flags.loss or "").lower()
    for flag, loss in _OF_LOSS.items():
        if getattr(flags, flag) is not None and name != loss:
            raise ValueError(f"--{flag} is for --loss {loss}; give that too, or leave it out")
    if name == "clipped" and flags.clip is None:
        raise ValueError("--loss clipped needs its levels; give --clip LOW HIGH")


def _device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"--device {name} cannot be used: {cause}") from None


def _transform(name: str | None, sides: list[int] | None, m: int) -> operators.Operator | None:
    if name is None:
        if sides:
            raise ValueError("--shape is for --transform; give both, or neither")
        return None
    shape = tuple(sides or [m])
    if math.prod(shape) != m:
        raise ValueError(f"--shape {shape} has {math.prod(shape)} entries, but A has {m} columns")
    if name.lower() == "localdct":
        return operators.LocalDCT(shape)
    return operators.DCT(shape) if name.lower() == "dct" else operators.Wavelet(shape, name)


class Job:
    """A, b and the settings, read and checked against each other."""

    def __init__(self, flags: Namespace) -> None:
        self._flags, self._device = flags, _device(flags.device)
        _check_loss(flags)
        files = [text for (name, _), text in _values(flags).items() if _is_file(name, text)]
        self.inputs = Inputs(flags, files + [flags.groups] * (flags.groups is not None))
        self.matrix, self.b = self.inputs.matrix, self.inputs.b
        A = self.matrix.values
        self.n, self.m = A.shape[-2:]
        self.batch: tuple[int, ...] = self.b.rows.shape[:-1]
        if A.shape[:-2] not in ((), self.batch):
            raise ValueError(
                f"{flags.A} has shape {A.shape}; give one matrix, or one for each sample, "
                f"{(*self.batch, self.n, self.m)}"
            )
        dense = isinstance(A, np.ndarray)
        self.A: Any = as_tensor(A, "A") if dense else operators.as_operator(A)
        dtypes = (as_tensor(np.empty(0, v.dtype), "the file").dtype for v in (A, self.b.rows))
        self.dtype = working_dtype(*dtypes)
        self.A = self.A.to(self._device)
        self.missing = 0
        # The settings that have a row for each sample.
        self._sliced: set[tuple[str, int]] = set()
        constants = {field.name: getattr(flags, field.name) for field in fields(Options)}
        self._settings = {
            "options": Options(**{name: v for name, v in constants.items() if v is not None}),
            "transform": _transform(flags.transform, flags.shape, self.m),
            **{name: getattr(flags, name) for name in _AS_GIVEN},
        }
        if flags.groups is not None:
            self._settings["groups"] = self._groups(flags.groups)
        self._arrays = {key: self._setting(key, text) for key, text in _values(flags).items()}

    def _groups(self, source: str) -> Tensor:
        labels = self.inputs.array(source, lambda shape: math.prod(shape) == self.m).ravel()
        if len(labels) != self.m or np.iscomplexobj(labels) or np.any(labels % 1 != 0):
            raise ValueError(f"--groups {source} must hold {self.m} whole numbers, one per column")
        return torch.tensor(labels.astype(np.int64), device=self._device)

    def _setting(self, key: tuple[str, int], text: str) -> float | Array:
        """A number, or the file's values: shared, or with a row for each sample."""
        name = key[0]
        flag = f"--{name.replace('_', '-')} {text}"
        if not _is_file(name, text):
            return float(text)
        entry = (self.matrix.values.shape[_PER_ENTRY[name]],) if name in _PER_ENTRY else ()
        shapes = [(), entry, self.batch + entry]
        if name == "weights" and "groups" in self._settings:
            shapes.append((len(self._settings["groups"].unique()),))
        turn = -1 if self.b.as_columns else 1
        allowed = [_squeezed(shape) for shape in shapes]
        values = self.inputs.array(text, lambda shape: _squeezed(shape[::turn]) in allowed)
        values = values.T if self.b.as_columns else values
        if name == "weights" and "groups" in self._settings and values.squeeze().ndim == 1:
            # There may be one for each group, which `solve` checks.
            return values.ravel()
        for shape in shapes:
            if values.squeeze().shape == _squeezed(shape):
                if shape == self.batch + entry:
                    self._sliced.add(key)
                return values.reshape(shape)
        each = f"{entry[0]} values, or as many for each sample" if entry else "a value per sample"
        raise ValueError(f"{flag} holds {values.size} values; give {each}, laid out as b is")

    def parts(self) -> Iterator[slice]:
        """Ranges of b's first axis that fit in memory."""
        count = self.batch[0]
        size = _PART // (max(self.n, self.m) * math.prod(self.batch[1:]))
        if isinstance(self.A, Tensor):
            # Each part factors A again, which costs little beside solving this many samples.
            size = max(size, 2 * min(self.n, self.m) // math.prod(self.batch[1:]))
        size = count if self._flags.joint and len(self.batch) == 1 else max(size, 1)
        return (slice(start, min(start + size, count)) for start in range(0, count, size))

    def _tensor(self, values: Array) -> Tensor:
        return as_tensor(values, "the file").to(self._device)

    def _given(self, rows: slice) -> dict[str, Any]:
        """The settings that may hold arrays, for these samples."""
        flags = self._flags
        given: dict[str, Any] = {name: [None, None] for name in _PAIRS if getattr(flags, name)}
        for (name, place), value in self._arrays.items():
            part: Any = value
            if not isinstance(value, float):
                part = self._tensor(value[rows] if (name, place) in self._sliced else value)
                if (W := self._settings["transform"]) and name in ("x0", "bounds") and part.ndim:
                    part = part.unflatten(-1, W.out_shape)
            if name == "max_nonzeros":
                part = _whole(part, flags.max_nonzeros)
            if name in _PAIRS:
                given[name][place] = part
            else:
                given[name] = part
        if flags.loss is not None:
            own = dict(zip(("low", "high"), given.pop("clip", ()), strict=False))
            own.update(link=flags.link, background=given.pop("background", None))
            own = {name: value for name, value in own.items() if value is not None}
            given["loss"] = build_loss({"name": flags.loss, **own})
        return given

    def _problem(self, rows: slice) -> tuple[Any, Tensor, dict[str, Any], int]:
        """A, b and the settings for one of `parts`, and how many measurements it lacks."""
        b = self._tensor(self.b.rows[rows])
        b = b.to(self.dtype if b.is_complex() else self.dtype.to_real())
        given = self._given(rows)
        missing = b.isnan() & self._flags.nan_is_missing
        if self.b.empty is not None:
            missing |= self._tensor(self.b.empty[rows])
        if missing.any():
            given["row_weights"] = (~missing).to(b.real.dtype) * given.get("row_weights", 1)
        A = self.A[rows] if self.matrix.values.ndim > 2 else self.A
        return A, b, self._settings | given, int(missing.sum())

    def posterior(self, rows: slice) -> Posterior:
        """The posterior for one of `parts`."""
        A, b, settings, _ = self._problem(rows)
        known = {name: settings[name] for name in _OF_POSTERIOR if name in settings}
        if self._flags.draws is not None:
            known["draws"] = self._flags.draws
        return posterior(A, b, **known)

    def solve(self, rows: slice, progress: bool) -> Solution:
        """The solution for one of `parts`."""
        A, b, settings, missing = self._problem(rows)
        self.missing += missing
        try:
            with torch.no_grad():
                return solve(A, b, progress=progress, **settings)
        except ValueError as error:
            if "row_weights" in str(error) and self._flags.row_weights is None:
                raise ValueError(f"{self._flags.b} has missing measurements, but {error}") from None
            raise
