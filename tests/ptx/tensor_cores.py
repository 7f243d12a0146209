"""The warp-wide matrix product `mma`, with the rounding of an A100's tensor cores.

The rounding follows Fasi, Higham, Mikaitis and Pranesh, "Numerical Behavior of NVIDIA Tensor Cores"
(PeerJ Computer Science, 2021). Products are exact. They are added to the running sum in blocks, of
eight for 16-bit operands and of four for TF32. In a block, every term is aligned to the largest,
and cut off one bit below float32's last. The sum is then cut off to float32. Nothing is rounded to
nearest, so the errors of positive terms all have one sign. Float64 uses ordinary fused operations.
"""

import math

import numpy as np

from . import instructions as ins
from .arithmetic import bits_of, fused, integer, real
from .instructions import LANES, OPERANDS, compiled, inlined


@compiled
def matrix_product(row, registers, a, b):
    """Compute D = A·B + C from the lanes' fragments. `a` and `b` are (16, 32) scratch arrays."""
    sum_count, b_count, kind, bits = row[ins.COUNT], row[ins.MODE], row[ins.KIND], row[ins.BITS]
    halves, packed = sum_count // 2, max(1, 32 // bits)  # bands of 8 rows; elements in a register
    first_a = OPERANDS + sum_count
    first_b = first_a + halves * b_count
    # A lane holds elements of row (or column) `lane >> 2`. Four lanes share each run along k.
    for lane in range(LANES):
        for run in range(b_count):
            for element in range(packed):
                k = (4 * run + (lane & 3)) * packed + element
                value = registers[row[first_b + run], lane] >> (bits * element)
                b[lane >> 2, k] = _operand(value, kind, bits)
                for half in range(halves):
                    value = registers[row[first_a + run * halves + half], lane] >> (bits * element)
                    a[8 * half + (lane >> 2), k] = _operand(value, kind, bits)
    depth = 4 * b_count * packed
    for lane in range(LANES):
        for place in range(sum_count):  # The results wait in the scratch, since D may overlap C.
            left, right = a[8 * (place >> 1) + (lane >> 2)], b[2 * (lane & 3) + (place & 1)]
            start = registers[row[first_b + b_count + place], lane]
            b[8, place] = _dot(left, right, depth, start, kind, bits)
        for place in range(sum_count):
            total = b[8, place]
            result = (
                np.int64(total) if kind == ins.SIGNED else bits_of(total, ins.FLOAT, max(32, bits))
            )
            registers[row[OPERANDS + place], lane] = result


@inlined
def _operand(value, kind, bits):
    return np.float64(integer(value, kind, bits)) if kind == ins.SIGNED else real(value, kind, bits)


@inlined
def _dot(left, right, depth, start, kind, bits):
    """Return the register `start` plus an inner product, as the tensor cores add them."""
    if kind == ins.SIGNED or bits == 64:
        total = _operand(start, kind, max(32, bits))
        for k in range(depth):
            total = fused(left[k], right[k], total)
        return min(max(total, -(2.0**31)), 2.0**31 - 1) if kind == ins.SIGNED else total
    total, block = real(start, ins.FLOAT, 32), 8 if bits == 16 else 4
    for first in range(0, depth, block):
        # A product's exponent is the sum of its factors' exponents: it is not normalised.
        unit, plain_sum = _leading_power(total), total
        for k in range(first, first + block):
            unit = max(unit, _leading_power(left[k]) * _leading_power(right[k]))
            plain_sum += left[k] * right[k]
        if not (unit and abs(plain_sum) < math.inf):
            total = plain_sum
            continue
        unit *= 2.0**-24
        units = np.trunc(total / unit)
        for k in range(first, first + block):
            units += np.trunc(left[k] * right[k] / unit)
        # Clearing 29 of float64's bits cuts it off to the 24 of float32.
        total = np.int64(np.float64(units * unit).view(np.int64) >> 29 << 29).view(np.float64)
    return total


@inlined
def _leading_power(x):
    """Return the largest power of two that is at most |x|, or 0 for 0."""
    return np.int64(np.float64(x).view(np.int64) & 0x7FF << 52).view(np.float64)
