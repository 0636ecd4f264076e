"""exp, log, powers and a branch-free choice for kernels, as plain instructions: a call to libm keeps a loop scalar.

Numba does not see changes to this file in its cache: after one, delete the callers' `__pycache__`.
"""

import math
import struct
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_DOUBLE, _LONG, _INT = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
_MANTISSA_BITS = 52
_POWER_OF_TWO_SERIES = [math.log(2) ** n / math.factorial(n) for n in range(12)]
_ATANH_SERIES = [2 / (2 * n + 1) for n in range(9)]


def emit_call(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(arguments))
    return builder.call(builder.module.declare_intrinsic(name, [_DOUBLE], signature), arguments)


def _horner(builder: Any, coefficients: list[float], x: Any) -> Any:
    total = _DOUBLE(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = emit_call(builder, "llvm.fmuladd", total, x, _DOUBLE(coefficient))
    return total


def _polynomial(builder: Any, coefficients: list[float], x: Any) -> Any:
    """Even and odd powers apart, which halves the chain of dependent operations."""
    square = builder.fmul(x, x)
    even, odd = _horner(builder, coefficients[::2], square), _horner(builder, coefficients[1::2], square)
    return emit_call(builder, "llvm.fmuladd", odd, x, even)


def emit_exp(builder: Any, x: Any) -> Any:
    """eˣ = 2ⁿ·2ʳ with n whole and |r| ≤ ½, to a relative error of about 1e-14 + 2e-16 |x|."""
    power = builder.fmul(x, _DOUBLE(1 / math.log(2)))
    # The two ends give the bit patterns of 0 and infinity; NaN fails both comparisons and passes through.
    for comparison, end in (("<", _DOUBLE(-1023.0)), (">", _DOUBLE(1024.0))):
        power = builder.select(builder.fcmp_ordered(comparison, power, end), end, power)
    whole = emit_call(builder, "llvm.rint", power)
    biased = builder.bitcast(builder.fadd(whole, _DOUBLE(2.0**_MANTISSA_BITS + 1023)), _LONG)
    scale = builder.bitcast(builder.shl(biased, _LONG(_MANTISSA_BITS)), _DOUBLE)
    return builder.fmul(_polynomial(builder, _POWER_OF_TWO_SERIES, builder.fsub(power, whole)), scale)


@intrinsic
def exp(typing_context: Any, x: Any) -> Any:
    return types.float64(types.float64), lambda context, builder, signature, arguments: emit_exp(builder, *arguments)


def emit_log(builder: Any, x: Any) -> Any:
    """ln x = n ln 2 + 2 artanh((m − 1)/(m + 1)) for x = 2ⁿ·m with √½ ≤ m < √2, to about 1e-15 for normal numbers."""
    value, one, infinity = x, _DOUBLE(1.0), _DOUBLE(math.inf)
    bits = builder.bitcast(value, _LONG)
    (root_half,) = struct.unpack("q", struct.pack("d", math.sqrt(0.5)))
    whole = builder.ashr(builder.sub(bits, _LONG(root_half)), _LONG(_MANTISSA_BITS))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(whole, _LONG(_MANTISSA_BITS))), _DOUBLE)
    ratio = builder.fdiv(builder.fsub(mantissa, one), builder.fadd(mantissa, one))
    fraction = builder.fmul(ratio, _polynomial(builder, _ATANH_SERIES, builder.fmul(ratio, ratio)))
    exponent = builder.sitofp(builder.trunc(whole, _INT), _DOUBLE)
    result = emit_call(builder, "llvm.fmuladd", exponent, _DOUBLE(math.log(2)), fraction)
    result = builder.select(builder.fcmp_ordered("<", value, infinity), result, value)
    result = builder.select(builder.fcmp_ordered("==", value, _DOUBLE(0.0)), _DOUBLE(-math.inf), result)
    return builder.select(builder.fcmp_ordered("<", value, _DOUBLE(0.0)), _DOUBLE(math.nan), result)


@intrinsic
def log(typing_context: Any, x: Any) -> Any:
    return types.float64(types.float64), lambda context, builder, signature, arguments: emit_log(builder, *arguments)


@intrinsic
def where(typing_context: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two numbers that are both computed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(*arguments)

    return types.float64(types.boolean, types.float64, types.float64), generate


def emit_power(builder: Any, base: Any, exponent: Any) -> Any:
    """As `**`: a negative base needs a whole exponent."""

    def if_whole(x: Any, if_true: Any, if_false: Any) -> Any:
        return builder.select(builder.fcmp_ordered("==", emit_call(builder, "llvm.floor", x), x), if_true, if_false)

    size = emit_exp(builder, builder.fmul(exponent, emit_log(builder, emit_call(builder, "llvm.fabs", base))))
    size = builder.select(builder.fcmp_ordered("==", exponent, _DOUBLE(0.0)), _DOUBLE(1.0), size)
    parity = if_whole(builder.fmul(exponent, _DOUBLE(0.5)), _DOUBLE(1.0), _DOUBLE(-1.0))
    sign = if_whole(exponent, parity, _DOUBLE(math.nan))
    return builder.select(builder.fcmp_ordered("<", base, _DOUBLE(0.0)), builder.fmul(sign, size), size)


@intrinsic
def power(typing_context: Any, base: Any, exponent: Any) -> Any:
    signature = types.float64(types.float64, types.float64)
    return signature, lambda context, builder, signature, arguments: emit_power(builder, *arguments)
