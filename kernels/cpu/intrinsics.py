"""Primitives for kernels that Numba lacks or compiles slowly, written directly in LLVM IR.

Each is a Numba intrinsic. Numba calls it with a typing context and the *types* of the arguments,
and it returns a signature and a function that generates the code. A kernel calls it without
`context`. In the short generators, `c, b, s, a` are the context, IR builder, signature and
arguments. A vector that is None in Python is a null pointer in a kernel.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, codegen, config

# The features of the processor that Numba compiles for. NUMBA_CPU_NAME can make it differ from the
# one that this process runs on.
CPU_FEATURES = (
    codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
)
VECTOR_BYTES = 64 if "+avx512f" in CPU_FEATURES else 32  # of a SIMD register
_CONVERTS_FLOAT16 = "+f16c" in CPU_FEATURES or "+neon" in CPU_FEATURES
INT32, INT64 = ir.IntType(32), ir.IntType(64)
intrinsic: Callable[[Any], Any] = extending.intrinsic
# For intrinsics that need the value of a constant argument at compile time.
literal_intrinsic: Callable[[Any], Any] = extending.intrinsic(prefer_literal=True)


def llvm_call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    """Emit a call to the LLVM intrinsic `llvm.<name>`, whose return type is `result`."""
    kind = ir.FunctionType(result, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}")
    return builder.call(function, values, **options)


class _LoopId(ir.MDValue):
    """The metadata of a loop. It must refer to itself, so it is compared by identity."""

    __hash__, __eq__ = object.__hash__, object.__eq__


@contextmanager
def rolled_range(builder: Any, count: Any) -> Iterator[Any]:
    """Emit a loop as `cgutils.for_range` does, and forbid LLVM to unroll it.

    A micro-kernel's loop fills the registers already. For some processors, such as AMD's Zen 5,
    LLVM would unroll it all the same, and spill the sums to memory in every iteration.
    """
    with cgutils.for_range(builder, count) as loop:
        yield loop
        last_block = builder.block
    module = builder.module
    option = module.add_metadata(["llvm.loop.unroll.disable"])
    loop_id = _LoopId(module, [], str(len(module.metadata)))
    loop_id.operands = (loop_id, option)
    last_block.terminator.set_metadata("llvm.loop", loop_id)


def row_pointers(builder: Any, first: Any, stride: Any, count: int) -> list[Any]:
    """Emit the pointers to `count` rows that a micro-kernel reads side by side.

    To save registers, LLVM would derive each from the one before, in every iteration. That chain of
    additions can halve the kernel's speed. So every third pointer passes through an empty piece of
    assembly, which hides where it came from. The other two are within reach of an addressing mode.
    """
    pointers: list[Any] = []
    for row in range(count):
        if row % 3:
            pointers.append(builder.gep(pointers[-1], [stride]))
        else:
            pointer = builder.gep(first, [builder.mul(INT64(row), stride)])
            kind = ir.FunctionType(pointer.type, [pointer.type])
            pointers.append(builder.asm(kind, "", "=r,0", [pointer], side_effect=False))
    return pointers


def emit_prefetch(builder: Any, pointer: Any) -> None:
    pointer = builder.bitcast(pointer, cgutils.voidptr_t)
    hints = INT32(0), INT32(2), INT32(1)  # for reading, into L2
    llvm_call(builder, "prefetch.p0", ir.VoidType(), pointer, *hints)


@intrinsic
def typed(context: Any, pointer: Any, dtype: Any) -> Any:
    """Cast `pointer` to a pointer to elements of `dtype`."""
    kind = types.CPointer(dtype.instance_type)
    return kind(pointer, dtype), lambda c, b, s, a: b.bitcast(a[0], c.get_value_type(kind))


@intrinsic
def untyped(context: Any, pointer: Any) -> Any:
    """Cast `pointer` to a pointer to bytes, which is what a `Memory` argument takes."""
    kind = types.CPointer(types.uint8)
    return kind(pointer), lambda c, b, s, a: b.bitcast(a[0], c.get_value_type(kind))


@intrinsic
def shifted(context: Any, pointer: Any, count: Any) -> Any:
    """Return `pointer` advanced by `count` elements."""
    return pointer(pointer, types.int64), lambda c, b, s, a: b.gep(a[0], [a[1]])


@intrinsic
def address_of(context: Any, pointer: Any) -> Any:
    """Return `pointer` as an integer. It is 0 for a null pointer."""
    return types.int64(pointer), lambda c, b, s, a: b.ptrtoint(a[0], INT64)


@intrinsic
def pointer_to(context: Any, address: Any) -> Any:
    """Return an integer address as a pointer to bytes."""
    kind = types.CPointer(types.uint8)
    return kind(types.int64), lambda c, b, s, a: b.inttoptr(a[0], c.get_value_type(kind))


@intrinsic
def size_of(context: Any, dtype: Any) -> Any:
    """Return the size of one element of `dtype`, in bytes."""
    return types.int64(dtype), lambda *_: INT64(dtype.instance_type.bitwidth // 8)


@intrinsic
def at(context: Any, pointer: Any, position: Any, default: Any) -> Any:
    """Return `pointer[position]`, or `default` if the pointer is null."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, position, default = arguments
        value = cgutils.alloca_once_value(builder, default)
        with builder.if_then(cgutils.is_not_null(builder, pointer)):
            builder.store(builder.load(builder.gep(pointer, [position])), value)
        return builder.load(value)

    return pointer.dtype(pointer, types.int64, pointer.dtype), generate


@literal_intrinsic
def scratch(context: Any, dtype: Any, count: Any) -> Any:
    """Return aligned stack memory for `count` elements. `count` must be a constant."""
    if not isinstance(count, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = context.get_value_type(dtype.instance_type)
        memory = cgutils.alloca_once(builder, kind, count.literal_value)
        memory.align = VECTOR_BYTES
        return memory

    return types.CPointer(dtype.instance_type)(dtype, count), generate


@intrinsic
def prefetch(context: Any, pointer: Any, position: Any) -> Any:
    """Start loading `pointer[position]` into the cache. A position out of bounds is harmless."""
    signature = types.void(pointer, types.int64)
    return signature, lambda c, b, s, a: emit_prefetch(b, b.gep(a[0], [a[1]]))


def _extreme(context: Any, x: Any, y: Any, order: str) -> Any:
    """Implement `x if x <order> y else y`. Numba's own `min` and `max` are slow to compile."""
    kind = types.unliteral(context.unify_types(x, y))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        compare = builder.fcmp_ordered if isinstance(kind, types.Float) else builder.icmp_signed
        return builder.select(compare(order, *arguments), *arguments)

    return kind(kind, kind), generate


@intrinsic
def maximum(context: Any, x: Any, y: Any) -> Any:
    return _extreme(context, x, y, ">")


@intrinsic
def minimum(context: Any, x: Any, y: Any) -> Any:
    return _extreme(context, x, y, "<")


@intrinsic
def where(context: Any, condition: Any, x: Any, y: Any) -> Any:
    """Return `x` if `condition` holds and `y` otherwise, without a branch."""
    kind = types.unliteral(context.unify_types(x, y))
    return kind(types.boolean, kind, kind), lambda c, b, s, a: b.select(*a)


@intrinsic
def larger(context: Any, x: Any, y: Any) -> Any:
    """Return max(x, y) for numbers that are not NaN, in float64 unless both are float32.

    Use it for the maximum over a loop. LLVM vectorises that reduction in this form only.
    """

    kind = types.float32 if x == y == types.float32 else types.float64

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name = f"maxnum.f{kind.bitwidth}"
        return llvm_call(builder, name, values[0].type, *values, fastmath=("nnan", "nsz"))

    return kind(kind, kind), generate


def _emit_float32(builder: Any, value: Any, kind: Any) -> Any:
    """Convert an integer of the Numba type `kind` to float32.

    Numba has no 16-bit floats, so a uint16 is read as the bits of a float16, and an int16 as those
    of a bfloat16.
    """
    single, word = ir.FloatType(), INT32
    if kind not in (types.uint16, types.int16):
        return (builder.sitofp if kind.signed else builder.uitofp)(value, single)
    if kind == types.int16:
        return builder.bitcast(builder.shl(builder.zext(value, word), word(16)), single)
    if _CONVERTS_FLOAT16:
        return builder.fpext(builder.bitcast(value, ir.HalfType()), single)
    # Without an instruction for float16, the bits are rearranged. No step makes a subnormal
    # float32, which might be flushed to zero. Instead, a subnormal float16 gets a leading 1, and
    # 2⁻¹⁴ is then subtracted.
    bits = builder.zext(value, word)
    sign = builder.shl(builder.and_(bits, word(0x8000)), word(16))
    magnitude = builder.shl(builder.and_(bits, word(0x7FFF)), word(13))
    is_special = builder.icmp_signed(">=", magnitude, word(0x7C00 << 13))  # infinity or NaN
    is_subnormal = builder.icmp_signed("<", magnitude, word(0x0400 << 13))
    bias = builder.select(is_special, word(224 << 23), word(112 << 23))
    lead = builder.select(is_subnormal, word(113 << 23), word(0))
    magnitude = builder.add(magnitude, builder.select(is_subnormal, lead, bias))
    unsigned = builder.fsub(*(builder.bitcast(part, single) for part in (magnitude, lead)))
    return builder.bitcast(builder.or_(builder.bitcast(unsigned, word), sign), single)


@intrinsic
def as_float(context: Any, value: Any) -> Any:
    """Convert a coordinate to float32, unless it is a float64."""
    if isinstance(value, types.Float):
        return value(value), lambda c, b, s, a: a[0]
    return types.float32(value), lambda c, b, s, a: _emit_float32(b, a[0], value)


@intrinsic
def as_float64(context: Any, value: Any) -> Any:
    """Convert an entry to float64. 16-bit integers are read as `_emit_float32` describes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if value not in (types.uint16, types.int16):
            return context.cast(builder, arguments[0], value, types.float64)
        return builder.fpext(_emit_float32(builder, arguments[0], value), ir.DoubleType())

    return types.float64(value), generate


@intrinsic
def power_of_two(context: Any, biased: Any) -> Any:
    """Return 2ⁿ, given the float64 n + 1.5·2⁵², whose low bits are the integer n."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.add(builder.bitcast(arguments[0], INT64), INT64(1023))
        return builder.bitcast(builder.shl(bits, INT64(52)), ir.DoubleType())

    return types.float64(types.float64), generate


@intrinsic
def use_wide_vectors(context: Any) -> Any:
    """Let the calling kernel use 512-bit vectors, which LLVM avoids on Intel unless asked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        # The `add` of llvmlite's attribute set rejects attributes that have values.
        if VECTOR_BYTES == 64:
            set.add(builder.function.attributes, '"prefer-vector-width"="512"')

    return types.void(), generate


@intrinsic
def use_no_vectors(context: Any) -> Any:
    """Optimise the calling kernel for size, with no vectorising or unrolling.

    A kernel that is mostly control flow loses nothing, and compiles in a fraction of the time.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.function.attributes.add("minsize")
        builder.function.attributes.add("optsize")

    return types.void(), generate


@intrinsic
def call(context: Any, address: Any, arguments: Any) -> Any:
    """Call the kernel at `address`, which returns nothing, with a tuple of arguments."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        values = cgutils.unpack_tuple(builder, given[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), values)

    return types.void(types.int64, arguments), generate


@intrinsic
def atomic_add(context: Any, counter: Any, count: Any) -> Any:
    """Atomically add `count` to `counter[0]`, and return the previous value."""
    signature = types.int64(counter, types.int64)
    return signature, lambda c, b, s, a: b.atomic_rmw("add", a[0], a[1], "monotonic")


@intrinsic
def lowest_bit(context: Any, bits: Any) -> Any:
    """Return the index of the lowest set bit. `bits` must not be 0."""
    return types.int64(types.int64), lambda c, b, s, a: b.cttz(a[0], ir.IntType(1)(1))


@intrinsic
def bit_count(context: Any, bits: Any) -> Any:
    """Return the number of set bits."""
    return types.int64(types.int64), lambda c, b, s, a: b.ctpop(a[0])
