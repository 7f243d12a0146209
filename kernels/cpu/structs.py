"""C structs that Python fills, and that kernels read and write through one pointer.

Numba passes its own arrays and tuples by value, with seven machine words for each array. That makes
a kernel slow to compile, and ties it to the dtypes of every kernel that it calls. The second half
of this file teaches Numba to read and write a struct's fields as attributes.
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

# Annotations for pointers. Python passes a contiguous tensor or array of that dtype on the host, or
# None. The kernel receives the address of the first element, or a null pointer.
Doubles = Annotated[Any, "float64"]
Floats = Annotated[Any, "float32"]
Longs = Annotated[Any, "int64"]
Ints = Annotated[Any, "int32"]
Flags = Annotated[Any, "bool"]
Memory = Annotated[Any, None]  # any dtype and strides; a kernel casts it with `intrinsics.typed`


# NumPy's C interface stores an array's data pointer just after the object's header. Reading it
# there is ten times as fast as going through the array's attributes.
_DATA_OFFSET, _pointer_at = object.__basicsize__, ctypes.c_void_p.from_address


class Struct:
    """The base class of structs. A subclass declares its fields by annotations.

    Each field takes 8 bytes and starts as 0. A pointer field keeps its tensor or array alive.
    Reading it in Python gives the object that Python last assigned, even if a kernel has changed
    the pointer.
    """

    _hints: ClassVar[dict[str, Any]] = {}
    _zeros: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        cls._hints = {name: hint for name, hint in hints.items() if not name.startswith("_")}
        cls._zeros = array("q", [0] * len(cls._hints))
        for position, (name, hint) in enumerate(cls._hints.items()):
            setattr(cls, name, _field(position, hint))

    def __init__(self, **fields: Any) -> None:
        self.as_ints, self.referents = self._zeros[:], dict[int, Any]()
        self.as_floats = memoryview(self.as_ints).cast("B").cast("d")
        self.address = self.as_ints.buffer_info()[0]
        self.update(**fields)

    def update(self, **fields: Any) -> None:
        """Set several fields. An unknown name is an error."""
        for name, value in fields.items():
            getattr(type(self), name).fset(self, value)

    @classmethod
    def numba_type(cls) -> Any:
        fields = tuple((name, numba_type(hint)) for name, hint in cls._hints.items())
        return _StructPointer(cls.__name__, fields)


def numba_type(hint: Any) -> Any:
    """Return the Numba type for the annotation of a field, an argument or a result."""
    if isinstance(hint, type):
        plain = {int: types.int64, float: types.float64, type(None): types.void}
        return hint.numba_type() if issubclass(hint, Struct) else plain[hint]
    dtype = hint.__metadata__[0]
    return types.CPointer(types.uint8 if dtype in (None, "bool") else getattr(types, dtype))


def converter_for(hint: Any) -> Any:
    """Return the function that converts a Python value with this annotation to a number or address.

    For a typed pointer, that function checks the dtype, the layout and the device.
    """
    if isinstance(hint, type):
        return (lambda value: value.address) if issubclass(hint, Struct) else hint
    name = hint.__metadata__[0]
    dtypes = name and (getattr(torch, name), np.dtype(name))

    def address(value: Any) -> int:
        if not dtypes and type(value) is torch.Tensor:  # the commonest case needs no check
            return value.data_ptr()
        if value is None:
            return 0
        is_array = isinstance(value, np.ndarray)
        if dtypes and not (
            value.dtype == dtypes[is_array]
            and (value.flags.c_contiguous if is_array else value.is_contiguous() and value.is_cpu)
        ):
            raise TypeError(f"A kernel needs contiguous {name} on the host, not {value.dtype}.")
        return _pointer_at(id(value) + _DATA_OFFSET).value or 0 if is_array else value.data_ptr()

    return address


def _field(position: int, hint: Any) -> property:
    """Return the property through which Python reads and writes the field at `position`."""
    address = converter_for(hint)

    def set_number(self: Any, value: Any) -> None:
        (self.as_ints if hint is int else self.as_floats)[position] = value

    def set_pointer(self: Any, value: Any) -> None:
        self.as_ints[position], self.referents[position] = address(value), value

    if hint in (int, float):
        return property(
            lambda self: (self.as_ints if hint is int else self.as_floats)[position], set_number
        )
    return property(lambda self: self.referents.get(position), set_pointer)


class _StructPointer(types.Type):
    """The Numba type of a pointer to a struct."""

    def __init__(self, name: str, fields: tuple[tuple[str, Any], ...]) -> None:
        self.fields = dict(fields)
        super().__init__(name)


register_model(_StructPointer)(models.OpaqueModel)


@infer_getattr
class _FieldTyping(AttributeTemplate):
    """Tells Numba's type inference the type of each field."""

    key = _StructPointer

    def generic_resolve(self, struct: _StructPointer, name: str) -> Any:
        return struct.fields.get(name)


def _field_pointer(
    context: Any, builder: Any, struct: _StructPointer, pointer: Any, name: str
) -> Any:
    position = builder.gep(pointer, [ir.IntType(64)(8 * list(struct.fields).index(name))])
    return builder.bitcast(position, context.get_value_type(struct.fields[name]).as_pointer())


@lower_getattr_generic(_StructPointer)
def _get(context: Any, builder: Any, struct: _StructPointer, pointer: Any, name: str) -> Any:
    return builder.load(_field_pointer(context, builder, struct, pointer, name))


@lower_setattr_generic(_StructPointer)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    builder.store(
        arguments[1], _field_pointer(context, builder, signature.args[0], arguments[0], name)
    )
