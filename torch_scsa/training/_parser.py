"""Configs as editors save them, and errors of one line."""

import codecs
import re
from pathlib import Path
from typing import Any, NoReturn

from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

from torch_scsa._command import fail

# What jsonargparse adds around the cause when a value may also be None.
_UNION_NOISE = re.compile(
    r"Does not validate against any of the Union.*?Errors:\s*-|- Expected a <class 'NoneType'>"
    r"|Given value type:.*",
    re.DOTALL,
)


def _decode(path: Path) -> str:
    data = path.read_bytes()
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        fail(f"line {line} of {path} is not UTF-8; save the file as UTF-8")


class Parser(LightningArgumentParser):
    """jsonargparse would decode by the locale, and print the whole usage before an error."""

    def parse_path(self, path: Any, *args: Any, **kwargs: Any) -> Namespace:
        if not (text := _decode(Path(path))).strip():
            fail(f"{path} is empty; start from one of the files in configs/")
        config: Namespace = self.parse_string(text, str(path), *args, **kwargs)
        return config

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:
            super().error(message, ex)
        fail(_UNION_NOISE.sub("", message).replace('in "<unicode string>",', "at"))
