"""Compiles Python functions to C functions with Numba, and caches the machine code on disk.

A kernel's C signature comes from its annotations: int, float, the pointer types of `structs.py`,
and `Struct` records. Kernels can therefore call each other, and threads can call kernels, without
Python. Each is compiled once, however many others call it. There are three forms:

    @kernel                          a kernel with one variant
    compiled(function, **constants)  a variant of `function`, in which the constants replace its
                                     module's globals of the same names
    @helper                          a small function that is inlined into its callers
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
from .structs import converter_for, numba_type

# Kernels may reorder their sums, unless they are `exact`. Helpers and formulas may not reorder
# anything, so an entry that equals its row's state gives a gain of exactly zero in every kernel.
_REORDER = {"reassoc", "nsz", "contract"}
# Kernels raise no exceptions and allocate nothing, so they need none of Numba's runtime.
_NO_RUNTIME: Any = {"error_model": "numpy", "_nrt": False, "no_rewrites": True}
helper: Any = numba.njit(
    fastmath=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_NO_RUNTIME
)
# Numba has no 16-bit floats, so they are passed as integers. See `intrinsics.as_float64`.
_HALF_AS_INTEGER = {torch.float16: types.uint16, torch.bfloat16: types.int16}

# Formulas call `op.maximum` and so on. In compiled code, this namespace replaces torch as `op`.
op: Any = ModuleType("op")
op.maximum, op.minimum, op.where = intrinsics.maximum, intrinsics.minimum, intrinsics.where
op.sqrt, op.log1p, op.exp = np.sqrt, np.log1p, np.exp


@helper
def _simd_exp(exponent: float) -> float:
    """Return exp(exponent) for an exponent of at most 0, to about the last bit.

    Unlike a library call, this can be vectorised. It writes the exponent as n·ln 2 + r, and returns
    2ⁿ times a Taylor polynomial in r.
    """
    x = intrinsics.maximum(exponent, -708.0)
    # Adding 1.5·2⁵² rounds x / ln 2 to the integer n, and leaves n in the low bits.
    biased = x * 1.4426950408889634 + 6755399441055744.0
    whole = biased - 6755399441055744.0
    # The two constants add up to ln 2. The first is short, so that its product is exact.
    r = x - whole * 0.6931471803691238 - whole * 1.9082149292705877e-10
    p = 1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600)))
    p = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * p)))
    p = 1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * p))))
    return intrinsics.where(exponent < -708, 0.0, p * intrinsics.power_of_two(biased))


# The `op` of links, whose exponents are never positive.
link_op: Any = ModuleType("link_op")
link_op.where, link_op.sqrt, link_op.exp = op.where, op.sqrt, _simd_exp


class _CompilationListener(event.Listener):
    """Counts the compilations under way, so that the progress display can mention them."""

    def on_start(self, _: object) -> None:
        status.compiling += 1

    def on_end(self, _: object) -> None:
        status.compiling -= 1


event.register("numba:compiler_lock", _CompilationListener())


class Kernel:
    """A single-threaded C function that releases the GIL. It is compiled or loaded on first use.

    Python can call it directly, with tensors or arrays for its pointers. `address` is its function
    pointer.
    """

    def __init__(self, function: Any, exact: bool = False, **constants: Any) -> None:
        self.function, self.exact, self.constants = function, exact, constants
        labels = (str(getattr(value, "__name__", value)) for value in constants.values())
        self.__name__ = "_".join([function.__name__, *labels]).replace("torch.", "")

    def __call__(self, *arguments: Any) -> Any:
        native, converters = self._native
        # ctypes passes None as a null pointer.
        return native(
            *[v if v is None else convert(v) for convert, v in zip(converters, arguments)]
        )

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
        """The ctypes function, and a converter for each of its arguments."""
        kinds: Any = {int: ctypes.c_int64, float: ctypes.c_double, type(None): None}
        result, hints = self._hints
        prototype = ctypes.CFUNCTYPE(*(kinds.get(h, ctypes.c_void_p) for h in (result, *hints)))
        return prototype(self.address), [converter_for(hint) for hint in hints]

    @cached_property
    def external(self) -> Any:
        """The symbol by which other kernels call this one.

        Code that refers to a name can be cached on disk, and code that holds an address cannot.
        """
        name = f"torchsub_{self.function.__module__.rpartition('.')[2]}_{self.__name__}"
        llvm.add_symbol(name, self.address)
        return types.ExternalFunction(name, self._signature)

    @cached_property
    def _code(self) -> Any:
        """The compiled function, from the disk cache if possible."""
        known = {**self.function.__globals__, **self.constants}
        used = (name for name in self.function.__code__.co_names if name in known)
        function = formulas.with_globals(
            self.function, **{name: _compiled_global(known[name]) for name in used}
        )
        # Numba keys its cache on the function's name, and ignores globals and helpers in other
        # files. So the name includes hashes of the constants, the SIMD width and all sources.
        label = hashlib.sha256(f"{self.__name__} {intrinsics.VECTOR_BYTES}".encode())
        function.__qualname__ = f"{function.__name__}_{label.hexdigest()[:12]}_{_fingerprint()}"
        options = {"fastmath": False if self.exact else _REORDER | {"nnan"}, **_NO_RUNTIME}
        try:
            return numba.cfunc(self._signature, cache=True, **options)(function)
        except RuntimeError:  # no folder is writable: compile in every process
            return numba.cfunc(self._signature, **options)(function)


@cache
def compiled(function: Any, **constants: Any) -> Any:
    """Return the kernel for `function`, with `constants` in the place of its globals.

    A constant is a formula, a dtype, another kernel or a plain value. By default, the compiler may
    reorder arithmetic and assume that there is no NaN. `exact=True` forbids both.
    """
    return Kernel(function, **constants)


def kernel(function: Any) -> Any:
    """Declare a kernel that has one variant and exact arithmetic. Kernels may call it by name."""
    return Kernel(function, exact=True)


def _compiled_global(value: Any) -> Any:
    """Return what compiled code should see in the place of a global with this value."""
    if isinstance(value, Kernel):
        return value.external
    if isinstance(value, torch.dtype):
        return _HALF_AS_INTEGER.get(value) or getattr(types, str(value).removeprefix("torch."))
    return _inlined(value) if formulas.is_compilable(value) else value


@cache
def _inlined(formula: formulas.Formula) -> Any:
    """Return `formula` as a helper, with compiled operations in the place of torch's."""
    return helper(
        formulas.with_globals(formula, op=link_op if formula.__module__ == links.__name__ else op)
    )


@cache
def _fingerprint() -> str:
    """Return a hash of all source files that CPU kernels can depend on."""
    here = Path(__file__).parent
    files = [*sorted(here.rglob("*.py")), *sorted(here.parent.glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:10]
