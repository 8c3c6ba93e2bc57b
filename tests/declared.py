"""Which of torch's ops have a kernel for a backend, by the declarations that torch ships."""

import functools
from pathlib import Path

import torchgen
import yaml

_DECLARATIONS = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"


@functools.cache
def _entries():
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    entries = yaml.load(_DECLARATIONS.read_text("utf-8"), loader)
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def _keys(entry):
    keys = {key.strip() for group in entry.get("dispatch", ()) for key in group.split(",")}
    if "structured_delegate" in entry:
        keys |= _keys(_entries()[entry["structured_delegate"]])
    if "ufunc_inner_loop" in entry:
        keys |= {"CPU", "CUDA"}
    return keys


def has_kernel(name, backend):
    """Whether the op called `name`, such as `"add.Tensor"`, runs on `"CUDA"` or `"MPS"`."""
    keys = _keys(_entries()[name])
    if "CPU" in keys:
        return backend in keys or any(key.startswith("Composite") for key in keys)
    # An op that is written once for all backends may only allocate, and call its `out` form.
    base, _, overload = name.partition(".")
    out = _entries().get(f"{base}.{overload}_out" if overload else f"{base}.out")
    return out is None or has_kernel(out["func"].partition("(")[0], backend)
