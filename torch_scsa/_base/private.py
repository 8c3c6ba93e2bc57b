"""Functions that torch does not document, under names of their own. Check them on a new torch."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils._device import DeviceContext

_Function = TypeVar("_Function", bound=Callable[..., Any])

_BREAKS_TAKE_A_MESSAGE = torch.__version__ >= "2.8"
_KNOWS_EXPORT = torch.__version__ >= "2.7"


def in_func_transform() -> bool:
    """Whether `torch.vmap`, or another transform of `torch.func`, is active."""
    return torch._C._are_functorch_transforms_active()


def is_func_wrapped(tensor: Tensor) -> bool:
    """Whether a transform of `torch.func` has wrapped the tensor. The compiler sees only `vmap`."""
    if torch.compiler.is_dynamo_compiling():
        return torch._C._functorch.is_batchedtensor(tensor)
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def version(tensor: Tensor) -> int:
    """How often the tensor has been written in place. An inference tensor does not count."""
    return 0 if tensor.is_inference() else tensor._version


def in_fake_mode() -> bool:
    """Whether this thread runs on fake tensors."""
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def is_recorded() -> bool:
    """Whether `torch.jit.trace`, or a mode such as that of `make_fx`, sees each operation."""
    if torch._C._is_tracing() or torch._C._len_torch_dispatch_stack():
        return True
    # A default device is a mode too, but looks at no result.
    modes = map(torch._C._get_function_stack_at, range(torch._C._len_torch_function_stack()))
    return not all(isinstance(mode, DeviceContext) for mode in modes)


def is_exporting() -> bool:
    """Whether `torch.export` is at work. Older versions of torch cannot say."""
    return torch.compiler.is_exporting() if _KNOWS_EXPORT else False


def real_tensor(fake: Tensor) -> Tensor | None:
    """The parameter, buffer or input that a tracer has replaced by this tensor, if any."""
    if (mode := getattr(fake, "fake_mode", None)) is None:
        return fake if type(fake) in (Tensor, torch.nn.Parameter) else None
    converter = mode.fake_tensor_converter.meta_converter
    numbered = converter.describer.lookup_tensor.items()
    return next((real for real, k in numbered if converter.tensor_memo.get(k) is fake), None)


def constant_when_compiled(function: _Function) -> _Function:
    """`torch.compiler.assume_constant_result`, without its slow import of the compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


def assert_async(condition: Tensor, message: str) -> None:
    """Raise a `RuntimeError` unless `condition` holds, without making the host wait for it."""
    torch._assert_async(condition, message)


def where_positive(values: Tensor, test: Tensor) -> Tensor:
    """`values`, with 0 where `test` ≤ 0. On a CPU, a mask of booleans would take much longer."""
    masked: Tensor = torch.ops.aten.threshold_backward(values, test, 0)
    return masked


def in_backward() -> bool:
    """Whether this thread is in a backward pass, as when a checkpoint runs a forward pass again."""
    return torch._C._current_graph_task_id() != -1


def has_saved_tensor_hooks() -> bool:
    """Whether hooks on saved tensors are set, as in a checkpoint. They then cannot be disabled."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("probed"):
            return False
    except RuntimeError:
        return True


def ddp_group() -> Any:
    """The process group of the `DistributedDataParallel` whose forward pass this is, or None."""
    wrapper = torch.nn.parallel.DistributedDataParallel._get_active_ddp_module()
    return None if wrapper is None else wrapper.process_group


def mark_batch_dynamic(tensor: Tensor) -> None:
    """Ask the compiler not to specialise on the length of the first axis."""
    torch._dynamo.maybe_mark_dynamic(tensor, 0)


def break_graph(message: str) -> None:
    """End the graph being compiled, and give the reason. Older versions of torch cannot."""
    if _BREAKS_TAKE_A_MESSAGE:
        torch._dynamo.graph_break(msg=message)


def multiply_add_options() -> dict[str, Any]:
    """The options of `torch.compile` that let its C++ code use fused multiply-adds."""
    from torch._inductor.config import cpp

    # Older versions of torch take a bool for this.
    fast = True if isinstance(cpp.enable_floating_point_contract_flag, bool) else "fast"
    return {"cpp.enable_floating_point_contract_flag": fast}


def next_node_number() -> int:
    """What `node_number` will give for the next node of autograd that this thread makes."""
    number: int = torch.autograd._get_sequence_nr()  # type: ignore[attr-defined]
    return number


def node_number(node: Any) -> int:
    """The place of a node among those of its thread. That of a leaf is above all others."""
    number: int = node._sequence_nr()
    return number


def is_func_batched(tensor: Tensor) -> bool:
    """Whether its outermost wrapper is that of `torch.vmap`."""
    return torch._C._functorch.is_batchedtensor(tensor)


def unwrapped(tensor: Tensor) -> Tensor:
    """What is inside the outermost wrapper of `torch.func`."""
    return torch._C._functorch.get_unwrapped(tensor)


def running_node() -> Any:
    """The node whose hook this is. A hook that held its node would keep the graph alive."""
    return torch._C._current_autograd_node()


def will_run(node: Any) -> bool:
    """Whether this backward pass includes the node. One for chosen inputs skips the others'."""
    return bool(torch._C._will_engine_execute_node(node))


def after_backward(function: Callable[[], None]) -> None:
    """From a hook, have `function` called when this backward pass ends, or dropped if it fails."""
    torch.autograd.Variable._execution_engine.queue_callback(function)
