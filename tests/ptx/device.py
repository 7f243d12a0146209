"""Compiles a launch with Triton, and executes it on tensors that are in the host's memory."""

from collections import Counter
from functools import cache

import numpy as np
import torch
import triton
from triton.backends.compiler import GPUTarget

from torchsub.kernels.cuda import launch

from . import instructions as ins
from . import memory, transfers, warps
from .assembler import assemble
from .instructions import LANES, PtxFault

ARCHITECTURE = 80
launched = Counter()  # the launches of each kernel, by its name
multiplications = Counter()  # of floating-point numbers, by the bits of the factors
_assembled = cache(assemble)


class _Driver:
    """A replacement for Triton's driver, which reports an A100."""

    def get_current_device(self):
        return ARCHITECTURE  # Triton keeps compiled kernels by device.

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        return GPUTarget("cuda", ARCHITECTURE, LANES)


def install(monkeypatch, seed=0, edit=str):
    """Execute every launch from now on. `edit` may change the PTX first, to break it on purpose."""
    rng = np.random.default_rng(seed)

    def start(function, programs, *arguments, **constants):
        on_host = [getattr(argument, "host_tensor", argument) for argument in arguments]
        binary = function.warmup(*on_host, grid=(programs,), **constants, **launch.OPTIONS)
        execute(edit(binary.asm["ptx"]), binary.metadata, programs, on_host, rng)

    monkeypatch.setattr(triton.runtime.driver, "_active", _Driver())
    monkeypatch.setattr(launch, "start", start)
    # A kernel that fails must not be replaced by plain torch.
    monkeypatch.setattr(launch, "LaunchError", PtxFault)


def execute(ptx, metadata, programs, arguments, rng):
    """Run a kernel's programs. `metadata` has its `num_warps` and its bytes of `shared` memory."""
    kernel, count = _assembled(ptx), metadata.num_warps
    values = kernel.values.copy()
    for number, argument in enumerate(arguments):
        if (register := kernel.registers.get(f"{kernel.name}_param_{number}")) is not None:
            values[register] = argument.data_ptr() if torch.is_tensor(argument) else argument
    registers = np.empty((count, len(values), LANES), np.int64)
    registers[:] = values[:, None]
    registers[:, kernel.registers["%tid.x"]] = np.arange(count * LANES).reshape(count, LANES)
    registers[:, kernel.registers["%laneid"]] = np.arange(LANES)
    clock, shared_bytes = np.zeros(2, np.int64), np.empty(metadata.shared, np.uint8)
    machine = warps.Machine(
        kernel.code,
        registers,
        counters=np.zeros((count, LANES), np.int64),
        queues=np.zeros((count, transfers.QUEUE_ROWS if "cp.async" in ptx else 1, 4), np.int64),
        order=np.arange(count),
        global_space=memory.global_space(filter(torch.is_tensor, arguments), clock),
        shared_space=memory.shared_space(shared_bytes, clock),
        shared_bytes=shared_bytes,
        status=np.array([0, 0, rng.integers(2**62)]),
        executions=np.zeros(len(kernel.code), np.int64),
        lane_scratch=np.zeros(LANES, np.int64),
        matrix_scratch=np.zeros((2, 16, 32)),
    )
    try:
        warps.run_programs(machine, rng.permutation(programs))
    except PtxFault as fault:
        counter, program = machine.status[[warps.COUNTER, warps.PROGRAM]]
        raise PtxFault(f"{fault}: {kernel.sources[counter]}, in program {program}") from None
    launched[kernel.name] += 1
    _count_multiplications(kernel.code, machine.executions)


def _count_multiplications(code, executions):
    """Add to `multiplications`. Idle lanes count too, since they take the same time."""
    operation, bits = code[:, ins.OPERATION], code[:, ins.BITS]
    each = LANES * np.isin(operation, (ins.MULTIPLY, ins.MULTIPLY_ADD))
    # A matrix product has LANES · COUNT sums, and the terms of each are in four lanes' registers.
    depth = 4 * code[:, ins.MODE] * np.maximum(1, 32 // bits)
    each += (operation == ins.MATRIX_PRODUCT) * LANES * code[:, ins.COUNT] * depth
    for size in (16, 32, 64):
        is_counted = (bits == size) & (code[:, ins.KIND] >= ins.FLOAT)
        multiplications[size] += int(each[is_counted] @ executions[is_counted])
