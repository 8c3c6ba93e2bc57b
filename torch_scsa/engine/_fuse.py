"""`fused=True`: step functions through `torch.compile`."""

import functools
import itertools
import logging
import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torch_scsa._base.private import mark_batch_dynamic, multiply_add_options

Result = TypeVar("Result")

# Set at the first failure, so that the slow attempt and its warning happen once.
_unavailable = False
# The compiled steps that have been reported as running eagerly.
_exhausted: set[Callable[..., Any]] = set()
_serial = itertools.count()


@functools.cache
def announce(what: str) -> None:
    """Explain a long wait, once. Unlike a warning, a log message cannot be turned into an error."""
    logging.getLogger("torch_scsa").warning("torch_scsa: fused=True is compiling %s", what)


def first_line(error: Exception) -> str:
    """A compiler's message can fill pages."""
    return str(error).strip().partition("\n")[0]


def _reporting(step: Callable[..., Result], *arguments: Any) -> tuple[Result, bool]:
    """The step's result, and whether it was compiled: torch stops doing so without an error."""
    return step(*arguments), torch.compiler.is_dynamo_compiling()


@functools.cache
def _compiled(step: Callable[..., Any], kinds: tuple[Any, ...]) -> Callable[..., Any]:
    """torch compiles one code object 8 times at most, so each kind of argument gets its own.

    Sizes alone stay within that limit, because torch leaves one open once it has changed.
    """
    announce("its steps with torch.compile, which can take a minute")
    code = _reporting.__code__.replace(co_name=f"fused_{step.__name__}_{next(_serial)}")
    # Horner's rule is one long chain of operations, which fused multiply-adds cut in half.
    options = multiply_add_options()
    return functools.partial(torch.compile(FunctionType(code, globals()), options=options), step)


def _leaves(record: Any) -> list[Any]:
    if isinstance(record, tuple):
        return [leaf for field in record for leaf in _leaves(field)]
    return [record]


def _kind(leaf: Any) -> Any:
    """What one graph cannot leave open."""
    if isinstance(leaf, Tensor):
        return leaf.dtype, leaf.device, leaf.ndim, leaf.shape[-1:] == (1,)
    return leaf if isinstance(leaf, bool) else type(leaf)


def _is_opaque(leaf: Any) -> bool:
    """The compiler makes no code for complex numbers, and cannot trace every operator."""
    return isinstance(leaf, nn.Module) or (isinstance(leaf, Tensor) and leaf.is_complex())


def fused_call(step: Callable[..., Result], A: Any, *records: Any) -> Result:
    """`step(A, *records)`, compiled once for every batch size from 2 up."""
    global _unavailable
    if _unavailable or any(map(_is_opaque, _leaves(A))):
        return step(A, *records)
    for leaf in _leaves(records if A is None or A.is_shared() else (A, records)):
        if isinstance(leaf, Tensor):
            mark_batch_dynamic(leaf)
    compiled = _compiled(step, tuple(map(_kind, _leaves((A, records)))))
    result: Result
    try:
        result, fused = compiled(A, *records)
    except Exception as error:
        # An error of the step's own is raised from here, and leaves the compiler in use.
        result = step(A, *records)
        _unavailable = True
        warnings.warn(
            f"fused=True runs eagerly because torch.compile failed ({first_line(error)}); "
            "install a C++ compiler, or Triton for a GPU",
            RuntimeWarning,
            stacklevel=2,
        )
        return result
    if not fused and compiled not in _exhausted:
        _exhausted.add(compiled)
        warnings.warn(
            "fused=True runs eagerly for these shapes, because torch.compile has reached its "
            "recompilation limit or is switched off; raise torch._dynamo.config.recompile_limit "
            "and call torch.compiler.reset()",
            RuntimeWarning,
            stacklevel=2,
        )
    return result
