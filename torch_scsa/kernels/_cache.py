"""The kernels' machine code on disk.

Numba's own cache sees a change only in a kernel's own file, and raises if a file is damaged. Here
each file starts with a hash of its content and of all that it was compiled from. Any other file is
ignored, and replaced.
"""

import functools
import hashlib
import pickle
import sys
import time
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps

from torch_scsa.engine._fuse import announce
from torch_scsa.kernels import IMPORTED_AT

_PACKAGE = Path(__file__).parents[1]
_SEAL_BYTES = hashlib.sha256().digest_size


@functools.cache
def _sources() -> bytes | None:
    """A hash of the package and its compiler; None if the files may not be what was imported."""
    versions = numba.__version__, llvmlite.__version__, np.__version__
    digest = hashlib.sha256(repr(versions).encode())
    try:
        for path in sorted(_PACKAGE.rglob("*.py")):
            digest.update(path.read_bytes())
            # A time in the future is only another machine's clock.
            if IMPORTED_AT < path.stat().st_ctime <= time.time():
                return None
    except OSError:
        return None
    return digest.digest()


@functools.cache
def _warn_unsaved(cause: str) -> None:
    warnings.warn(
        f"the kernels of fused=True cannot be saved ({cause}), so each process compiles them; "
        "set NUMBA_CACHE_DIR to a folder that can be written to",
        RuntimeWarning,
        stacklevel=2,
    )


class DiskCache(NullCache):  # type: ignore[misc]
    """The cache of one function, in the folder that Numba would choose."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _locate(self, signature: Any, codegen: Any) -> tuple[Any, Path]:
        """Numba's serialiser and the file, or a `RuntimeError` if no folder can be written to."""
        serialiser, function = CompileResultCacheImpl(self._function), self._function
        kind = repr((signature, codegen.magic_tuple(), sys.version_info[:2]))
        module, number = function.__module__.rpartition(".")[2], hashlib.sha256(kind.encode())
        name = f"{module}.{function.__name__}-{number.hexdigest()[:16]}.nbc"
        return serialiser, Path(serialiser.locator.get_cache_path(), name)

    @staticmethod
    def _seal(sources: bytes, path: Path, content: bytes) -> bytes:
        return hashlib.sha256(sources + path.name.encode() + content).digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function, or None if it has to be compiled."""
        context.refresh()
        with suppress(OSError, RuntimeError):
            serialiser, path = self._locate(signature, context.codegen())
            stored, sources = path.read_bytes(), _sources()
            seal, content = stored[:_SEAL_BYTES], stored[_SEAL_BYTES:]
            if sources is not None and seal == self._seal(sources, path, content):
                return serialiser.rebuild(context, pickle.loads(content))
        announce("its Numba kernels, which can take half a minute; they are then kept on disk")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write the file whole or not at all."""
        if (sources := _sources()) is None:
            return
        try:
            serialiser, path = self._locate(signature, compiled.codegen)
            content = dumps(serialiser.reduce(compiled))
            partial = path.with_suffix(f".{uuid.uuid4().hex[:16]}")
            try:
                partial.write_bytes(self._seal(sources, path, content) + content)
                partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)
        except (OSError, RuntimeError) as error:
            _warn_unsaved(getattr(error, "strerror", None) or "there is no folder to write to")
