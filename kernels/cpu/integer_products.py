"""The integer micro-kernel, in a variant for each instruction set that has a dot product of bytes.

A row's codes lie in 1 to 127, and a candidate's in −127 to 127. Every variant can therefore read
the same codes and gives the same sums: a row's code is both a valid signed and a valid unsigned
byte, and two products add up to at most 32,258, so the 16-bit sums of AVX2 never saturate.

Candidates are packed in panels of shape (d / 4, W, 4), since each instruction multiplies groups of
four bytes and adds them into one 32-bit lane.

Without such an instruction, half of the multiplications only widen 16-bit sums to 32 bits. So the
sums may instead be left to wrap around in 16 bits. If both vectors of codes are at most
`MAX_CODE_LENGTH` long, their inner product fits 16 bits by the Cauchy–Schwarz inequality. It is
then exact however often the partial sums have wrapped, and is the same in every variant.
"""

from __future__ import annotations

import platform
from collections.abc import Callable
from typing import Any, NamedTuple, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .intrinsics import CPU_FEATURES, INT32, INT64, literal_intrinsic, llvm_call, rolled_range
from .products import panel_width

ROW_OFFSET, MAX_ROW_CODE, MAX_SITE_CODE = 64, 63, 127  # a row's code is offset to make it positive
MAX_CODE_LENGTH = 181  # its square is below 2¹⁵
PANEL_WIDTH = panel_width(4)
_INT8, _INT16 = ir.IntType(8), ir.IntType(16)


def _as(builder: Any, vector: Any, element: ir.IntType) -> Any:
    """Return the same bits as a vector of `element`."""
    bits = vector.type.count * vector.type.element.width
    return builder.bitcast(vector, ir.VectorType(element, bits // element.width))


def _vnni(builder: Any, sums: Any, rows: Any, sites: Any) -> Any:
    # Newer versions of LLVM take bytes here, and convert this older signature themselves.
    name = f"x86.avx512.vpdpbusd.{32 * sums.type.count}"
    return llvm_call(builder, name, sums.type, sums, rows, sites)


def _neon_dot(builder: Any, sums: Any, rows: Any, sites: Any) -> Any:
    operands = _as(builder, rows, _INT8), _as(builder, sites, _INT8)
    return llvm_call(builder, "aarch64.neon.sdot.v4i32.v16i8", sums.type, sums, *operands)


def _x86_pairs(builder: Any, rows: Any, sites: Any) -> Any:
    lanes = rows.type.count
    name = "x86.avx512.pmaddubs.w.512" if lanes == 16 else "x86.avx2.pmadd.ub.sw"
    operands = _as(builder, rows, _INT8), _as(builder, sites, _INT8)
    return llvm_call(builder, name, ir.VectorType(_INT16, 2 * lanes), *operands)


def _x86_widen(builder: Any, pairs: Any) -> Any:
    lanes = pairs.type.count // 2
    name = "x86.avx512.pmaddw.d.512" if lanes == 16 else "x86.avx2.pmadd.wd"
    return llvm_call(builder, name, ir.VectorType(INT32, lanes), pairs, pairs.type(1))


def _portable_pairs(builder: Any, rows: Any, sites: Any) -> Any:
    x, y = _as(builder, rows, _INT16), _as(builder, sites, _INT16)
    eight = x.type(8)
    even = builder.mul(*(builder.ashr(builder.shl(each, eight), eight) for each in (x, y)))
    return builder.add(even, builder.mul(builder.ashr(x, eight), builder.ashr(y, eight)))


def _portable_widen(builder: Any, pairs: Any) -> Any:
    both = _as(builder, pairs, INT32)
    sixteen = both.type(16)
    low = builder.ashr(builder.shl(both, sixteen), sixteen)
    return builder.add(low, builder.ashr(both, sixteen))


class Variant(NamedTuple):
    """One implementation of the micro-kernel. It has either `dot`, or `pairs` and `widen`."""

    name: str
    features: tuple[str, ...]  # that the processor must have, by LLVM's names
    lanes: int  # of 32 bits, in one instruction
    registers: int  # how many may hold sums without spilling
    dot: Callable[..., Any] | None = None  # adds four products of bytes to each 32-bit sum
    pairs: Callable[..., Any] | None = None  # gives 16-bit sums of two products of bytes
    widen: Callable[..., Any] | None = None  # adds adjacent 16-bit sums in 32 bits

    def block_rows(self, wraps: bool, width: int = PANEL_WIDTH) -> int:
        """Return how many rows meet a panel at once. `widen` in the loop takes more registers."""
        registers = self.registers if wraps or self.dot else 2 * self.registers // 3
        return max(1, registers * self.lanes // width)

    @property
    def is_available(self) -> bool:
        return all(f"+{feature}" in CPU_FEATURES.split(",") for feature in self.features)


_PORTABLE_REGISTERS = 16 if platform.machine() in ("arm64", "aarch64") else 8
VARIANTS = (  # the fastest first
    Variant("AVX-512 VNNI", ("avx512vnni",), 16, 24, dot=_vnni),
    Variant("AVX-512", ("avx512bw",), 16, 24, pairs=_x86_pairs, widen=_x86_widen),
    Variant("AVX-VNNI", ("avxvnni",), 8, 12, dot=_vnni),
    Variant("AVX2", ("avx2",), 8, 12, pairs=_x86_pairs, widen=_x86_widen),
    Variant("NEON", ("dotprod",), 4, 24, dot=_neon_dot),
    Variant("portable", (), 4, _PORTABLE_REGISTERS, pairs=_portable_pairs, widen=_portable_widen),
)


def fastest_variant() -> int:
    """Return the position in `VARIANTS` of the first that this processor can run."""
    return next(place for place, variant in enumerate(VARIANTS) if variant.is_available)


def emit_block(builder: Any, variant: Variant, wraps: bool, width: int, arguments: Any) -> None:
    """Emit the loop of `integer_sums`, for panels of `width` candidates."""
    rows, stride, panel, groups, out, out_stride = arguments
    vector, count = ir.VectorType(INT32, variant.lanes), width // variant.lanes
    height, is_16_bit = variant.block_rows(wraps, width), wraps and variant.dot is None
    zero = (ir.VectorType(_INT16, 2 * variant.lanes) if is_16_bit else vector)(None)
    starts = [builder.gep(rows, [builder.mul(INT64(r), stride)]) for r in range(height)]
    sums = [cgutils.alloca_once_value(builder, zero) for _ in range(height * count)]
    dot, pairs, widen = cast(Any, (variant.dot, variant.pairs, variant.widen))

    def vector_at(pointer: Any, row: Any, row_stride: Any, place: int) -> Any:
        position = builder.add(builder.mul(row, row_stride), INT64(place * variant.lanes))
        return builder.bitcast(builder.gep(pointer, [position]), vector.as_pointer())

    def with_products(total: Any, x: Any, y: Any) -> Any:
        if dot is not None:
            return dot(builder, total, x, y)
        products = pairs(builder, x, y)
        return builder.add(total, products if is_16_bit else widen(builder, products))

    with rolled_range(builder, groups) as loop:
        pointers = (vector_at(panel, loop.index, INT64(width), v) for v in range(count))
        sites = [builder.load(pointer, align=4) for pointer in pointers]
        for r, start in enumerate(starts):
            group = builder.load(builder.gep(start, [loop.index]))
            group = builder.insert_element(vector(None), group, INT32(0))
            repeated = builder.shuffle_vector(group, group, vector(None))
            for site, slot in zip(sites, sums[r * count :]):
                builder.store(with_products(builder.load(slot), repeated, site), slot)
    for place, slot in enumerate(sums):
        total = widen(builder, builder.load(slot)) if is_16_bit else builder.load(slot)
        target = vector_at(out, INT64(place // count), out_stride, place % count)
        builder.store(total, target, align=4)


@literal_intrinsic
def integer_sums(
    context: Any,
    variant: Any,
    wraps: Any,
    rows: Any,
    stride: Any,
    panel: Any,
    groups: Any,
    out: Any,
    out_stride: Any,
) -> Any:
    """Set out[r, c] to the inner product of the codes of row r and of the panel's candidate c.

    All three pointers are to int32, which in `rows` and `panel` is a group of four codes. `variant`
    is a constant position in `VARIANTS`, and `out` has its `block_rows` rows. If the constant
    `wraps` is 1, only the low 16 bits of each sum are right.
    """
    if not all(isinstance(each, types.IntegerLiteral) for each in (variant, wraps)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        chosen = VARIANTS[variant.literal_value]
        emit_block(builder, chosen, wraps.literal_value, PANEL_WIDTH, arguments[2:])

    integer = types.int64
    return types.void(variant, wraps, rows, integer, panel, integer, out, integer), generate
