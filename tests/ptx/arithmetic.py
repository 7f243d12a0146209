"""The instructions that one thread computes alone.

A register is an int64 whose low bits hold the value. An instruction reads only as many bits as its
type has, so the others may hold anything.
"""

import math

import numpy as np
from numba.extending import intrinsic

from . import instructions as ins
from .instructions import compiled, inlined

_SIGN_BIT = -(2**63)


@intrinsic
def fused(context, x, y, z):
    """Return x·y + z with one rounding, in the precision of the arguments."""
    return x(x, x, x), lambda context, builder, signature, values: builder.fma(*values)


@inlined
def integer(value, kind, bits):
    """Return the low bits of a register, extended by their sign or by zeros."""
    if kind == ins.SIGNED:
        return value << (64 - bits) >> (64 - bits)
    return value if bits == 64 else value & ((1 << bits) - 1)


@inlined
def real(value, kind, bits):
    """Return the floating-point number in a register, as a float64."""
    if bits == 64:
        return np.int64(value).view(np.float64)
    if kind == ins.FLOAT and bits == 16:
        return _from_half(value)
    # TF32 ignores the low 13 bits of a float32, and a bfloat16 is the high half of one.
    value = value & ~0x1FFF if kind == ins.TF32 else value << 16 if kind == ins.BFLOAT else value
    return np.float64(np.int32(value).view(np.float32))


@inlined
def bits_of(x, kind, bits):
    """Return the register for x, rounded to the nearest number of this type."""
    if bits == 64:
        return np.float64(x).view(np.int64)
    if bits == 32:
        return np.int64(np.float32(x).view(np.int32))
    return _to_half(x, 7 if kind == ins.BFLOAT else 10)


@compiled
def _from_half(value):
    exponent, fraction = value >> 10 & 31, value & 1023
    if exponent == 31:
        size = math.nan if fraction else math.inf
    else:
        size = math.ldexp(float(fraction + 1024 * (exponent > 0)), max(exponent, 1) - 25)
    return -size if value & 0x8000 else size


@compiled
def _to_half(x, fraction_bits):
    """Return the 16 bits of the nearest number that has so many bits of fraction."""
    bias, sign = (1 << (14 - fraction_bits)) - 1, 0x8000 * (math.copysign(1, x) < 0)
    infinity = (2 * bias + 1) << fraction_bits
    if not 0 < abs(x) < math.inf:
        return 0x7FFF if math.isnan(x) else sign | (infinity if x else 0)
    exponent = max(math.frexp(x)[1] - 1, 1 - bias)
    # The leading 1 of a normal number, and any carry from rounding, are added to the exponent.
    steps = np.int64(np.rint(math.ldexp(abs(x), fraction_bits - exponent)))
    return sign | min(((exponent + bias - 1) << fraction_bits) + steps, infinity)


@inlined
def _flushed(x, bits):
    return x * 0.0 if abs(x) < (2.0**-1022 if bits == 64 else 2.0**-126) else x


@inlined
def compute(row, a, b, c):
    """Return the result of the instruction in `row`, for the registers a, b and c."""
    operation, kind, bits = row[ins.OPERATION], row[ins.KIND], row[ins.BITS]
    if operation == ins.MOVE:
        return a
    if operation == ins.SELECT:
        return a if c & 1 else b
    if kind < ins.FLOAT:
        if operation == ins.CONVERT:
            return _from_integer(
                integer(a, kind, bits), kind, row[ins.RESULT_KIND], row[ins.RESULT_BITS]
            )
        return on_integers(operation, kind, bits, row[ins.MODE], a, b, c)
    x, y, z = real(a, kind, bits), real(b, kind, bits), real(c, kind, bits)
    if row[ins.FLUSHES]:
        x, y, z = _flushed(x, bits), _flushed(y, bits), _flushed(z, bits)
    if operation == ins.COMPARE:
        outcome = (
            ins.LESS if x < y else ins.GREATER if x > y else ins.EQUAL if x == y else ins.UNORDERED
        )
        return np.int64((outcome & row[ins.MODE]) != 0)
    if operation == ins.CONVERT:
        return _from_real(x, row[ins.MODE], row[ins.RESULT_KIND], row[ins.RESULT_BITS])
    # Rounding to float64 first does not change a narrower sum, product, quotient or root.
    result = _on_reals(operation, bits, x, y, z)
    if (
        operation == ins.RECIPROCAL and bits == 64 and row[ins.MODE]
    ):  # only the high word is computed
        return bits_of(result, kind, bits) >> 32 << 32
    return bits_of(_flushed(result, bits) if row[ins.FLUSHES] else result, kind, bits)


@inlined
def _on_reals(operation, bits, x, y, z):
    if operation == ins.ADD:
        return x + y
    if operation == ins.SUBTRACT:
        return x - y
    if operation == ins.MULTIPLY:
        return x * y
    if operation == ins.MULTIPLY_ADD:
        if bits == 32:
            return np.float64(fused(np.float32(x), np.float32(y), np.float32(z)))
        return fused(x, y, z)
    if operation == ins.DIVIDE:
        return x / y
    if operation == ins.NEGATE:
        return -x
    if operation == ins.ABSOLUTE:
        return abs(x)
    if operation == ins.LEAST:  # A NaN loses to a number.
        return y if y < x or math.isnan(x) else x
    if operation == ins.GREATEST:
        return y if y > x or math.isnan(x) else x
    if operation == ins.ROOT:
        return np.sqrt(x)
    if operation == ins.RECIPROCAL:
        return 1 / x
    return np.exp2(x) if operation == ins.EXP2 else np.log2(x)


@inlined
def on_integers(operation, kind, bits, mode, a, b, c):
    """Return the result of an operation on integers or on predicates."""
    x, y = integer(a, kind, bits), integer(b, kind, bits)
    # Flipping the top bit lets a signed comparison order unsigned numbers of 64 bits.
    is_less = x < y if kind == ins.SIGNED else x ^ _SIGN_BIT < y ^ _SIGN_BIT
    if operation == ins.ADD:
        return x + y
    if operation == ins.SUBTRACT:
        return x - y
    if operation == ins.MULTIPLY_ADD:  # A wide product only keeps more bits.
        return x * y + c
    if operation == ins.AND:
        return x & y
    if operation == ins.OR:
        return x | y
    if operation == ins.XOR:
        return x ^ y
    if operation == ins.NOT:
        return ~x
    if operation == ins.COMPARE:
        return np.int64(
            ((ins.LESS if is_less else ins.EQUAL if x == y else ins.GREATER) & mode) != 0
        )
    if operation == ins.LEAST:
        return x if is_less else y
    if operation == ins.GREATEST:
        return y if is_less else x
    if operation == ins.NEGATE:
        return -x
    if operation == ins.ABSOLUTE:
        return abs(x)
    if operation == ins.HIGH_PRODUCT:
        return x * y >> bits
    if operation == ins.SHIFT_LEFT:
        return x << (b & 63) if b & 0xFFFFFFFF < 64 else 0
    if operation == ins.SHIFT_RIGHT:
        return _shifted_right(x, kind, b & 0xFFFFFFFF)
    return _rare_integer_operation(operation, kind, bits, x, y, c)


@inlined
def _shifted_right(x, kind, count):
    if kind == ins.SIGNED:
        return x >> min(count, 63)
    return np.int64(np.uint64(x) >> np.uint64(count & 63)) if count < 64 else 0


@compiled
def _rare_integer_operation(operation, kind, bits, x, y, c):
    if operation == ins.EXTRACT:
        length = min(c & 255, bits - (y & 255))
        return integer(_shifted_right(x, kind, y & 255), kind, length) if length > 0 else 0
    if operation == ins.PERMUTE:
        result = 0
        for place in range(4):
            choice = c >> 4 * place & 15
            byte = (y << 32 | x) >> 8 * (choice & 7) & 255
            result |= (255 * (byte >> 7) if choice & 8 else byte) << 8 * place  # 8 repeats the sign
        return result
    if operation == ins.COUNT_BITS:
        count = 0
        for place in range(bits):
            count += x >> place & 1
        return count
    if not y:  # The hardware gives an unspecified value, and no fault.
        return -1
    if kind == ins.SIGNED:  # The quotient is rounded towards 0.
        quotient = abs(x) // abs(y) * (1 if (x < 0) == (y < 0) else -1)
    else:
        quotient = np.int64(np.uint64(x) // np.uint64(y))
    return quotient if operation == ins.DIVIDE else x - quotient * y


@compiled
def _from_integer(x, kind, result_kind, result_bits):
    if result_kind < ins.FLOAT:
        return integer(x, result_kind, result_bits)
    if x < 0 and kind == ins.UNSIGNED:
        return bits_of(np.float64(np.uint64(x)), result_kind, result_bits)
    rounded = np.float64(np.float32(x)) if result_bits == 32 else np.float64(x)
    return bits_of(rounded, result_kind, result_bits)


@compiled
def _from_real(x, rounding, kind, bits):
    if rounding == ins.NEAREST:
        x = np.rint(x)
    elif rounding == ins.TOWARDS_ZERO:
        x = np.trunc(x)
    elif rounding != ins.AS_IT_IS:
        x = np.floor(x) if rounding == ins.DOWN else np.ceil(x)
    if kind >= ins.FLOAT:
        return bits_of(x, kind, bits)
    # A conversion to an integer saturates.
    value_bits = bits - (kind == ins.SIGNED)
    if math.isnan(x):
        return _SIGN_BIT if bits == 64 else 0
    if x >= 2.0**value_bits:
        return _shifted_right(-1, ins.UNSIGNED, 64 - value_bits)
    if kind == ins.UNSIGNED:
        return np.int64(np.uint64(max(x, 0.0)))
    return np.int64(max(x, -(2.0**value_bits)))
