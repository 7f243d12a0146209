"""Compile a kernel for one formula or metric, and keep the machine code on disk."""

import hashlib
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core import event

from .. import formulas, status
from .intrinsics import VECTOR_BYTES

# Kernels may reorder their sums. Helpers and formulas may not reorder anything, so an entry that
# equals its row's state gives a gain of exactly zero in every kernel.
_REORDER = {"reassoc", "nsz", "contract"}
helper: Any = numba.njit(fastmath=False, error_model="numpy", forceinline=True)

op: Any = ModuleType("op")
op.maximum = helper(lambda x, y: x if x > y else y)
op.minimum = helper(lambda x, y: x if x < y else y)
op.where = helper(lambda condition, x, y: x if condition else y)
op.sqrt, op.log1p = np.sqrt, np.log1p


class _Announcer(event.Listener):
    def on_start(self, _: object) -> None:
        status.compiling += 1

    def on_end(self, _: object) -> None:
        status.compiling -= 1


event.register("numba:compile", _Announcer())


@cache
def compiled(kernel: Any, *, sees_nan: bool = False, **constants: Any) -> Any:
    """Return `kernel` as serial machine code that frees the GIL, with these globals fixed."""
    label = "_".join(str(getattr(value, "__name__", value)) for value in constants.values())
    if "formula" in constants:
        constants["formula"] = helper(formulas.rebound(constants["formula"], op=op))
    function = formulas.rebound(kernel, **constants)
    # Numba keys its cache on the name, and overlooks globals and helpers in other files.
    function.__qualname__ = f"{kernel.__name__}_{label}_{VECTOR_BYTES}_{_fingerprint()}"
    fastmath = _REORDER if sees_nan else _REORDER | {"nnan"}
    options: Any = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable: compile in every process
        return numba.njit(**options)(function)


@cache
def _fingerprint() -> str:
    here = Path(__file__).parent
    files = [*sorted(here.glob("*.py")), here.parent / "formulas.py", here.parent / "sources.py"]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]
