"""How kernels are compiled, and what Numba would not vectorise: `exp`, Lambert's W and max|x|."""

import math
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from torch_scsa.kernels._cache import DiskCache
from torch_scsa.objective._lambert import EXP_LAMBERTW
from torch_scsa.objective._penalty import _exponent_bound

Array = NDArray[Any]
Function = TypeVar("Function", bound=Callable[..., Any])
Arguments = ParamSpec("Arguments")

# Sums may be reordered, but NaN and inf keep their meaning: the stopping tests rely on them.
# Kernels allocate nothing, so they do without Numba's counting of references.
_OPTIONS = {
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}


def compiled(function: Function) -> Function:
    """A kernel: free of the GIL, and cached on disk."""
    kernel: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    kernel._cache = DiskCache(function)
    return cast(Function, kernel)


_entry_points: dict[Any, Any] = {}


def _entry_point(kernel: Any, dtype: Any, arguments: tuple[Any, ...]) -> Any:
    if (kernel, dtype) not in _entry_points:
        _entry_points[kernel, dtype] = kernel.compile(tuple(map(numba.typeof, arguments)))
    return _entry_points[kernel, dtype]


def by_dtype(function: Callable[Arguments, None]) -> Callable[Concatenate[Any, Arguments], None]:
    """A kernel that Python calls with a dtype, and then with arguments whose types follow from it.

    Numba takes about as long to find the types of named tuples as a kernel takes on one signal, so
    they are found once for each dtype. Every array must be in C order, which is not checked again.
    """
    kernel = compiled(function)

    def call(dtype: Any, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> None:
        _entry_point(kernel, dtype, arguments)(*arguments, **keywords)

    return call


def helper(function: Function) -> Function:
    """A function for kernels to call. Python can still call it as it is."""
    # It is inlined, since a call copies the shape and strides of every array in a named tuple.
    result: Function = numba.extending.register_jitable(forceinline=True, **_OPTIONS)(function)
    return result


def _power_of_two(_: Any, exponent: Any) -> Any:
    """2^exponent for a whole number in a float's normal range, written straight into its bits."""
    info = np.finfo(str(exponent))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = ir.IntType(exponent.bitwidth)
        small = builder.fptosi(arguments[0], ir.IntType(32))
        biased = builder.add(builder.sext(small, integer), integer(info.maxexp - 1))
        return builder.bitcast(builder.shl(biased, integer(info.nmant)), arguments[0].type)

    return exponent(exponent), generate


def _horner(table: dict[int, tuple[float, ...]]) -> Any:
    """A polynomial, with the coefficients that the table has for the argument's number of bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (x,), flags = arguments, ["contract"]
        value, *rest = map(x.type, table[signature.args[0].bitwidth])
        for coefficient in rest:
            value = builder.fadd(builder.fmul(value, x, flags=flags), coefficient, flags=flags)
        return value

    return intrinsic(lambda _, x: (x(x), generate))


def _taylor(terms: int) -> tuple[float, ...]:
    return tuple(math.log(2) ** k / math.factorial(k) for k in reversed(range(terms)))


power_of_two = intrinsic(_power_of_two)
_exp2 = _horner({32: _taylor(8), 64: _taylor(14)})
exp_lambertw = _horner(EXP_LAMBERTW)
"""exp(W₀(z)), from 1 − √(1 + e·z)."""


@helper
def exp(x: Any) -> Any:
    """eˣ, for x from −80 to 0, or from −700 in double precision."""
    real = type(x)
    exponent = x * real(1 / math.log(2))
    whole = np.floor(exponent + real(0.5))
    return _exp2(exponent - whole) * power_of_two(whole)


_SINGLE_BOUND, _DOUBLE_BOUND = map(_exponent_bound, (torch.float32, torch.float64))


@helper
def slope(a: Any) -> Any:
    """f′(a) of the exponential penalty."""
    bound = type(a)(_SINGLE_BOUND if isinstance(a, np.float32) else _DOUBLE_BOUND)
    return exp(-(a if a < bound else bound))


def _bits(_: Any, x: Any) -> Any:
    integer = types.Integer.from_bitwidth(x.bitwidth)
    return integer(x), lambda context, builder, signature, values: builder.bitcast(
        values[0], context.get_value_type(integer)
    )


def _from_bits(_: Any, bits: Any, like: Any) -> Any:
    return like(
        types.Integer.from_bitwidth(like.bitwidth), like
    ), lambda context, builder, signature, values: builder.bitcast(values[0], values[1].type)


def _lowest_bit(_: Any, x: Any) -> Any:
    return x(x), lambda context, builder, _, values: builder.cttz(values[0], ir.IntType(1)(1))


bits, from_bits, lowest_bit = intrinsic(_bits), intrinsic(_from_bits), intrinsic(_lowest_bit)


@helper
def largest(x: Any) -> Any:
    """max|x|, or NaN if there is one. Sizes have the order of their bits, which vectorises."""
    top = bits(x.dtype.type(0))
    for j in range(len(x)):
        top = max(top, bits(abs(x[j])))
    return from_bits(top, x[0])


@helper
def dot(x: Array, y: Array, size: int) -> Any:
    """The inner product of the first `size` entries."""
    whole = x.dtype.type(0)
    for j in range(size):
        whole += x[j] * y[j]
    return whole
