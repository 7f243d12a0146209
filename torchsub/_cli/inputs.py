"""The input of the command: files of vectors, with their ids and their other columns."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy import ndarray

from ..datasets import open_vectors
from ..datasets._vectors import columns, ids, paths
from ..datasets._vectors.arrow import naming_damage
from ..datasets._vectors.assembly import Vectors
from . import tables

_FINGERPRINT_ROWS = 256  # more notice a smaller change of order, and take longer to read. Guessed.


class Input:
    """Some files, whose rows follow each other. Nothing but headers is read until it is needed.

    Attributes:
        id_name: the name of the ids in a table: their column's, or "row" if they are positions.
    """

    def __init__(self, sources: Sequence[str], column: str | None, id_column: str | None) -> None:
        self.files = paths.files_of(sources, is_skipped=tables.is_own_output)
        if not self.files:
            raise ValueError(f"{sources[0]} is an output of torchsub, and holds no vectors.")
        self.column, self.id_column, self.id_name = column, id_column, id_column or "row"

    @cached_property
    def vectors(self) -> Vectors:
        return open_vectors(self.files, self.column, id_column=self.id_column)

    @cached_property
    def id_type(self) -> Any:
        """The type that the ids have in the files. If that differs by file, one that holds all."""
        if self.id_column is None:
            return pa.int64()
        schemas = [(file, _schema(file, self.id_column)) for file in self.files]
        fields = [
            (str(file), columns.field_of(str(file), schema, self.id_column))
            for file, schema in schemas
            if schema is not None
        ]
        kinds = {getattr(field.type, "value_type", field.type) for _, field in fields}
        if len(kinds) > 1:
            return ids.common_type(*fields[0])
        return kinds.pop() if kinds else pa.int64()

    @cached_property
    def ids(self) -> Any:
        """Each row's id, as an Arrow array in the type that its labels have."""
        labels = self.vectors.row_labels
        return pa.array(np.arange(len(self.vectors))) if labels is None else labels.names

    @property
    def facts(self) -> dict[str, int]:
        """What an output's metadata records of its input."""
        return {"rows": len(self.vectors), "fingerprint": self.fingerprint(len(self.vectors))}

    def has_column(self, name: str) -> bool:
        if paths.format_of(self.files[0]) == "NumPy":
            return False
        schemas = (_schema(file, name) for file in self.files)
        return all(schema is None or name in schema.names for schema in schemas)

    def numbers(self, name: str, is_weight: bool) -> ndarray:
        """Return a column of weights, or else of priorities, which may be negative or times."""
        arrays = []
        for file, values in self._column(name):
            kind, checks = values.type, pa.types
            is_number = checks.is_integer(kind) or checks.is_floating(kind)
            if checks.is_decimal(kind) or checks.is_boolean(kind):
                values = values.cast(pa.float64())
            elif not (is_number or (checks.is_temporal(kind) and not is_weight)):
                raise ValueError(f"The column {name!r} of {file} holds {kind}, and not numbers.")
            arrays.append(array := values.to_numpy())
            is_bad = ~((array >= 0) & (array < np.inf)) if is_weight else array != array
            for row in np.flatnonzero(is_bad)[:1]:
                rule = " A weight must be finite and not negative." * is_weight
                raise ValueError(f"Row {row} of {file} has {array[row]} in {name!r}.{rule}")
        return np.concatenate(arrays)

    def labels(self, name: str) -> Any:
        """Return a column of single values, such as classes, as one Arrow array."""
        arrays: list[Any] = []
        for file, values in self._column(name):
            if pa.types.is_nested(values.type):
                raise ValueError(f"The column {name!r} of {file} holds {values.type}, not labels.")
            kind = ids.common_type(str(file), pa.field(name, values.type))
            if arrays and kind != arrays[0].type:
                raise ValueError(
                    f"The column {name!r} of {file} holds {kind}, but earlier files have "
                    f"{arrays[0].type} there."
                )
            arrays += values.cast(kind).chunks
        return pa.concat_arrays(arrays)

    def fingerprint(self, rows: int) -> int:
        """Return a checksum of a few of the first `rows` vectors, which depends on their order."""
        some = self.vectors[: rows : 1 + rows // _FINGERPRINT_ROWS]
        return zlib.crc32(some.float().contiguous().numpy().tobytes())

    def _column(self, name: str) -> list[tuple[Path, Any]]:
        """Return each file that has rows with its values in a column, none of which is missing."""
        found = []
        for file in self.files:
            if (schema := _schema(file, name)) is None:
                continue
            # A partitioned dataset keeps a column in its folders' names, as in `language=en/`.
            prefixed = [part for part in file.parts[:-1] if part.startswith(f"{name}=")]
            if prefixed and name not in schema.names:
                rows = _read(file, schema.names[0]).length()
                values = pa.chunked_array([pa.repeat(unquote(prefixed[-1][len(name) + 1 :]), rows)])
            else:
                values = _read(file, columns.field_of(str(file), schema, name).name)
            if pa.types.is_dictionary(values.type):
                values = values.cast(values.type.value_type)
            if values.null_count:
                row = columns.first_null(values)
                raise ValueError(f"Row {row} of {file} has no value in the column {name!r}.")
            found.append((file, values))
        if not found:
            raise ValueError("The input has no rows.")
        return found


def group_numbers(*labels: Any) -> list[ndarray]:
    """Return an integer for each label of some Arrow arrays. Equal labels get the same one."""
    if len({each.type for each in labels}) > 1:
        kinds = " and ".join(str(each.type) for each in labels)
        raise ValueError(f"The column of --group has different types in the inputs: {kinds}.")
    joined = pa.concat_arrays([getattr(each, "storage", each) for each in labels])
    numbers = joined.dictionary_encode().indices.to_numpy()
    return np.split(numbers, np.cumsum([len(each) for each in labels])[:-1])


def _schema(file: Path, wanted: str) -> Any:
    """Return the schema of a file, or None if it has no rows. `wanted` is for the error."""
    if (kind := paths.format_of(file)) == "NumPy":
        raise ValueError(f"{file} is a .npy file, so it has no column {wanted!r}.")
    with naming_damage(str(file)):
        if kind == "Parquet":
            with pq.ParquetFile(file) as parquet:
                return parquet.schema_arrow if parquet.metadata.num_rows else None
        return next((batch.schema for batch in _batches(file) if len(batch)), None)


def _read(file: Path, name: str) -> Any:
    """Return one column of a Parquet or Arrow file."""
    with naming_damage(str(file)):
        if paths.format_of(file) == "Parquet":
            with pq.ParquetFile(file) as parquet:
                return parquet.read([name])[name]
        return pa.chunked_array([batch[name] for batch in _batches(file)])


def _batches(file: Path) -> Any:
    with pa.memory_map(str(file)) as mapping:
        is_stream = mapping.read(6) != b"ARROW1"
        mapping.seek(0)
        if is_stream:
            yield from pa.ipc.open_stream(mapping)
        else:
            reader = pa.ipc.open_file(mapping)
            yield from map(reader.get_batch, range(reader.num_record_batches))
