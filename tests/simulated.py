"""A device that computes on the CPU, and refuses what a CUDA or an Apple GPU would.

That is double precision, and operands from two devices. It also lists the ops that it is
given. Registering a backend cannot be undone, so this runs in a process of its own.

    python -m tests.simulated [case ...]

This prints, as JSON, the ops that each of `device_cases` dispatches, the files whose forward passes
CUDA would sum in any order, and the errors.
"""

import json
import sys
import traceback
import warnings
from contextlib import nullcontext
from pathlib import Path

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from tests.declared import adds_in_any_order
from tests.device_cases import CASES, check
from torch_scsa._base import tensors
from torch_scsa._base.private import in_backward

aten = torch.ops.aten
CPU = torch.device("cpu")
NAME = "simulated"
# Indices may stay on the host.
INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)


class OnDevice(Tensor):
    @staticmethod
    def __new__(cls, values):
        with torch.inference_mode(values.is_inference()):
            self = Tensor._make_wrapper_subclass(
                cls,
                values.shape,
                values.stride(),
                values.storage_offset(),
                dtype=values.dtype,
                device=torch.device(NAME, 0),
            )
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.held = values
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return Kernels().__torch_dispatch__(function, types, args, kwargs)

    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return OnDevice(inner["held"])

    def tolist(self):
        return self.held.tolist()


def calling_file():
    """The innermost file of the library on the stack."""
    paths = (Path(frame.f_code.co_filename) for frame, _ in traceback.walk_stack(None))
    return next("/".join(path.parts[-2:]) for path in paths if "torch_scsa" in path.parts[-4:-1])


class Kernels(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ops, self.unordered = set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        given = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        here = {id(t.held): t for t in given if isinstance(t, OnDevice)}
        target = kwargs.get("device")
        if not here and (target is None or target.type != NAME):
            return function(*args, **kwargs)
        with self:
            # Inference mode hands over ops that are written in terms of others.
            if (result := function.decompose(*args, **kwargs)) is not NotImplemented:
                return result
        self.ops.add(function.name().removeprefix("aten::"))
        if adds_in_any_order(function, args, kwargs) and not in_backward():
            self.unordered.add(calling_file())
        placed = given[:1] if function.overloadpacket in INDEXING else given
        if target is None and function is not aten.copy_.default:
            assert all(isinstance(t, OnDevice) or not t.ndim for t in placed), "two devices"
        assert kwargs.get("generator") is None, "a generator of the host"
        args, kwargs = tree_map_only(OnDevice, lambda t: t.held, (args, kwargs))
        if target is not None:
            kwargs["device"] = CPU
        # Such zeros have no memory, which a wrapper would hide from the next kernel.
        function = aten.zeros.default if function is aten._efficientzerotensor.default else function
        result = function(*args, **kwargs)
        if target == CPU or (function is aten.copy_.default and id(args[0]) not in here):
            return result

        def wrap(values):
            assert values.dtype not in (torch.float64, torch.complex128), "double precision"
            return here[id(values)] if function._schema.is_mutable else OnDevice(values)

        return tree_map_only(Tensor, wrap, result)


class Constructors(TorchFunctionMode):
    """Tensors from Python's data get to a device behind the back of `Kernels`."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is Tensor.new_tensor:
            function, kwargs = (
                torch.tensor,
                {"dtype": args[0].dtype, "device": args[0].device} | kwargs,
            )
            args = args[1:]
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") is not None:
            return function(*args, **kwargs | {"device": CPU}).to(kwargs["device"])
        if function is Tensor.__setitem__ and not isinstance(args[2], Tensor):
            args = (*args[:2], torch.tensor(args[2], dtype=args[0].dtype))
        return function(*args, **kwargs)


def main():
    _setup_privateuseone_for_python_backend(NAME)
    backend = getattr(torch, NAME)
    backend.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
    tensors._WITHOUT_FLOAT64 += (NAME,)
    warnings.simplefilter("error", RuntimeWarning)
    device, report = torch.device(NAME, 0), {}
    for name in sys.argv[1:] or CASES:
        kernels, errors = Kernels(), []
        # Layers are also built on the host and moved.
        for default in [device] + [nullcontext()] * name.startswith(("SCSA", "Sparse")):
            try:
                with torch.autograd.set_multithreading_enabled(False):
                    check(name, device, Constructors(), kernels, default)
            except Exception:
                errors.append(traceback.format_exc())
        report[name] = {
            "ops": sorted(kernels.ops),
            "unordered": sorted(kernels.unordered),
            "errors": errors,
        }
    print(json.dumps(report))


if __name__ == "__main__":
    main()
