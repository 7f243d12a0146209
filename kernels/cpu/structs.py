"""Records that Python fills and kernels read and write through one pointer.

Numba's own arrays and tuples are passed by value, seven words to an array. That makes a kernel
slow to compile, and ties it to the dtypes of every kernel that it calls.
"""

from __future__ import annotations

import ctypes
from array import array
from typing import Annotated, Any, ClassVar, get_type_hints

import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core.imputils import lower_getattr_generic, lower_setattr_generic
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, models, register_model

# The first element of a contiguous tensor or array, or None.
Doubles = Annotated[Any, "float64"]
Longs = Annotated[Any, "int64"]
Ints = Annotated[Any, "int32"]
Flags = Annotated[Any, "bool"]
Memory = Annotated[Any, None]  # of any dtype and strides: see `intrinsics.typed`


# NumPy's C interface puts an array's address just after the object's header. Reading it there is
# ten times as fast as asking.
_DATA, _data_of = object.__basicsize__, ctypes.c_void_p.from_address


class Struct:
    """Its annotated fields take a word each, and start as 0. It keeps alive what it points to."""

    _hints: ClassVar[dict[str, Any]] = {}
    _blank: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        cls._hints = {name: hint for name, hint in hints.items() if not name.startswith("_")}
        cls._blank = array("q", [0] * len(cls._hints))
        for place, (name, hint) in enumerate(cls._hints.items()):
            setattr(cls, name, _field(place, hint))

    def __init__(self, **fields: Any) -> None:
        self.words, self.held = self._blank[:], dict[int, Any]()
        self.reals = memoryview(self.words).cast("B").cast("d")
        self.address = self.words.buffer_info()[0]
        self.update(**fields)

    def update(self, **fields: Any) -> None:
        for name, value in fields.items():
            getattr(type(self), name).fset(self, value)

    @classmethod
    def numba_type(cls) -> Any:
        fields = tuple((name, numba_type(hint)) for name, hint in cls._hints.items())
        return _Reference(cls.__name__, fields)


def numba_type(hint: Any) -> Any:
    if isinstance(hint, type):
        plain = {int: types.int64, float: types.float64, type(None): types.void}
        return hint.numba_type() if issubclass(hint, Struct) else plain[hint]
    dtype = hint.__metadata__[0]
    return types.CPointer(types.uint8 if dtype in (None, "bool") else getattr(types, dtype))


def addresser(hint: Any) -> Any:
    """The function from a Python value to the word that stands for it."""
    if isinstance(hint, type):
        return (lambda value: value.address) if issubclass(hint, Struct) else hint
    name = hint.__metadata__[0]
    dtypes = name and (getattr(torch, name), np.dtype(name))

    def address(value: Any) -> int:
        if value is None:
            return 0
        is_array = isinstance(value, np.ndarray)
        if dtypes and not (
            value.dtype == dtypes[is_array]
            and (value.flags.c_contiguous if is_array else value.is_contiguous() and value.is_cpu)
        ):
            raise TypeError(f"A kernel needs contiguous {name} on the host, not {value.dtype}.")
        return _data_of(id(value) + _DATA).value or 0 if is_array else value.data_ptr()

    return address


def _field(place: int, hint: Any) -> property:
    address = addresser(hint)

    def set_number(self: Any, value: Any) -> None:
        (self.words if hint is int else self.reals)[place] = value

    def set_pointer(self: Any, value: Any) -> None:
        self.words[place], self.held[place] = address(value), value

    if hint in (int, float):
        return property(lambda self: (self.words if hint is int else self.reals)[place], set_number)
    return property(lambda self: self.held.get(place), set_pointer)


class _Reference(types.Type):
    def __init__(self, name: str, fields: tuple[tuple[str, Any], ...]) -> None:
        self.fields = dict(fields)
        super().__init__(name)


register_model(_Reference)(models.OpaqueModel)


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, struct: _Reference, name: str) -> Any:
        return struct.fields.get(name)


def _slot(context: Any, builder: Any, struct: _Reference, pointer: Any, name: str) -> Any:
    place = builder.gep(pointer, [ir.IntType(64)(8 * list(struct.fields).index(name))])
    return builder.bitcast(place, context.get_value_type(struct.fields[name]).as_pointer())


@lower_getattr_generic(_Reference)
def _get(context: Any, builder: Any, struct: _Reference, pointer: Any, name: str) -> Any:
    return builder.load(_slot(context, builder, struct, pointer, name))


@lower_setattr_generic(_Reference)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    builder.store(arguments[1], _slot(context, builder, signature.args[0], arguments[0], name))
