"""Machine operations that Numba has no words for, written in LLVM's portable vector form."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic

# Those of the processor that Numba compiles for, which NUMBA_CPU_NAME can make another than this.
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
_AVX512 = "+avx512f" in _FEATURES
# A block of distances is BLOCK_ROWS × 2 vectors: as much as the registers hold.
VECTOR_BYTES, BLOCK_ROWS = (64, 12) if _AVX512 else (32, 6)
PRODUCTS, SQUARES, ABSOLUTES, LARGEST, UNEQUAL = range(5)
_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


def _as_float64(context: Any, value: Any) -> Any:
    """Widen an entry. Numba has no 16-bit floats: float16 comes as uint16, bfloat16 as int16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if value not in (types.uint16, types.int16):
            return context.cast(builder, arguments[0], value, types.float64)
        bits = builder.zext(arguments[0], _INT32)
        if value == types.int16:
            single = builder.bitcast(builder.shl(bits, _INT32(16)), ir.FloatType())
            return builder.fpext(single, ir.DoubleType())
        # By bits, since not every processor converts halves. The product corrects the exponent's
        # bias, and the highest exponent keeps its meaning of infinity or NaN.
        sign = builder.shl(builder.and_(bits, _INT32(0x8000)), _INT32(16))
        size = builder.shl(builder.and_(bits, _INT32(0x7FFF)), _INT32(13))
        special = builder.icmp_unsigned(">=", size, _INT32(0x7C00 << 13))
        size = builder.select(special, builder.or_(size, _INT32(0x7F800000)), size)
        single = builder.bitcast(builder.or_(sign, size), ir.FloatType())
        return builder.fmul(builder.fpext(single, ir.DoubleType()), ir.DoubleType()(2.0**112))

    return types.float64(value), generate


def _use_wide_vectors(context: Any) -> Any:
    """Let the calling kernel use 512-bit vectors, which LLVM avoids on Intel unless asked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        if _AVX512:  # llvmlite's own `add` knows no attributes with values
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate


def _call_prefetch(builder: Any, pointer: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    pointer = builder.bitcast(pointer, cgutils.voidptr_t)
    builder.call(function, [pointer, _INT32(0), _INT32(2), _INT32(1)])  # for reading, into L2


def _larger(context: Any, x: Any, y: Any) -> Any:
    """max(x, y), in the one form whose reductions LLVM vectorises."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 2)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.maxnum.f64")
        return builder.call(function, arguments, fastmath=("nnan", "nsz"))

    return types.float64(types.float64, types.float64), generate


def _prefetch(context: Any, array: Any, place: Any) -> Any:
    """Start loading `array[place]` of a contiguous array, counted flat. Any place is safe."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        _call_prefetch(builder, builder.gep(data, [arguments[1]]))

    return types.void(array, types.int64), generate


def _block_sums(
    context: Any, mode: Any, rows: Any, first: Any, panel: Any, out: Any, soon: Any
) -> Any:
    """Set out[r, c] to the sum over t of a term in rows[first + r, t] and panel[t, c].

    `panel` is (d, W) and `out` is (BLOCK_ROWS, W), for W = two vectors. The term is the product,
    the squared difference, the absolute difference, or 1 where they are unequal; `LARGEST` keeps
    the largest absolute difference. Unlike a BLAS call, this adds in the order of t wherever a
    pair stands, so a distance has the same bits in every tile.

    `soon` holds d addresses, prefetched one a step, so that memory and arithmetic overlap.
    """
    if not isinstance(mode, types.IntegerLiteral):
        return None
    bits = rows.dtype.bitwidth
    lanes = 8 * VECTOR_BYTES // bits

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        left, right, result, addresses = (
            context.make_array(signature.args[i])(context, builder, arguments[i])
            for i in (1, 3, 4, 5)
        )
        vector = ir.VectorType(context.get_value_type(rows.dtype), lanes)

        def call(name: str, *values: Any) -> Any:
            kind = ir.FunctionType(vector, [vector] * len(values))
            name = f"llvm.{name}.v{lanes}f{bits}"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

        def vector_at(array: Any, place: Any) -> Any:
            return builder.gep(builder.bitcast(array.data, vector.as_pointer()), [place])

        stride = builder.extract_value(left.shape, 1)
        starts = [
            builder.gep(left.data, [builder.mul(builder.add(arguments[2], _INT64(r)), stride)])
            for r in range(BLOCK_ROWS)
        ]
        sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(2 * BLOCK_ROWS)]
        with cgutils.for_range(builder, builder.extract_value(right.shape, 0)) as loop:
            address = builder.load(builder.gep(addresses.data, [loop.index]))
            _call_prefetch(builder, builder.inttoptr(address, cgutils.voidptr_t))
            place = builder.mul(loop.index, _INT64(2))
            halves = [
                builder.load(vector_at(right, builder.add(place, _INT64(half))), align=bits // 8)
                for half in range(2)
            ]
            for r, start in enumerate(starts):
                x = builder.load(builder.gep(start, [loop.index]))
                x = builder.insert_element(vector(None), x, _INT32(0))
                x = builder.shuffle_vector(x, x, ir.VectorType(_INT32, lanes)(None))
                for y, slot in zip(halves, sums[2 * r :]):
                    total = builder.load(slot)
                    if mode.literal_value == PRODUCTS:
                        total = call("fmuladd", x, y, total)
                    elif mode.literal_value == SQUARES:
                        step = builder.fsub(x, y)
                        total = call("fmuladd", step, step, total)
                    elif mode.literal_value == ABSOLUTES:
                        total = builder.fadd(total, call("fabs", builder.fsub(x, y)))
                    elif mode.literal_value == LARGEST:
                        step = call("fabs", builder.fsub(x, y))
                        total = builder.select(builder.fcmp_ordered(">", step, total), step, total)
                    else:
                        more = builder.fadd(total, vector([1.0] * lanes))
                        total = builder.select(builder.fcmp_ordered("!=", x, y), more, total)
                    builder.store(total, slot)
        for place, slot in enumerate(sums):
            builder.store(builder.load(slot), vector_at(result, _INT64(place)), align=bits // 8)

    return types.void(mode, rows, types.int64, panel, out, soon), generate


as_float64: Any = intrinsic(_as_float64)
use_wide_vectors: Any = intrinsic(_use_wide_vectors)
larger: Any = intrinsic(_larger)
prefetch: Any = intrinsic(_prefetch)
block_sums: Any = intrinsic(prefer_literal=True)(_block_sums)
