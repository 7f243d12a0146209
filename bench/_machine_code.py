"""Compile kernels for a GPU that is not there, through the real launchers, and read the result.

It replaces Triton's driver, so it needs a process of its own.
"""

import re
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import triton
from triton.backends.compiler import GPUTarget

from torchsub.kernels.cuda import launch, tiles

TOOLS = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"


class Loop(NamedTuple):
    own: list[str]  # the operations of one trip, without those of inner loops
    inner: list["Loop"]


class _Driver:
    def __init__(self, architecture: int) -> None:
        self.architecture = architecture

    def get_current_device(self) -> int:
        return self.architecture  # so that each has its own compiled kernels

    def get_current_stream(self, device: int) -> int:
        return 0

    def get_current_target(self) -> Any:
        return GPUTarget("cuda", self.architecture, 32)


def binaries(architecture: int, work: Callable[[], object]) -> list[tuple[dict[str, Any], Any]]:
    """The constants and the compiled kernel of each launch that `work` makes. None is run."""
    found = []

    def record(function: Any, programs: int, *arguments: Any, **constants: Any) -> None:
        binary = function.warmup(*arguments, grid=(programs,), **constants, **launch.OPTIONS)
        found.append((constants, binary))

    triton.runtime.driver.set_active(_Driver(architecture))
    launch.start = record
    launch.capability = tiles.capability = lambda device: divmod(architecture, 10)
    work()
    return found


def dump(binary: Any, what: str) -> str:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary.asm["cubin"])
        command = [str(TOOLS / "cuobjdump"), what, file.name]
        return subprocess.check_output(
            command, text=True, env={"PATH": str(TOOLS)}, stderr=subprocess.PIPE
        )


def loops(binary: Any) -> list[Loop]:
    """The outermost loops. A loop is a branch backwards."""
    lines = re.findall(
        r"/\*([0-9a-f]{4,})\*/\s+(?:@\S+\s+)?(\S+?)(\s[^;]*)?;", dump(binary, "-sass")
    )
    operations = {int(address, 16): name for address, name, _ in lines}
    ends: dict[int, int] = {}
    for address, name, rest in lines:
        target = re.search(r"0x([0-9a-f]+)\s*$", rest)
        if name.startswith("BRA") and target and int(target[1], 16) < int(address, 16):
            ends[int(target[1], 16)] = int(address, 16)

    def within(start: int, stop: int, is_loop: bool) -> Loop:
        loop, skipped = Loop([], []), -1
        for address, name in operations.items():
            if start <= address <= stop and address > skipped:
                if address in ends and not (is_loop and address == start):
                    skipped = ends[address]
                    loop.inner.append(within(address, skipped, True))
                else:
                    loop.own.append(name)
        return loop

    return within(0, max(operations), False).inner
