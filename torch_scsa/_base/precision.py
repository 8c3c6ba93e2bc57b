"""Products in true float32, whatever torch has been allowed to round them to.

TF32 keeps 10 bits of each factor, so a residual below 1e-3 of b is rounding and no iteration
settles. torch's switches for it belong to the process, not to a thread. The first thread to enter
`exact_products` turns them off, and the last one to leave puts them back.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch

_ROUNDED = ("tf32", "bf16")


@dataclass
class _Switch:
    """One of torch's older settings, and the `fp32_precision` keys that share its job.

    torch refuses to read the older one while they disagree, so both kinds are set together.
    """

    get: Callable[[], Any]
    set: Callable[[Any], None]
    exact: Any
    keys: tuple[tuple[str, str], ...]
    saved: tuple[Any, list[str]] | None = None

    def __post_init__(self) -> None:
        if not hasattr(torch._C, "_get_fp32_precision_getter"):
            self.keys = ()

    def _values(self) -> list[str]:
        return [torch._C._get_fp32_precision_getter(*key) for key in self.keys]

    def _make_keys_exact(self) -> None:
        for key in self.keys:
            torch._C._set_fp32_precision_setter(*key, "ieee")

    def rounds(self) -> bool:
        if not self.keys:
            return bool(self.get() != self.exact)
        return any(value in _ROUNDED for value in self._values())

    def _older(self) -> Any:
        try:
            return self.get()
        except RuntimeError:
            self._make_keys_exact()
        try:
            return self.get()
        except RuntimeError:
            # Only cuDNN's flag can still disagree, by being on.
            return True

    def turn_off(self) -> None:
        if self.rounds():
            values = self._values()
            self.saved = self._older(), values
            self.set(self.exact)
            self._make_keys_exact()

    def restore(self) -> None:
        saved, self.saved = self.saved, None
        # If it rounds again, the caller has made a newer choice.
        if saved is None or self.rounds():
            return
        self.set(saved[0])
        for key, value in zip(self.keys, saved[1], strict=True):
            # A value that the key can inherit is left to be inherited.
            inherited = torch._C._get_fp32_precision_getter(key[0], "all") == value
            torch._C._set_fp32_precision_setter(*key, "none" if inherited else value)


_MATMUL = _Switch(
    torch._C._get_float32_matmul_precision,
    torch._C._set_float32_matmul_precision,
    "highest",
    (("cuda", "matmul"), ("mkldnn", "matmul")),
)
_CONVOLUTION = _Switch(
    torch._C._get_cudnn_allow_tf32,
    torch._C._set_cudnn_allow_tf32,
    False,
    (("cuda", "conv"), ("cuda", "rnn"), ("mkldnn", "conv")),
)
_lock = threading.RLock()
_holders = 0


def _between_compilations(needed: bool) -> AbstractContextManager[Any]:
    """The compiler fails if the matmul setting changes under it, and writes back what it found."""
    compiler = sys.modules.get("torch._dynamo.convert_frame") if needed else None
    return getattr(compiler, "compile_lock", nullcontext())


@contextmanager
def exact_products() -> Iterator[None]:
    """Turn TF32 and its like off, in every thread, for as long as any thread is in here."""
    global _holders
    with _lock:
        _holders += 1
    try:
        with _between_compilations(_MATMUL.rounds()), _lock:
            _MATMUL.turn_off()
            _CONVOLUTION.turn_off()
        yield
    finally:
        with _lock:
            _holders -= 1
            changes = not _holders and _MATMUL.saved is not None
        with _between_compilations(changes), _lock:
            if not _holders:
                _MATMUL.restore()
                _CONVOLUTION.restore()
