"""Global and shared memory, with checks of every address and of every pair of accesses.

The kernel reads and writes the tensors' own memory. For each element, a shadow table remembers its
last write and its last read by a *stamp*: the epoch, and who made the access. An epoch is the time
between two barriers of one program, and epochs are numbered through the whole launch.

Two accesses race if one changes the value, and either they are in one epoch and by different
actors, or they are in different programs. In global memory, an actor is a thread. In shared
memory it is a warp, since Triton lets a warp's lanes exchange values without a block's barrier.
"""

from typing import NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from .instructions import PtxFault, compiled, inlined

# The columns of `Space.regions`.
START, STOP, HOST_OFFSET, FIRST_SLOT, ELEMENT_BYTES = range(5)
# The columns of `Space.shadow`.
ADDRESS, LAST_WRITE, LAST_READ = range(3)
# The elements of `Space.clock`: the present epoch, and the program's first.
EPOCH, FIRST_EPOCH = range(2)
ATOMIC_ACTOR, SEVERAL_ACTORS, _ACTORS = 4094, 4095, 4096
_MAX_SLOTS = 1 << 23  # Beyond so many elements, some share a slot, and old accesses are forgotten.


class Space(NamedTuple):
    """Global memory, or a program's shared memory."""

    regions: np.ndarray  # the ranges of addresses that may be used
    shadow: np.ndarray
    clock: np.ndarray
    is_shared: bool


def global_space(tensors, clock):
    """Return the space that reaches from each tensor's first element to its last."""
    merged = []
    for start, stop, element_bytes in sorted(_extent(t) for t in tensors if t.numel()):
        if merged and start < merged[-1][1]:
            first = merged.pop()
            start, stop, element_bytes = first[0], max(first[1], stop), min(first[2], element_bytes)
        merged.append((start, stop, element_bytes))
    regions, slots = np.zeros((len(merged), 5), np.int64), 0
    for region, (start, stop, element_bytes) in zip(regions, merged):
        region[:] = start, stop, 0, slots, element_bytes
        slots += (stop - start) // element_bytes
    return Space(regions, _new_shadow(slots), clock, False)


def shared_space(buffer, clock):
    """Return the space whose addresses are the positions in an array of bytes."""
    regions = np.array([[0, len(buffer), buffer.ctypes.data, 0, 1]])
    return Space(regions, _new_shadow(len(buffer)), clock, True)


def _extent(tensor):
    last = sum((size - 1) * stride for size, stride in zip(tensor.shape, tensor.stride()))
    start, element_bytes = tensor.data_ptr(), tensor.element_size()
    return start, start + (last + 1) * element_bytes, element_bytes


def _new_shadow(slots):
    return np.zeros((min(1 << slots.bit_length(), _MAX_SLOTS), 3), np.int64)


@intrinsic
def _bytes_at(context, address):
    kind = types.CPointer(types.uint8)

    def generate(context, builder, signature, values):
        return builder.inttoptr(values[0], context.get_value_type(kind))

    return kind(types.int64), generate


@inlined
def check_alignment(address, size):
    if address & (size - 1):
        raise PtxFault("An address is misaligned")


@compiled
def read(space, address, size, thread):
    """Return the `size` bytes at `address`, of which there are at most 8."""
    region = _region_of(space, address, size)
    _record(space, region, address, size, thread, False, False)
    return _value_at(address + space.regions[region, HOST_OFFSET], size)


@compiled
def write(space, address, size, thread, value):
    """Store the low `size` bytes of `value`."""
    region = _region_of(space, address, size)
    host_address = address + space.regions[region, HOST_OFFSET]
    changes = (_value_at(host_address, size) ^ value) << (64 - 8 * size) != 0
    _record(space, region, address, size, thread, True, changes)
    for place in range(size):
        _bytes_at(host_address)[place] = value >> 8 * place


@inlined
def _value_at(host_address, size):
    value = 0
    for place in range(size):
        value |= np.int64(_bytes_at(host_address)[place]) << 8 * place
    return value


@inlined
def _region_of(space, address, size):
    for region in range(len(space.regions)):
        if space.regions[region, START] <= address <= space.regions[region, STOP] - size:
            return region
    if space.is_shared:
        raise PtxFault("An address lies outside the shared memory")
    raise PtxFault("An address lies outside all the tensors")


@inlined
def _record(space, region, address, size, thread, is_write, changes):
    """Check an access against the earlier ones, and remember it."""
    shadow, step = space.shadow, space.regions[region, ELEMENT_BYTES]
    stamp = space.clock[EPOCH] * _ACTORS + (thread >> 5 if space.is_shared else thread)
    slot = space.regions[region, FIRST_SLOT] + (address - space.regions[region, START]) // step
    for element in range(address, address + size, step):
        slot &= len(shadow) - 1
        if shadow[slot, ADDRESS] != element:
            shadow[slot, ADDRESS], shadow[slot, LAST_WRITE], shadow[slot, LAST_READ] = element, 0, 0
        last_read = shadow[slot, LAST_READ]
        follows_read = _is_unordered(space, last_read, stamp)
        follows_write = _is_unordered(space, shadow[slot, LAST_WRITE], stamp)
        if (changes and (follows_read or follows_write)) or (follows_write and not is_write):
            if space.is_shared:
                raise PtxFault("There is a race in shared memory")
            raise PtxFault("There is a race in global memory")
        if not is_write:  # Of two unordered reads, the earlier epoch is the one to remember.
            shadow[slot, LAST_READ] = last_read | SEVERAL_ACTORS if follows_read else stamp
        elif changes:
            shadow[slot, LAST_WRITE] = stamp
        slot += 1


@inlined
def _is_unordered(space, earlier, stamp):
    """Return whether nothing orders the access with the stamp `earlier` before the present one."""
    if not earlier or earlier % _ACTORS == stamp % _ACTORS == ATOMIC_ACTOR:
        return False
    if earlier // _ACTORS < space.clock[FIRST_EPOCH]:  # It was made by another program.
        return not space.is_shared
    return earlier // _ACTORS == space.clock[EPOCH] and earlier != stamp
