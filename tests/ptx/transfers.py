"""The instructions that use memory: loads, stores, atomics and asynchronous copies.

`registers` is always one warp's (registers, LANES) array, and `first_thread` that warp's first.
"""

from . import instructions as ins
from .arithmetic import integer, on_integers
from .instructions import LANES, OPERANDS, PtxFault, compiled, inlined
from .memory import ATOMIC_ACTOR, check_alignment, read, write

# The columns of a warp's queue of copies. Row 0 holds the queue's length and the open group.
TARGET, WORD, THREAD, GROUP = range(4)
QUEUE_ROWS = 1 << 15
_GARBAGE = 0x7FC17FC1  # a NaN in every floating-point type of 16 or 32 bits


@inlined
def _address(registers, operand, lane, offset, is_shared):
    address = registers[operand, lane]
    return integer(address + offset, ins.UNSIGNED, 32) if is_shared else address + offset


@compiled
def load(row, registers, active, first_thread, space):
    size, count = row[ins.BITS] // 8, row[ins.COUNT]
    for lane in range(LANES):
        if active >> lane & 1:
            address = _address(
                registers, row[OPERANDS + count], lane, row[ins.OFFSET], space.is_shared
            )
            check_alignment(address, size * count)
            for place in range(count):
                value = read(space, address + place * size, size, first_thread + lane)
                registers[row[OPERANDS + place], lane] = integer(value, row[ins.KIND], 8 * size)


@compiled
def store(row, registers, active, first_thread, space):
    size, count = row[ins.BITS] // 8, row[ins.COUNT]
    for lane in range(LANES):
        if active >> lane & 1:
            address = _address(registers, row[OPERANDS], lane, row[ins.OFFSET], space.is_shared)
            check_alignment(address, size * count)
            for place in range(count):
                value = registers[row[OPERANDS + 1 + place], lane]
                write(space, address + place * size, size, first_thread + lane, value)


@compiled
def atomic(row, registers, active, first_lane, space):
    """Do an atomic operation for each lane. Their order is not defined, so it starts anywhere."""
    size = row[ins.BITS] // 8
    for turn in range(LANES):
        lane = (first_lane + turn) % LANES
        if active >> lane & 1:
            address = registers[row[OPERANDS + 1], lane] + row[ins.OFFSET]
            check_alignment(address, size)
            old, given = (
                read(space, address, size, ATOMIC_ACTOR),
                registers[row[OPERANDS + 2], lane],
            )
            new = on_integers(row[ins.MODE], row[ins.KIND], 8 * size, 0, old, given, 0)
            write(space, address, size, ATOMIC_ACTOR, new)
            registers[row[OPERANDS], lane] = old


@compiled
def start_copy(row, registers, active, first_thread, source_space, shared, queue):
    """Read the source now, and leave garbage at the target until the copy is awaited."""
    for lane in range(LANES):
        if not active >> lane & 1:
            continue
        target = _address(registers, row[OPERANDS], lane, row[ins.OFFSET], True)
        source = registers[row[OPERANDS + 1], lane] + row[ins.SECOND_OFFSET]
        size, thread = registers[row[OPERANDS + 2], lane], first_thread + lane
        present = integer(registers[row[OPERANDS + 3], lane], ins.UNSIGNED, 32)  # The rest are 0.
        check_alignment(target | (source if present else 0), size)
        for start in range(0, size, 4):
            word = 0
            if start < present:
                word = read(source_space, source + start, min(4, present - start), thread)
            write(shared, target + start, 4, thread, _GARBAGE)
            queue[0, TARGET] += 1
            place = queue[0, TARGET]
            if place == QUEUE_ROWS:
                raise PtxFault("Too many asynchronous copies are under way")
            queue[place, TARGET], queue[place, WORD] = target + start, word
            queue[place, THREAD], queue[place, GROUP] = thread, queue[0, GROUP]


@compiled
def await_copies(pending_groups, shared, queue):
    """Complete the committed copies, except those of the last `pending_groups` groups."""
    kept = 0
    for place in range(1, queue[0, TARGET] + 1):
        if queue[place, GROUP] < queue[0, GROUP] - pending_groups:
            write(shared, queue[place, TARGET], 4, queue[place, THREAD], queue[place, WORD])
        else:
            kept += 1
            for column in range(4):
                queue[kept, column] = queue[place, column]
    queue[0, TARGET] = kept


@compiled
def load_matrices(row, registers, first_thread, shared, addresses):
    """Load 8 × 8 matrices of 16-bit elements. Lanes 8·i to 8·i + 7 give the rows of matrix i."""
    count, is_transposed = row[ins.COUNT], row[ins.MODE]
    for lane in range(8 * count):
        addresses[lane] = _address(registers, row[OPERANDS + count], lane, row[ins.OFFSET], True)
        check_alignment(addresses[lane], 16)
    for matrix in range(count):
        for lane in range(LANES):
            line, pair, thread = lane >> 2, lane & 3, first_thread + lane
            if is_transposed:
                low = read(shared, addresses[8 * matrix + 2 * pair] + 2 * line, 2, thread)
                high = read(shared, addresses[8 * matrix + 2 * pair + 1] + 2 * line, 2, thread)
                value = high << 16 | low
            else:
                value = read(shared, addresses[8 * matrix + line] + 4 * pair, 4, thread)
            registers[row[OPERANDS + matrix], lane] = value
