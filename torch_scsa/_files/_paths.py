"""Paths as users type them, and files that are either whole or absent."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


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
def atomic_write(path: Path, replace: bool = True) -> Iterator[BinaryIO]:
    """A file that appears at `path` only once all of it is on the disk."""
    tag = secrets.token_hex(4)
    partial = path.with_name(f"{path.name}.{tag}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = partial.open("xb")
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror}") from error
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if replace:
            partial.replace(path)
        elif not _name_once(partial, path):
            other = partial.replace(path.with_name(f"{path.stem}.{tag}{path.suffix}"))
            raise FileExistsError(f"{path} appeared during this run; its result is in {other}")
    finally:
        partial.unlink(missing_ok=True)
