"""An executor of PTX, which runs on the CPU what Triton compiles for an NVIDIA A100 (sm_80).

PTX is the assembly language that Triton hands to NVIDIA's assembler. Executing it checks all of
Triton's compiler: the layouts, the barriers, the pipelined copies, the tensor-core fragments, and
how literals were rounded. The semantics are those of NVIDIA's "Parallel Thread Execution ISA".

A kernel is assembled into a table of instructions, which an interpreter in Numba then runs.
Programs (thread blocks) run one after another, in a seeded random order. Within one, the warps take
turns from barrier to barrier, in a new random order each time. These faults raise `PtxFault`:

- an opcode, a modifier or an operand that the executor does not know;
- an address outside the launch's tensors or its shared memory, or one that is misaligned;
- two accesses to one address, of which one changes it, with no barrier between them;
- warps that wait at different barriers, or lanes that cannot meet at a warp-wide instruction.

It does not cover NVIDIA's assembler, the instructions of sm_90, the driver, or the order of
atomic operations beyond those that the random schedules give. Approximate instructions, such as
`ex2.approx`, are rounded correctly here.

    device.py         `install`, which sends the package's launches here; one launch
    assembler.py      from the text to the table of instructions
    instructions.py   the layout of that table, and its operation codes
    warps.py          the scheduler, divergence, and the warp-wide instructions
    arithmetic.py     the instructions that one thread computes alone
    transfers.py      loads, stores, atomics and asynchronous copies
    memory.py         the checks of addresses and of races
    tensor_cores.py   matrix products, with the hardware's rounding
"""
