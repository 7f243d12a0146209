"""Compile a kernel for one formula, metric or dtype, and keep the machine code on disk.

A kernel is a C function, with the signature that its annotations give. So kernels call each
other, and threads call kernels, without Python, and each is compiled once whoever calls it.
"""

import ctypes
import hashlib
from functools import cache, cached_property
from pathlib import Path
from types import ModuleType
from typing import Any, get_type_hints

import llvmlite.binding as llvm
import numba
import numpy as np
import torch
from numba import types
from numba.core import event

from .. import formulas, links, status
from . import intrinsics
from .structs import addresser, numba_type

# Kernels may reorder their sums. Helpers and formulas may not reorder anything, so an entry that
# equals its row's state gives a gain of exactly zero in every kernel.
_REORDER = {"reassoc", "nsz", "contract"}
_LEAN: Any = {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
helper: Any = numba.njit(
    fastmath=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_LEAN
)
# Numba has no 16-bit floats: see `intrinsics.as_float64`.
_AS_BITS = {torch.float16: types.uint16, torch.bfloat16: types.int16}

op: Any = ModuleType("op")
op.maximum, op.minimum, op.where = intrinsics.maximum, intrinsics.minimum, intrinsics.where
op.sqrt, op.log1p, op.exp = np.sqrt, np.log1p, np.exp


@helper
def _exp_in_vectors(given: float) -> float:
    """For an exponent of at most 0, to the last bit or so. A library call would be scalar."""
    x = intrinsics.maximum(given, -708.0)
    biased = x * 1.4426950408889634 + 6755399441055744.0
    whole = biased - 6755399441055744.0
    r = x - whole * 0.6931471803691238 - whole * 1.9082149292705877e-10
    p = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
    p = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * p)))
    p = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * p))))
    return intrinsics.where(given < -708, 0.0, p * intrinsics.two_to_the(biased))


link_op: Any = ModuleType("link_op")
link_op.where, link_op.sqrt, link_op.exp = op.where, op.sqrt, _exp_in_vectors


class _Announcer(event.Listener):
    def on_start(self, _: object) -> None:
        status.compiling += 1

    def on_end(self, _: object) -> None:
        status.compiling -= 1


event.register("numba:compiler_lock", _Announcer())


class Kernel:
    """Serial machine code that frees the GIL. It is compiled, or loaded, when first needed."""

    def __init__(self, function: Any, exact: bool = False, **constants: Any) -> None:
        self.function, self.exact, self.constants = function, exact, constants
        labels = (str(getattr(value, "__name__", value)) for value in constants.values())
        self.__name__ = "_".join([function.__name__, *labels]).replace("torch.", "")

    def __call__(self, *arguments: Any) -> Any:
        native, converters = self._native
        return native(*[convert(value) for convert, value in zip(converters, arguments)])

    @cached_property
    def address(self) -> int:
        return self._code.address

    @cached_property
    def _hints(self) -> tuple[Any, list[Any]]:
        hints = get_type_hints(self.function, include_extras=True)
        return hints.pop("return"), list(hints.values())

    @cached_property
    def _signature(self) -> Any:
        return numba_type(self._hints[0])(*map(numba_type, self._hints[1]))

    @cached_property
    def _native(self) -> tuple[Any, list[Any]]:
        kinds: Any = {int: ctypes.c_int64, float: ctypes.c_double, type(None): None}
        result, hints = self._hints
        prototype = ctypes.CFUNCTYPE(*(kinds.get(h, ctypes.c_void_p) for h in (result, *hints)))
        return prototype(self.address), [addresser(hint) for hint in hints]

    @cached_property
    def external(self) -> Any:
        """This kernel as another's code sees it. A name, unlike an address, can be cached."""
        name = f"torchsub_{self.function.__module__.rpartition('.')[2]}_{self.__name__}"
        llvm.add_symbol(name, self.address)
        return types.ExternalFunction(name, self._signature)

    @cached_property
    def _code(self) -> Any:
        known = {**self.function.__globals__, **self.constants}
        used = (name for name in self.function.__code__.co_names if name in known)
        function = formulas.rebound(self.function, **{name: _seen(known[name]) for name in used})
        # Numba keys its cache on the name, and overlooks globals and helpers in other files.
        label = hashlib.sha256(f"{self.__name__} {intrinsics.VECTOR_BYTES}".encode())
        function.__qualname__ = f"{function.__name__}_{label.hexdigest()[:12]}_{_fingerprint()}"
        options = {"fastmath": False if self.exact else _REORDER | {"nnan"}, **_LEAN}
        try:
            return numba.cfunc(self._signature, cache=True, **options)(function)
        except RuntimeError:  # no folder is writable: compile in every process
            return numba.cfunc(self._signature, **options)(function)


@cache
def compiled(function: Any, **constants: Any) -> Any:
    """`function` with these globals fixed: formulas, dtypes, other kernels and plain values.

    With `exact=True` its arithmetic is as written, and may meet NaN.
    """
    return Kernel(function, **constants)


def routine(function: Any) -> Any:
    """Declare a kernel that has one variant, and exact arithmetic. Others may call it by name."""
    return Kernel(function, exact=True)


def _seen(value: Any) -> Any:
    """What compiled code sees in the place of a global."""
    if isinstance(value, Kernel):
        return value.external
    if isinstance(value, torch.dtype):
        return _AS_BITS.get(value) or getattr(types, str(value).removeprefix("torch."))
    return _inlined(value) if formulas.is_compilable(value) else value


@cache
def _inlined(formula: formulas.Formula) -> Any:
    return helper(
        formulas.rebound(formula, op=link_op if formula.__module__ == links.__name__ else op)
    )


@cache
def _fingerprint() -> str:
    here = Path(__file__).parent
    files = [*sorted(here.rglob("*.py")), *sorted(here.parent.glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]
