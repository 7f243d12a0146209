"""The choice of the column of vectors in an Arrow schema, and its conversion to a matrix."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# The types in which embeddings are stored. Wider integers are more often token ids.
_EMBEDDING_TYPES = ("float16", "bfloat16", "float32", "float64", "int8", "uint8")


def vector_column(name: str, schema: Any, column: str | None) -> str:
    """Return `column` after checking it, or else the name of the only column of vectors."""
    if column is not None:
        field = field_of(name, schema, column)
        if number_type(field.type) is None:
            raise ValueError(
                f"The column {column!r} of {name} holds {field.type}, but vectors must be lists "
                "of numbers or fixed-shape tensors."
            )
        return column
    types = {field.name: kind for field in schema if (kind := number_type(field.type))}
    found = [each for each, kind in types.items() if kind in _EMBEDDING_TYPES] or list(types)
    if len(found) > 1:
        raise ValueError(f"{name} has vectors in the columns {found}. Choose one with column=.")
    if not found:
        raise ValueError(
            f"{name} has no column of vectors, which are lists of numbers or fixed-shape tensors. "
            f"Its columns are {_listed(schema)}. If each coordinate has a column, join them into "
            "one column of lists."
        )
    return field_of(name, schema, found[0]).name


def field_of(name: str, schema: Any, column: str) -> Any:
    """Return the field of `column`, which must occur once."""
    if (count := schema.names.count(column)) != 1:
        raise ValueError(
            f"{name} has {f'{count} columns' if count else 'no column'} named {column!r}. "
            f"Its columns are {_listed(schema)}."
        )
    return schema.field(column)


def number_type(kind: Any) -> str | None:
    """Return the name of the dtype of a type of vectors, or None for any other type."""
    kind = getattr(kind, "storage_type", kind)
    if not isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return None
    item = kind.value_type
    if pa.types.is_floating(item):
        return f"float{item.bit_width}"
    if pa.types.is_integer(item):
        return str(item)
    # Arrow has bfloat16 only as an extension type. The field names one that is not registered.
    extension = (kind.value_field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    is_bfloat16 = getattr(item, "extension_name", extension).endswith("bfloat16")
    is_two_bytes = getattr(item, "storage_type", item) == pa.binary(2)
    return "bfloat16" if is_bfloat16 and is_two_bytes else None


def as_matrix(name: str, vectors: Any, dtype: str, first_row: int, width: int | None) -> np.ndarray:
    """Return a view of an array of vectors, which starts at `first_row` of the file `name`.

    `width` is that of the file's earlier rows, if there were any.
    """
    vectors = getattr(vectors, "storage", vectors)
    if vectors.null_count:
        raise ValueError(f"Row {first_row + first_null(vectors)} of {name} is null, not a vector.")
    if isinstance(vectors.type, pa.FixedSizeListType):
        width = vectors.type.list_size
    else:
        lengths = np.diff(vectors.offsets.to_numpy())
        if width is None:  # The most common length puts the blame on row 0 if that is the odd one.
            distinct, counts = np.unique(lengths, return_counts=True)
            width = int(distinct[counts.argmax()])
        for row in np.flatnonzero(lengths != width)[:1]:
            raise ValueError(
                f"Row {first_row + row} of {name} has length {lengths[row]}, but other rows have "
                f"length {width}."
            )
    if not width:
        raise ValueError(f"Row {first_row} of {name} is an empty vector.")
    values = vectors.flatten()
    if values.null_count:
        row, column = divmod(first_null(values), width)
        raise ValueError(f"Row {first_row + row} of {name} has a null at coordinate {column}.")
    item = np.dtype("V2" if dtype == "bfloat16" else dtype)
    flat = np.frombuffer(values.buffers()[1], item, len(values), values.offset * item.itemsize)
    return flat.reshape(len(vectors), width)


def first_null(array: Any) -> int:
    return pc.index(array.is_null(), True).as_py()


def _listed(schema: Any, most: int = 12) -> str:
    shown = [f"{field.name!r} ({field.type})" for field in list(schema)[:most]]
    return ", ".join(shown) + f" and {len(schema) - most} more" * (len(schema) > most)
