"""Kernels that are written once and run either compiled by numba or as plain NumPy.

A kernel loops `for n in lanes(count)` over its particles. Compiled, that is a SIMD loop. In NumPy,
`n` is one slice over all of them, so the body must not branch on a particle's value.
"""

import math
import threading
from collections.abc import Callable, Iterable
from functools import partial, reduce
from itertools import chain
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload, register_jitable

from nfisam_ros.loading import loading

# Reassociation is left out: it would undo the range reductions below.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract", "arcp", "nsz", "afn"}, "error_model": "numpy"}
_INLINED: Any = {**_OPTIONS, "forceinline": True}
KERNELS: list["Kernel"] = []
use_numpy = threading.Event()
"""While set, kernels run uncompiled, and trained flows in PyTorch."""


class Kernel:
    def __init__(self, function: Callable[..., None], signature: str, twin: Callable[..., None] | None = None) -> None:
        """The `twin` runs in place of a function that only the compiler can take."""
        self.function, self.signature, self._twin = function, signature, twin or function
        self.compiled: Callable[..., None] | None = None
        KERNELS.append(self)

    def compile(self) -> Callable[..., None]:
        if self.compiled is None:
            try:
                self.compiled = numba.njit(self.signature, cache=True, nogil=True, **_OPTIONS)(self.function)
            except (RuntimeError, OSError):  # No folder can hold the cache.
                self.compiled = numba.njit(self.signature, nogil=True, **_OPTIONS)(self.function)
        return self.compiled

    def __call__(self, *arguments: Any) -> None:
        (self._twin if use_numpy.is_set() else self.compiled or self._load())(*arguments)

    def _load(self) -> Callable[..., None]:
        with loading():
            return self.compile()


def kernel(signature: str) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, f"void({signature})")


_intrinsic: Any = intrinsic
inlined = register_jitable(**_INLINED)
nested = register_jitable(**_OPTIONS)
"""For a long function that kernels call."""


def compiled_as(implementation: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compiled code calls the implementation in place of the function that this decorates."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        overload(function, jit_options=_INLINED, strict=False)(lambda *arguments: implementation)
        return function

    return register


# Unsigned, since a check for negative indices would stop vectorisation.
@compiled_as(lambda x: range(np.uint64(x)))
def lanes(count: int) -> Iterable[Any]:
    return (slice(None),)


@compiled_as(lambda condition, chosen, otherwise: chosen if condition else otherwise)
def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.where(condition, chosen, otherwise)


@inlined
def wrap(angle: Any) -> Any:
    return angle - 2 * math.pi * np.floor(angle * (0.5 / math.pi) + 0.5)


_SINC_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(9))
_COS_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(9))
_ATANH_SERIES = tuple(1 / (2 * k + 1) for k in range(9))


@inlined
def _polynomial(c: tuple[float, ...], x: Any) -> Any:
    """By Estrin's scheme, whose products do not wait for each other as Horner's do."""
    square = x * x
    fourth = square * square
    low = c[0] + x * c[1] + square * (c[2] + x * c[3])
    return low + fourth * (c[4] + x * c[5] + square * (c[6] + x * c[7]) + fourth * c[8])


@inlined
def sinc_and_cos(half: Any) -> tuple[Any, Any]:
    """sin(x) / x and cos(x) by their series, good to 1e-12 for |x| <= pi / 2."""
    square = half * half
    return _polynomial(_SINC_SERIES, square), _polynomial(_COS_SERIES, square)


# The C library's sin, exp and log take one number at a time. These polynomials vectorise.


def _polynomial_sincos(x: float) -> tuple[float, float]:
    half = 0.5 * wrap(x)
    sinc, cos = sinc_and_cos(half)
    sin = half * sinc
    return 2.0 * sin * cos, 1.0 - 2.0 * sin * sin


@compiled_as(_polynomial_sincos)
def sincos(angle: Any) -> tuple[Any, Any]:
    return np.sin(angle), np.cos(angle)


@inlined
def unit(angle: Any) -> Any:
    """exp(i angle). Positions in the plane are x + iy, so a product with this turns them."""
    sin, cos = sincos(angle)
    return cos + 1j * sin


@_intrinsic
def gather(context: Any, array: Any, offsets: Any, start: Any) -> Any:
    """A tuple of the entries of a flattened array at `start` plus each of the offsets. Only compiled code calls it."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        places = (builder.add(offset, values[2]) for offset in cgutils.unpack_tuple(builder, values[1]))
        return context.make_tuple(
            builder, signature.return_type, [builder.load(builder.gep(data, [at])) for at in places]
        )

    return numba.types.UniTuple(array.dtype, len(offsets))(array, offsets, numba.int64), build


@_intrinsic
def flattened(context: Any, table: Any) -> Any:
    """One tuple of floats from a tuple of tuples of numbers. Only compiled code calls it."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        rows = (cgutils.unpack_tuple(builder, row) for row in cgutils.unpack_tuple(builder, values[0]))
        pairs = zip(chain.from_iterable(rows), chain.from_iterable(table), strict=True)
        numbers = [context.cast(builder, number, kind, numba.float64) for number, kind in pairs]
        return context.make_tuple(builder, signature.return_type, numbers)

    return numba.types.UniTuple(numba.float64, sum(map(len, table)))(table), build


@_intrinsic
def store(context: Any, array: Any, start: Any, stride: Any, numbers: Any) -> Any:
    """Write a tuple of floats into a flattened array. Only compiled code calls it."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, at = context.make_array(array)(context, builder, values[0]).data, values[1]
        for number in cgutils.unpack_tuple(builder, values[3]):
            builder.store(number, builder.gep(data, [at]))
            at = builder.add(at, values[2])
        return context.get_dummy_value()

    return numba.void(array, numba.int64, numba.int64, numbers), build


@_intrinsic
def pulled(context: Any, table: Any, whitening: Any) -> Any:
    """From a flattened table of residuals with their slopes and a flattened whitening, one number and its slopes.

    That is the whitened residual if it is one number, and else minus half its square. Only compiled code calls it.
    """
    dim = math.isqrt(len(whitening))

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        entries = np.array(cgutils.unpack_tuple(builder, values[0]), object).reshape(dim, -1)
        matrix = np.array(cgutils.unpack_tuple(builder, values[1]), object).reshape(dim, dim)

        def dot(first: Any, second: Any) -> Any:
            products = (builder.fmul(*pair, flags=["contract"]) for pair in zip(first, second, strict=True))
            return reduce(partial(builder.fadd, flags=["contract"]), products)

        if dim == 1:
            return context.make_tuple(builder, signature.return_type, [dot(matrix[0], each) for each in entries.T])
        white = [dot(row, entries[:, 0]) for row in matrix]
        pull = [builder.fneg(dot(column, white)) for column in matrix.T]
        square, *slopes = (dot(column, pull) for column in entries.T)
        return context.make_tuple(builder, signature.return_type, [builder.fmul(square, square.type(0.5)), *slopes])

    return numba.types.UniTuple(numba.float64, len(table) // dim)(table, whitening), build


@_intrinsic
def _float_of_bits(context: Any, bits: Any) -> Any:
    return numba.float64(numba.int64), lambda _, builder, __, values: builder.bitcast(values[0], ir.DoubleType())


@_intrinsic
def _bits_of_float(context: Any, number: Any) -> Any:
    return numba.int64(numba.float64), lambda _, builder, __, values: builder.bitcast(values[0], ir.IntType(64))


def _polynomial_exp(x: float) -> float:
    clipped = x if x > -600.0 else -600.0
    power = np.floor(clipped * (1 / math.log(2)) + 0.5)
    series = _polynomial(_EXP_SERIES, clipped - power * math.log(2))
    return float(series * _float_of_bits((np.int64(np.int32(power)) + 1023) << 52))


@compiled_as(_polynomial_exp)
def exp_of_negative(exponent: Any) -> Any:
    return np.exp(exponent)


def _polynomial_log(x: float) -> float:
    power = (_bits_of_float(x * math.sqrt(2)) >> 52) - 1023
    mantissa = x * _float_of_bits((1023 - power) << 52)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return float(2.0 * ratio * _polynomial(_ATANH_SERIES, ratio * ratio) + np.int32(power) * math.log(2))


@compiled_as(_polynomial_log)
def log_of_positive(number: Any) -> Any:
    return np.log(number)
