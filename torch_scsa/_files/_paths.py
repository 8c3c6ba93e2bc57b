"""Paths as users type them, and files that are either whole or absent."""

import io
import os
import re
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO


def local_path(path: str | os.PathLike[str]) -> Path:
    """`path` with `~` expanded. A URL is refused, where `Path` would make a folder of it."""
    text = os.fspath(path).removeprefix("file://")
    if re.match(r"[A-Za-z][\w+:.-]+://", text):
        raise ValueError(f"{text} is a URL; give a path on a local or mounted disk")
    return Path(os.path.expanduser(text))


def check_new(path: Path, remedy: str) -> None:
    """Refuse a path that is taken."""
    if os.path.lexists(path):
        raise FileExistsError(f"{path} exists; {remedy}")


def _name_once(partial: Path, path: Path) -> bool:
    """Give the file the name `path`, unless that is taken."""
    try:
        # Unlike a rename, a link cannot replace what another process has just written.
        os.link(partial, path)
    except OSError:
        # Some file systems have no links.
        if os.path.lexists(path):
            return False
        partial.replace(path)
    return True


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    """Errors such as a full disk do not say which file they concern."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(f"cannot write {path}: {error.strerror}") from error


class _Output(io.FileIO):
    """A file whose errors name `shown`, even while other files are being written."""

    def __init__(self, path: Path, mode: str, shown: Path) -> None:
        self._shown = shown
        with _writing(shown):
            super().__init__(path, mode)

    def write(self, data: Any, /) -> int:
        with _writing(self._shown):
            return super().write(data)


def _inherit(partial: Path, old: os.stat_result) -> None:
    """Give a file the owner, group and permissions of the one it replaces, as far as allowed."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):
                os.chown(partial, owner, group)
    # Some file systems have no permissions.
    with suppress(OSError):
        partial.chmod(stat.S_IMODE(old.st_mode))


@contextmanager
def atomic_write(path: Path, replace: bool = True) -> Iterator[BinaryIO]:
    """A file that appears at `path`, or where that link leads, once all of it is on the disk."""
    with _writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        target, old = Path(os.path.realpath(path)) if replace else path, None
        with suppress(FileNotFoundError):
            old = path.stat() if replace else None
    if old and not stat.S_ISREG(old.st_mode):
        # A pipe or a device must stay what it is.
        with io.BufferedWriter(_Output(path, "w", path)) as file:
            yield file
        return
    tag = secrets.token_hex(4)
    partial = target.with_name(f"{target.name}.{tag}.partial")
    try:
        with io.BufferedWriter(_Output(partial, "x", path)) as file:
            if old:
                _inherit(partial, old)
            yield file
            with _writing(path):
                file.flush()
                os.fsync(file.fileno())
        with _writing(path):
            if replace:
                partial.replace(target)
            elif not _name_once(partial, path):
                other = partial.replace(path.with_name(f"{path.stem}.{tag}{path.suffix}"))
                raise FileExistsError(f"{path} appeared during this run; its result is in {other}")
    finally:
        with suppress(OSError):
            partial.unlink()
