"""Which of torch's ops have a kernel for a backend, and which are deterministic on CUDA."""

import functools
import re
from pathlib import Path

import torchgen
import yaml

_DECLARATIONS = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
# What the docstring of `torch.use_deterministic_algorithms` lists as raising, from torch 2.6 on.
# It also lists `cumsum`, but that has had a deterministic kernel since 2.6. `bincount` with
# weights and `scatter_reduce` for products are left to `adds_in_any_order`.
RAISES_IF_DETERMINISTIC = re.compile(
    r"(nan)?median\.dim|kthvalue|put_?$|histc|max_unpool|nll_loss2d|_ctc_loss_backward"
    r"|(reflection_pad|grid_sampler|_?upsample_(bi|tri|linear)|_?adaptive_|fractional_|\w+_pool3d)"
    r"\w*_backward"
)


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


def adds_in_any_order(op, args, kwargs):
    """Whether CUDA makes this call with atomic sums of floats, unless told to be deterministic."""
    names = (argument.name for argument in op._schema.arguments)
    given = dict(zip(names, args, strict=False)) | kwargs
    if op.__name__.startswith("bincount"):
        return given.get("weights") is not None
    adds = op.__name__.startswith(("scatter_add", "index_add"))
    if not (adds or given.get("reduce") in ("sum", "mean", "prod", "add", "multiply")):
        return False
    # One term for each row cannot meet another.
    terms = given["index"].shape[given["dim"] if op.__name__.startswith("scatter") else 0]
    return terms > 1 and (args[0].is_floating_point() or args[0].is_complex())


def has_kernel(name, backend):
    """Whether the op called `name`, such as `"add.Tensor"`, runs on `"CUDA"` or `"MPS"`."""
    keys = _keys(_entries()[name])
    if "CPU" in keys:
        return backend in keys or any(key.startswith("Composite") for key in keys)
    # An op that is written once for all backends may only allocate, and call its `out` form.
    base, _, overload = name.partition(".")
    out = _entries().get(f"{base}.{overload}_out" if overload else f"{base}.out")
    return out is None or has_kernel(out["func"].partition("(")[0], backend)
