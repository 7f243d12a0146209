"""The interpreter's loops: over the programs, over the warps between barriers, and over a warp.

Each lane has its own program counter. When lanes diverge, those with the lowest counter run first,
so they meet again. Lanes at an instruction that needs the whole warp wait there for the others.
"""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

from . import instructions as ins
from . import transfers
from .arithmetic import compute, integer, on_integers
from .instructions import LANES, OPERANDS, PtxFault, compiled, inlined
from .memory import EPOCH, FIRST_EPOCH, Space
from .tensor_cores import matrix_product

# The elements of `Machine.status`: the instruction and the program under way,
# and the random numbers' state.
COUNTER, PROGRAM, RANDOM = range(3)
_PROGRAM_REGISTER = 1
_ALL_LANES = 2**LANES - 1


class Machine(NamedTuple):
    """The state of one launch. Its programs use the same registers and shared memory in turn."""

    code: np.ndarray
    registers: np.ndarray  # (warps, registers, LANES)
    counters: np.ndarray  # (warps, LANES): each lane's next instruction
    queues: np.ndarray  # (warps, QUEUE_ROWS, 4): the asynchronous copies
    order: np.ndarray  # (warps,)
    global_space: Space
    shared_space: Space
    shared_bytes: np.ndarray
    status: np.ndarray
    executions: np.ndarray  # how often a warp has executed each instruction
    lane_scratch: np.ndarray  # (LANES,)
    matrix_scratch: np.ndarray  # (2, 16, 32)


@compiled
def _run_program(machine, program):
    warps, clock = len(machine.order), machine.global_space.clock
    machine.status[PROGRAM], clock[FIRST_EPOCH] = program, clock[EPOCH] + 1
    for place in range(len(machine.shared_bytes)):
        machine.shared_bytes[place] = 0xFF  # NaN, or −1, for a read before any write
    for warp in range(warps):
        machine.queues[warp, 0, transfers.TARGET] = 0
        for lane in range(LANES):
            machine.registers[warp, _PROGRAM_REGISTER, lane], machine.counters[warp, lane] = (
                program,
                0,
            )
    barrier = 0
    while barrier < len(machine.code):
        clock[EPOCH] += 1
        for last in range(warps - 1, 0, -1):
            other = _random_below(machine.status, last + 1)
            machine.order[last], machine.order[other] = machine.order[other], machine.order[last]
        barrier = _run_warp(machine, machine.order[0])
        for turn in range(1, warps):
            if _run_warp(machine, machine.order[turn]) != barrier:
                raise PtxFault("Warps wait at different barriers")


@inlined
def _random_below(status, limit):
    status[RANDOM] = status[RANDOM] * 6364136223846793005 + 1442695040888963407  # Knuth's MMIX
    return (status[RANDOM] >> 33 & 0x7FFFFFFF) % limit


@compiled
def _run_warp(machine, warp):
    """Run a warp to its next barrier, and return that instruction's number, or the code's end."""
    code, registers, counters = machine.code, machine.registers[warp], machine.counters[warp]
    counter, together = _next_lanes(code, counters)
    while counter < len(code):
        row, active = code[counter], together
        machine.status[COUNTER] = counter
        machine.executions[counter] += 1
        for lane in range(LANES if row[ins.GUARD] >= 0 else 0):
            if registers[row[ins.GUARD], lane] & 1 != row[ins.GUARD_VALUE]:
                active &= ~(1 << lane)
        operation = row[ins.OPERATION]
        if operation < ins.PACK:
            _compute_lanes(row, registers, active)
        elif operation not in (ins.BRANCH, ins.INDEXED_BRANCH, ins.BARRIER):
            _execute(machine, warp, row, active)
        if together == _ALL_LANES and not ins.BRANCH <= operation <= ins.BARRIER:
            counter += 1  # While the lanes are together, `counters` is not kept up to date.
            continue
        for lane in range(LANES):
            if together >> lane & 1:
                is_taken = active >> lane & 1 and ins.BRANCH <= operation <= ins.INDEXED_BRANCH
                counters[lane] = _target(row, registers, lane) if is_taken else counter + 1
        if operation == ins.BARRIER:
            return counter
        counter, together = _next_lanes(code, counters)
    return len(code)


@compiled
def _next_lanes(code, counters):
    """Return the instruction to run next, and the mask of the lanes that are at it."""
    chosen, is_uniform = len(code), True
    for lane in range(LANES):
        is_uniform &= counters[lane] == counters[0]
        if counters[lane] < chosen and code[counters[lane], ins.OPERATION] < ins.BARRIER:
            chosen = counters[lane]
    if is_uniform:
        return counters[0], _ALL_LANES
    if chosen == len(code):
        raise PtxFault("The lanes of a warp wait at different instructions")
    lanes = 0
    for lane in range(LANES):
        lanes |= np.int64(counters[lane] == chosen) << lane
    return chosen, lanes


@inlined
def _target(row, registers, lane):
    if row[ins.OPERATION] == ins.BRANCH:
        return row[OPERANDS]
    index = integer(registers[row[OPERANDS], lane], ins.UNSIGNED, 32)
    if index >= row[ins.COUNT]:
        raise PtxFault("A branch's index is beyond its table")
    return row[OPERANDS + 1 + index]


@compiled
def _compute_lanes(row, registers, active):
    result, a, b, c = row[OPERANDS], row[OPERANDS + 1], row[OPERANDS + 2], row[OPERANDS + 3]
    for lane in range(LANES):
        if active >> lane & 1:
            registers[result, lane] = compute(
                row, registers[a, lane], registers[b, lane], registers[c, lane]
            )


@compiled
def _execute(machine, warp, row, active):
    """Execute an instruction that is neither plain arithmetic nor a change of control."""
    operation, registers, first_thread = row[ins.OPERATION], machine.registers[warp], LANES * warp
    shared, queue = machine.shared_space, machine.queues[warp]
    space = shared if row[ins.MODE] == ins.SHARED else machine.global_space
    if operation > ins.BARRIER and active != _ALL_LANES:
        if active:
            raise PtxFault("Only some lanes take part in a warp-wide instruction")
    elif operation == ins.LOAD:
        transfers.load(row, registers, active, first_thread, space)
    elif operation == ins.STORE:
        transfers.store(row, registers, active, first_thread, space)
    elif operation == ins.ATOMIC:
        first_lane = _random_below(machine.status, LANES)
        transfers.atomic(row, registers, active, first_lane, machine.global_space)
    elif operation == ins.COPY:
        transfers.start_copy(row, registers, active, first_thread, space, shared, queue)
    elif operation == ins.COMMIT_COPIES:
        queue[0, transfers.GROUP] += 1
    elif operation == ins.AWAIT_COPIES:
        transfers.await_copies(registers[row[OPERANDS], 0], shared, queue)
    elif operation == ins.LOAD_MATRIX:
        transfers.load_matrices(row, registers, first_thread, shared, machine.lane_scratch)
    elif operation == ins.MATRIX_PRODUCT:
        matrix_product(row, registers, machine.matrix_scratch[0], machine.matrix_scratch[1])
    elif operation == ins.SHUFFLE:
        _shuffle(row, registers, machine.lane_scratch)
    elif operation == ins.REDUCE:
        _reduce(row, registers)
    elif operation != ins.WARP_BARRIER:
        _repack(row, registers, active)


@compiled
def _shuffle(row, registers, values):
    """Give each lane the value of another, within segments that the third operand describes."""
    if integer(registers[row[OPERANDS + 4], 0], ins.UNSIGNED, 32) != _ALL_LANES:
        raise PtxFault("A shuffle among only some lanes is unknown")
    for lane in range(LANES):
        values[lane] = registers[row[OPERANDS + 1], lane]
    for lane in range(LANES):
        given, layout = registers[row[OPERANDS + 2], lane] & 31, registers[row[OPERANDS + 3], lane]
        segment_bits = layout >> 8 & 31
        limit = (lane & segment_bits) | (layout & 31 & ~segment_bits)
        if row[ins.MODE] == ins.BUTTERFLY:
            source = lane ^ given
        elif row[ins.MODE] == ins.FROM_BELOW:
            source = lane - given
        else:
            source = (lane & segment_bits) | (given & ~segment_bits)
        is_inside = source >= limit if row[ins.MODE] == ins.FROM_BELOW else source <= limit
        registers[row[OPERANDS], lane] = values[source if is_inside else lane]


@compiled
def _reduce(row, registers):
    if integer(registers[row[OPERANDS + 2], 0], ins.UNSIGNED, 32) != _ALL_LANES:
        raise PtxFault("A reduction among only some lanes is unknown")
    total = registers[row[OPERANDS + 1], 0]
    for lane in range(1, LANES):
        value = registers[row[OPERANDS + 1], lane]
        total = on_integers(row[ins.MODE], row[ins.KIND], 32, 0, total, value, 0)
    for lane in range(LANES):
        registers[row[OPERANDS], lane] = total


@compiled
def _repack(row, registers, active):
    """Join several registers into one, or split one into several. The first part is the lowest."""
    count = row[ins.COUNT]
    bits = row[ins.BITS] // count
    for lane in range(LANES):
        if not active >> lane & 1:
            continue
        if row[ins.OPERATION] == ins.UNPACK:
            whole = registers[row[OPERANDS + count], lane]
            for part in range(count):
                registers[row[OPERANDS + part], lane] = whole >> bits * part
        else:
            whole = 0
            for part in range(count):
                value = registers[row[OPERANDS + 1 + part], lane]
                whole |= integer(value, ins.UNSIGNED, bits) << bits * part
            registers[row[OPERANDS], lane] = whole


def _entry_point():
    """Return the function that Python calls, which is cached on disk.

    Numba would miss a change to another file. It does key its cache on a closure's variables.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    fingerprint = int(hashlib.sha256(sources).hexdigest()[:12], 16)

    @numba.njit(cache=True, nogil=True)
    def run_programs(machine, programs):
        for program in programs:
            _run_program(machine, program)
        return fingerprint

    return run_programs


run_programs = _entry_point()
