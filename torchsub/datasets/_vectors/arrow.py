"""The readers of everything that pyarrow reads: Parquet and Arrow files, tables and datasets."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ..._input import checks
from . import columns, ids
from .blocks import Block, Reader, as_rows
from .mapping import addresses, map_file
from .tuning import READING

_END_OF_STREAM = b"\xff\xff\xff\xff\0\0\0\0"


class ColumnReader(Reader):
    """The base class of readers whose rows come in Arrow tables.

    A subclass sets `name`, calls `choose_columns` unless it has no rows, and defines `tables`.

    Attributes:
        wanted: the column of vectors, then that of the ids if there is one.
    """

    def choose_columns(self, schema: Any, column: str | None, id_column: str | None) -> None:
        self.column = columns.vector_column(self.name, schema, column)
        self.wanted = [self.column]
        self.dtype = columns.number_type(schema.field(self.column).type)
        if id_column is not None:
            self.id_type = ids.common_type(
                self.name, columns.field_of(self.name, schema, id_column)
            )
            self.wanted.append(id_column)

    @abstractmethod
    def tables(self) -> Iterator[Any]:
        """Yield all rows in order, as tables of bounded size with at least the wanted columns."""

    def is_lasting(self, address: int) -> bool:
        """Return whether the memory at `address`, in one of `tables`, is there in any case."""
        return not self.is_decoded

    def blocks(self) -> Iterator[Block]:
        assert self.dtype is not None
        row, width = 0, None
        for table in self.tables():
            vectors = table[self.column]
            # The size is taken from one row, since `nbytes` is slow for many chunks.
            count, size = vectors.num_chunks, len(vectors) * vectors[:1].nbytes
            is_merged = count > 1 and size < count * READING.min_batch_bytes
            chunks = [pa.concat_arrays(vectors.chunks)] if is_merged else vectors.chunks
            names = None
            if self.id_type is not None and len(table):
                names = pa.concat_arrays(table[self.wanted[1]].chunks)
                names = ids.checked(self.name, names, self.id_type, row)
            for chunk in filter(len, chunks):
                matrix = columns.as_matrix(self.name, chunk, self.dtype, row, width)
                rows, address = as_rows(self.name, matrix), matrix.ctypes.data
                is_view = not is_merged and rows.data_ptr() == address and self.is_lasting(address)
                yield Block(rows, is_view, None if names is None else names[: len(rows)])
                names = None if names is None else names[len(rows) :]
                row, width = row + len(rows), rows.shape[1]


class ParquetReader(ColumnReader):
    """A Parquet file. It is decoded a block at a time, however large its row groups are."""

    is_decoded = can_read_ahead = True

    def __init__(self, path: Path, column: str | None, id_column: str | None) -> None:
        self.name = str(path)
        with naming_damage(self.name), pq.ParquetFile(self.name) as file:
            self.size, schema = file.metadata.num_rows, file.schema_arrow
        if self.size:
            self.choose_columns(schema, column, id_column)

    def tables(self) -> Iterator[Any]:
        options = {"pre_buffer": False, "buffer_size": 1 << 20}  # Do not load whole row groups.
        with naming_damage(self.name), pq.ParquetFile(self.name, **options) as file:
            step = _rows_per_block(next(file.iter_batches(1, columns=self.wanted[:1])))
            for batch in file.iter_batches(step, columns=self.wanted, use_threads=False):
                yield pa.Table.from_batches([batch])


class IpcReader(ColumnReader):
    """An Arrow file in the IPC file or stream format. Uncompressed batches are read in place."""

    def __init__(self, path: Path, column: str | None, id_column: str | None) -> None:
        self.name = str(path)
        with path.open("rb") as file:
            self.mapping = map_file(file)
        self.addresses, self.buffer = addresses(self.mapping), pa.py_buffer(self.mapping)
        self.is_stream = self.mapping[:6] != b"ARROW1"
        self.fields: list[int] | None = None  # the columns to read; by default all
        if (first := next(filter(len, self._batches()), None)) is None:
            self.size = 0
            return
        self.choose_columns(first.schema, column, id_column)
        if not self.is_stream:  # A stream has no index from which to count its rows.
            from pyarrow.dataset import IpcFileFormat

            with naming_damage(self.name):
                self.size = IpcFileFormat().make_fragment(self.buffer).count_rows()
        values = first[self.column].buffers()[-1]
        self.is_decoded = values is not None and not self.is_lasting(values.address)
        if self.is_decoded:  # Choosing columns saves decompression, but makes pyarrow copy them.
            self.fields = sorted(map(first.schema.get_field_index, self.wanted))

    def is_lasting(self, address: int) -> bool:
        return address in self.addresses

    def tables(self) -> Iterator[Any]:
        yield from _grouped(self._batches())
        if self.is_stream and self.buffer[-8:].to_pybytes() != _END_OF_STREAM:
            checks.warn(f"{self.name} has no end-of-stream marker, so it may be truncated.")

    def _batches(self) -> Iterator[Any]:
        options = pa.ipc.IpcReadOptions(included_fields=self.fields, use_threads=False)
        open_format = pa.ipc.open_stream if self.is_stream else pa.ipc.open_file
        with naming_damage(self.name):
            reader = open_format(self.buffer, options=options)
            if self.is_stream:
                yield from reader
            else:
                yield from map(reader.get_batch, range(reader.num_record_batches))


class TableReader(ColumnReader):
    """A pyarrow table or record batch, whose memory is shared."""

    name = "the table"

    def __init__(self, table: Any, column: str | None, id_column: str | None) -> None:
        self.table, self.size = pa.table(table), table.num_rows
        self.choose_columns(table.schema, column, id_column)

    def tables(self) -> Iterator[Any]:
        return _grouped(self.table.select(self.wanted).to_batches())


class DatasetReader(ColumnReader):
    """A pyarrow dataset. It is scanned in order, with its filter if it has one."""

    name, is_decoded = "the dataset", True

    def __init__(self, dataset: Any, column: str | None, id_column: str | None) -> None:
        self.choose_columns(dataset.schema, column, id_column)
        self.dataset, self.size = dataset, dataset.count_rows()

    def tables(self) -> Iterator[Any]:
        options: dict[str, Any] = {
            "batch_readahead": 1,
            "fragment_readahead": 1,
            "use_threads": False,
        }
        if getattr(getattr(self.dataset, "format", None), "default_extname", None) == "parquet":
            from pyarrow.dataset import ParquetFragmentScanOptions

            options["fragment_scan_options"] = ParquetFragmentScanOptions(
                pre_buffer=False, use_buffered_stream=True, buffer_size=1 << 20
            )
        return _grouped(
            self.dataset.to_batches(columns=self.wanted, batch_size=READING.block_rows, **options)
        )

    def plain_files(self) -> list[Path]:
        """Return the dataset's files in order, if they are local and hold just what a scan gives.

        Reading them directly is better. pyarrow's scanner copies Arrow files, and it decodes ahead
        of its consumer without a limit on memory.
        """
        dataset = self.dataset
        is_local = getattr(getattr(dataset, "filesystem", None), "type_name", None) == "local"
        if not is_local or dataset.format.default_extname not in ("parquet", "arrow"):
            return []
        try:
            fragments = list(dataset.get_fragments())
        except ValueError:  # It has a filter.
            return []
        fields = [dataset.schema.field(name) for name in self.wanted]
        for fragment in fragments:
            if any(field not in list(fragment.physical_schema) for field in fields):
                return []  # A column is cast, or comes from the names of the folders.
            if hasattr(fragment, "row_groups") and (
                fragment.num_row_groups != fragment.metadata.num_row_groups
            ):
                return []
        return [Path(fragment.path) for fragment in fragments]


class HuggingFaceReader(ColumnReader):
    """A Hugging Face dataset.

    Its `data` ignores the indices that `shuffle`, `select` and `filter` leave, so it is read
    through `iter`. That yields views of its table, which are single rows if there are such indices.
    """

    name = "the dataset"

    def __init__(self, dataset: Any, column: str | None, id_column: str | None) -> None:
        self.choose_columns(dataset.data.schema, column, id_column)
        self.dataset, self.size = dataset.with_format("arrow", columns=self.wanted), len(dataset)
        self.is_decoded = getattr(dataset, "_indices", None) is not None

    def tables(self) -> Iterator[Any]:
        step = _rows_per_block(self.dataset[:1])
        # Each single row is a table of its own, which takes far more memory than a short vector.
        return self.dataset.iter(min(step, READING.block_rows) if self.is_decoded else step)


def _rows_per_block(first_row: Any) -> int:
    return max(1, READING.block_bytes // max(64, first_row.nbytes))


def _grouped(batches: Iterable[Any]) -> Iterator[Any]:
    """Yield consecutive batches as tables of about one block, so that tiny ones can be merged."""
    group, rows, step = [], 0, 0
    for batch in filter(len, batches):
        step = step or _rows_per_block(batch.slice(0, 1))
        group.append(batch)
        rows += len(batch)
        if rows >= step or len(group) >= READING.block_rows:
            yield pa.Table.from_batches(group)
            group, rows = [], 0
    if group:
        yield pa.Table.from_batches(group)


@contextmanager
def naming_damage(name: str) -> Iterator[None]:
    """Add the file's name to pyarrow's errors about its contents. Those have no error number."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise ValueError(
            f"{name} cannot be read, and may be truncated or damaged: {error}"
        ) from error
