"""The table of instructions. Each row is one instruction, and each column one of its fields."""

import numba

# The fields. KIND and BITS give the type of the operands, and RESULT_KIND and RESULT_BITS that of a
# conversion's result. MODE and COUNT depend on the operation. GUARD is a predicate's register, or
# −1. The offsets belong to the addresses. The operands' registers follow, in the order of the text.
OPERATION, KIND, BITS, RESULT_KIND, RESULT_BITS, MODE, COUNT, FLUSHES = range(8)
GUARD, GUARD_VALUE, OFFSET, SECOND_OFFSET, OPERANDS = range(8, 13)
FIELDS = OPERANDS + 24

UNSIGNED, SIGNED, FLOAT, BFLOAT, TF32 = range(5)  # the kinds of type

# The operations that one thread computes alone.
MOVE, ADD, SUBTRACT, MULTIPLY_ADD, DIVIDE, REMAINDER, NEGATE, ABSOLUTE, LEAST, GREATEST = range(10)
AND, OR, XOR, NOT, SHIFT_LEFT, SHIFT_RIGHT, EXTRACT, PERMUTE, COUNT_BITS = range(10, 19)
MULTIPLY, ROOT, RECIPROCAL, EXP2, LOG2, COMPARE, SELECT, CONVERT, HIGH_PRODUCT = range(19, 28)
PACK, UNPACK = range(28, 30)
# Those that use memory.
LOAD, STORE, ATOMIC, COPY, COMMIT_COPIES, AWAIT_COPIES = range(30, 36)
# Those that change the flow of control.
BRANCH, INDEXED_BRANCH = range(36, 38)
# Those that all lanes of a warp must reach together.
BARRIER, WARP_BARRIER, SHUFFLE, REDUCE, LOAD_MATRIX, MATRIX_PRODUCT = range(38, 44)

# A comparison's MODE has a bit for each outcome under which it holds.
LESS, EQUAL, GREATER, UNORDERED = 1, 2, 4, 8
# A conversion's MODE says how it rounds to an integer.
AS_IT_IS, NEAREST, TOWARDS_ZERO, DOWN, UP = range(5)
BUTTERFLY, FROM_BELOW, FROM_LANE = range(3)  # a shuffle's MODE
GLOBAL, SHARED = range(2)  # a load's or a store's MODE

LANES = 32


class PtxFault(AssertionError):
    """The kernel is wrong, or uses something that the executor does not know."""


# The interpreter allocates nothing, so its functions need no reference counts, which are slow.
compiled = numba.njit(_nrt=False, error_model="numpy", no_cpython_wrapper=True)
inlined = numba.njit(_nrt=False, error_model="numpy", no_cpython_wrapper=True, forceinline=True)
