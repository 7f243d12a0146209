"""torch's OpenMP runtime, and how to keep it working across a fork.

A fork copies the runtime's list of threads but not the threads, so the child's first threaded
operation waits for ever. Dismissing them just before the fork lets both sides start their own.
"""

import ctypes
import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

import torch

_SOFT_PAUSE = 1
_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags of a process


@cache
def function(name: str) -> Any:
    """One of the runtime's C functions, or None where it cannot be reached."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        return ctypes.CDLL(str(Path(torch.__file__).parent / "lib" / "libtorch_cpu.so"))[name]
    except (OSError, AttributeError):
        return None


def _was_forked() -> bool:
    try:
        fields = Path("/proc/self/stat").read_text().rpartition(")")[2].split()
        return bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)
    except (OSError, ValueError, IndexError):
        return False


# Whether this process may have inherited a list of threads that it does not have.
is_stale = _was_forked()
_dismissed = False


def _before_fork() -> None:
    global _dismissed
    pause = function("omp_pause_resource_all")
    _dismissed = not is_stale and pause is not None and pause(_SOFT_PAUSE) == 0


def _in_child() -> None:
    global is_stale
    is_stale = not _dismissed


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)
