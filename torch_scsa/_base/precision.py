"""Products in true float32, whatever torch has been allowed to round them to.

TF32 keeps 10 bits of each factor, so a residual below 1e-3 of b is rounding and no iteration
settles. torch's switches for it belong to the process, not to a thread. The first thread to enter
`exact_products` turns them off, and the last one to leave puts them back.

Since torch 2.9 they are a tree of keys. Reading a key does not tell whether its value is its own or
its parent's, and cuDNN's keys start with a value that cannot be written back. So parents are turned
off first, and a key is written only if it still rounds: that value must be its own.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch

_HAS_KEYS = hasattr(torch._C, "_get_fp32_precision_getter")
_ROUNDED = ("tf32", "bf16")


class _Switch(NamedTuple):
    """A key, or one of torch's older settings with the `keys` that setting it writes."""

    get: Callable[[], Any]
    set: Callable[[Any], None]
    exact: Any
    keys: tuple["_Switch", ...] = ()

    def read(self) -> Any:
        """None for an older setting that disagrees with its keys, which torch refuses to read."""
        try:
            return self.get()
        except RuntimeError:
            return None

    def rounds(self) -> bool:
        if self.exact == "ieee":
            return _HAS_KEYS and self.get() in _ROUNDED
        if _HAS_KEYS and not all(key.rounds() for key in self.keys):
            return False
        return self.read() not in (self.exact, None)


def _key(backend: str, op: str) -> _Switch:
    names = ("_get_fp32_precision_getter", "_set_fp32_precision_setter")
    get, put = (partial(getattr(torch._C, name, lambda *_: None), backend, op) for name in names)
    return _Switch(get, put, "ieee")


_CUDA, _CUBLAS = _key("cuda", "all"), _key("cuda", "matmul")
_PARENTS = (_key("generic", "all"), _key("mkldnn", "all"), _CUDA)
_MATMUL_KEYS = (_CUBLAS, _key("mkldnn", "matmul"))
_CUDNN_KEYS = (_key("cuda", "conv"), _key("cuda", "rnn"))
_level, _set_level = torch._C._get_float32_matmul_precision, torch._C._set_float32_matmul_precision
# The older settings come before their keys, so that they stay readable.
_GENERAL = (
    _Switch(_level, _set_level, "highest", _MATMUL_KEYS),
    _Switch(lambda: _level() == "high", torch._C._set_cublas_allow_tf32, False, (_CUBLAS,)),
    *_MATMUL_KEYS,
    _key("mkldnn", "conv"),
)
_CUDNN = (
    _Switch(torch._C._get_cudnn_allow_tf32, torch._C._set_cudnn_allow_tf32, False, _CUDNN_KEYS),
    *_CUDNN_KEYS,
)
# Every switch that rounds shows in one of these.
_SIGNS = (_GENERAL[2:], _CUDNN[1:]) if _HAS_KEYS else (_GENERAL[:1], _CUDNN[:1])

_lock = threading.RLock()
_holders = 0
_saved: list[tuple[_Switch, Any]] = []


def _uses_cuda() -> bool:
    """cuDNN is left alone otherwise: its older flag cannot be read while a parent overrides it."""
    return bool(torch.cuda.is_initialized())


def _any_rounds() -> bool:
    return any(map(_Switch.rounds, _SIGNS[0] + _SIGNS[1] if _uses_cuda() else _SIGNS[0]))


def _make_exact(switch: _Switch) -> None:
    _saved.append((switch, switch.get()))
    switch.set(switch.exact)


def _turn_off() -> None:
    cudnn, cublas = _CUDNN if _uses_cuda() else (), _CUBLAS.get()
    for switch in filter(_Switch.rounds, _PARENTS):
        _make_exact(switch)
    if _CUDA.get() == "none" and any(key.rounds() for key in cudnn[1:]):
        _make_exact(_CUDA)
    if _CUBLAS.get() != cublas:
        # It inherits, but the compiler would write back what it reads as the key's own.
        _saved.append((_CUBLAS, "none"))
    for switch in filter(_Switch.rounds, _GENERAL + cudnn):
        _make_exact(switch)


def _restore() -> None:
    while _saved:
        switch, value = _saved.pop()
        # Otherwise the caller has made a newer choice.
        if switch.read() == switch.exact:
            switch.set(value)


def _between_compilations() -> AbstractContextManager[Any]:
    """The compiler fails if the matmul setting changes under it, and writes back what it found."""
    compiler = sys.modules.get("torch._dynamo.convert_frame")
    return getattr(compiler, "compile_lock", nullcontext())


@contextmanager
def exact_products() -> Iterator[None]:
    """Turn TF32 and its like off, in every thread, for as long as any thread is in here."""
    global _holders
    with _lock:
        _holders += 1
        changes = _any_rounds()
    try:
        if changes:
            with _between_compilations(), _lock:
                _turn_off()
        yield
    finally:
        with _lock:
            _holders -= 1
            changes = not _holders and bool(_saved)
        if changes:
            with _between_compilations(), _lock:
                if not _holders:
                    _restore()
