"""The innermost loops over coordinates, written with LLVM's portable vector types.

`block_sums` is a register-blocked micro-kernel, like that of a matrix product. Unlike a BLAS call,
it adds in the same order wherever a pair lies, so a distance has the same bits in every tile.
Candidates are packed in *panels* of shape (d, W), where W is the length of two SIMD vectors.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..rounding import SUM_BLOCK
from .intrinsics import (
    INT32,
    INT64,
    VECTOR_BYTES,
    emit_prefetch,
    intrinsic,
    literal_intrinsic,
    llvm_call,
    row_pointers,
)

BLOCK_ROWS = 12 if VECTOR_BYTES == 64 else 6  # the sums of so many rows fit in the registers
# The modes of `block_sums`.
PRODUCTS, SQUARES, ABSOLUTES, LARGEST, UNEQUAL = range(5)


def panel_width(itemsize: int) -> int:
    """Return W, the number of candidates in a panel, for numbers of `itemsize` bytes."""
    return 2 * VECTOR_BYTES // itemsize


class _Vectors:
    """Emits LLVM instructions on vectors of one dtype. By default they fill a SIMD register."""

    def __init__(self, context: Any, builder: Any, dtype: Any, lanes: int = 0) -> None:
        self.builder, self.bits = builder, dtype.bitwidth
        self.lanes = lanes or 8 * VECTOR_BYTES // self.bits
        self.type = ir.VectorType(context.get_value_type(dtype), self.lanes)

    def at(self, pointer: Any, place: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(pointer, [place]), self.type.as_pointer())

    def load(self, pointer: Any, place: Any) -> Any:
        return self.builder.load(self.at(pointer, place), align=self.bits // 8)

    def store(self, value: Any, pointer: Any, place: Any) -> None:
        self.builder.store(value, self.at(pointer, place), align=self.bits // 8)

    def call(self, name: str, *values: Any) -> Any:
        return llvm_call(self.builder, f"{name}.v{self.lanes}f{self.bits}", self.type, *values)

    def shuffle(self, x: Any, y: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(x, y, ir.VectorType(INT32, self.lanes)(order))

    def splat(self, x: Any) -> Any:
        x = self.builder.insert_element(self.type(None), x, INT32(0))
        return self.shuffle(x, x, [0] * self.lanes)

    def total(self, x: Any) -> Any:
        """Add the lanes of `x` pairwise."""
        for step in range(1, self.lanes.bit_length()):
            order = [lane ^ (self.lanes >> step) for lane in range(self.lanes)]
            x = self.builder.fadd(x, self.shuffle(x, x, order))
        return self.builder.extract_element(x, INT32(0))


@intrinsic
def centre_row(context: Any, point: Any, centre: Any, size: Any, out: Any) -> Any:
    """Write point − centre and return its squared length. Rows and candidates both use this."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, middle, count, target = arguments
        done, totals = INT64(0), []
        for lanes in (2 * 8 * VECTOR_BYTES // out.dtype.bitwidth, 1):
            given, wanted = (_Vectors(context, builder, p.dtype, lanes) for p in (point, out))
            total = cgutils.alloca_once_value(builder, wanted.type(None))
            stop = builder.and_(count, INT64(-lanes))
            with cgutils.for_range_slice(builder, done, stop, INT64(lanes)) as (axis, _):
                x = given.load(source, axis)
                if given.bits > wanted.bits:  # subtract in float64, and only then round
                    x = builder.fptrunc(builder.fsub(x, given.load(middle, axis)), wanted.type)
                else:
                    x = x if given.bits == wanted.bits else builder.fpext(x, wanted.type)
                    x = builder.fsub(x, wanted.load(middle, axis))
                wanted.store(x, target, axis)
                builder.store(wanted.call("fmuladd", x, x, builder.load(total)), total)
            done = stop
            totals.append(wanted.total(builder.load(total)))
        return builder.fadd(*totals)

    return out.dtype(point, centre, types.int64, out), generate


@intrinsic
def mask_at_least(context: Any, entries: Any, threshold: Any, count: Any) -> Any:
    """Return a bit mask of those among the first `count` of W entries that are ≥ `threshold`.

    The threshold is first rounded to the dtype of the entries.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _Vectors(
            context, builder, entries.dtype, panel_width(entries.dtype.bitwidth // 8)
        )
        limit = vectors.splat(context.cast(builder, arguments[1], types.float64, entries.dtype))
        bits = builder.fcmp_ordered(">=", vectors.load(arguments[0], INT64(0)), limit)
        bits = builder.zext(builder.bitcast(bits, ir.IntType(vectors.lanes)), INT64)
        is_short = builder.icmp_signed("<", arguments[2], INT64(vectors.lanes))
        spare = builder.shl(INT64(-1), builder.select(is_short, arguments[2], INT64(vectors.lanes)))
        return builder.and_(bits, builder.not_(spare))

    return types.int64(entries, types.float64, types.int64), generate


@intrinsic
def to_panel(context: Any, rows: Any, stride: Any, size: Any, panel: Any, out_stride: Any) -> Any:
    """Transpose W `rows` of `size` numbers into `panel`, whose rows are `out_stride` apart.

    It reads up to one vector past the end of each row, so rows must be padded.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, step, count, target, gap = arguments
        vectors = _Vectors(context, builder, rows.dtype)
        lanes = vectors.lanes
        interleave = [i // 2 + lanes * (i % 2) for i in range(lanes)]
        with (
            cgutils.for_range_slice(builder, INT64(0), count, INT64(lanes)) as (axis, _),
            cgutils.for_range_slice(builder, INT64(0), INT64(2 * lanes), INT64(lanes)) as (half, _),
        ):
            starts = (builder.mul(builder.add(half, INT64(r)), step) for r in range(lanes))
            square = [vectors.load(source, builder.add(start, axis)) for start in starts]
            for _ in range(1, lanes.bit_length()):  # log₂(lanes) perfect shuffles transpose it
                square = [
                    vectors.shuffle(x, y, [lane + shift for lane in interleave])
                    for x, y in zip(square, square[lanes // 2 :])
                    for shift in (0, lanes // 2)
                ]
            last = builder.sub(count, INT64(1))
            # Rows past the end are stored on the last row, which is then overwritten correctly.
            for t in reversed(range(lanes)):
                place = builder.add(axis, INT64(t))
                place = builder.select(builder.icmp_signed("<", place, last), place, last)
                place = builder.add(builder.mul(place, gap), half)
                vectors.store(square[t], target, place)

    return types.void(rows, types.int64, types.int64, panel, types.int64), generate


@literal_intrinsic
def block_sums(
    context: Any,
    mode: Any,
    rows: Any,
    stride: Any,
    panel: Any,
    size: Any,
    out: Any,
    out_stride: Any,
    prefetch_addresses: Any,
) -> Any:
    """Set out[r, c] to the sum over t < size of a term in rows[r, t] and panel[t, c].

    `out` has BLOCK_ROWS rows, which are `out_stride` apart. Depending on `mode`, the term is the
    product, the squared difference, the absolute difference, or 1 where the two are unequal.
    `LARGEST` takes the maximum of the absolute differences instead of their sum. Terms are added in
    blocks of `SUM_BLOCK`, which the error bounds rely on.

    `prefetch_addresses` holds `size` addresses. One is prefetched for each coordinate, so that
    memory access overlaps with arithmetic.
    """
    if not isinstance(mode, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        _, left, step, right, count, result, gap, addresses = arguments
        vectors = _Vectors(context, builder, rows.dtype)
        lanes, zero = vectors.lanes, vectors.type(None)
        starts = row_pointers(builder, left, step, BLOCK_ROWS)
        sums = [cgutils.alloca_once(builder, vectors.type) for _ in range(2 * BLOCK_ROWS)]
        totals = [cgutils.alloca_once_value(builder, zero) for _ in sums]
        with cgutils.for_range_slice(builder, INT64(0), count, INT64(SUM_BLOCK)) as (first, _):
            last = builder.add(first, INT64(SUM_BLOCK))
            last = builder.select(builder.icmp_signed("<", last, count), last, count)
            for slot in sums:
                builder.store(zero, slot)
            with cgutils.for_range(builder, builder.sub(last, first)) as loop:
                axis = builder.add(first, loop.index, flags=("nsw", "nuw"))
                address = builder.load(builder.gep(addresses, [axis]))
                emit_prefetch(builder, builder.inttoptr(address, cgutils.voidptr_t))
                place = builder.mul(axis, INT64(2 * lanes))
                halves = [vectors.load(right, builder.add(place, INT64(h))) for h in (0, lanes)]
                for r, start in enumerate(starts):
                    x = vectors.splat(builder.load(builder.gep(start, [axis])))
                    for y, slot in zip(halves, sums[2 * r :]):
                        builder.store(
                            _add_term(vectors, mode.literal_value, x, y, builder.load(slot)), slot
                        )
            for slot, total in zip(sums, totals):
                both = builder.load(slot), builder.load(total)
                builder.store(_combine(vectors, mode.literal_value, *both), total)
        for place, total in enumerate(totals):
            start = builder.add(builder.mul(INT64(place // 2), gap), INT64(place % 2 * lanes))
            vectors.store(builder.load(total), result, start)

    integer = types.int64
    return types.void(
        mode, rows, integer, panel, integer, out, integer, prefetch_addresses
    ), generate


def _add_term(vectors: _Vectors, mode: int, x: Any, y: Any, total: Any) -> Any:
    """Emit the update of `total` by the term of one coordinate."""
    builder = vectors.builder
    if mode == PRODUCTS:
        return vectors.call("fmuladd", x, y, total)
    if mode == UNEQUAL:
        more = builder.fadd(total, vectors.type([1.0] * vectors.lanes))
        return builder.select(builder.fcmp_ordered("!=", x, y), more, total)
    step = builder.fsub(x, y)
    if mode == SQUARES:
        return vectors.call("fmuladd", step, step, total)
    return _combine(vectors, mode, vectors.call("fabs", step), total)


def _combine(vectors: _Vectors, mode: int, part: Any, total: Any) -> Any:
    """Emit the sum of two partial results, or their maximum."""
    builder = vectors.builder
    if mode == LARGEST:
        return builder.select(builder.fcmp_ordered(">", part, total), part, total)
    return builder.fadd(total, part)
