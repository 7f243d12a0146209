"""The public call `open_vectors`, which chooses the readers for a source."""

from __future__ import annotations

import logging
import os
from contextlib import closing
from pathlib import Path
from types import ModuleType
from typing import Any

from ..._process.calls import public_call
from . import paths
from .assembly import Vectors, assembled
from .blocks import Reader
from .npy import NpyReader
from .read_ahead import blocks_in_order
from .scratch import Scratch

_log = logging.getLogger("torchsub")


def open_vectors(
    source: Any, column: str | None = None, *, id_column: str | None = None
) -> Vectors:
    """Open vectors in .npy, Parquet or Arrow files as one matrix, without loading them into memory.

    Every call that takes points takes the result. It has a `shape` and a `dtype`, indexing it gives
    a tensor, its `files` are in the order of the rows, and `ids(indices)` names some rows.
    `shard(count, index)` is one of `count` ranges of its rows, as each rank of `Sharded` needs.

    .npy and uncompressed Arrow files are memory-mapped, and must not change while they are in use.
    Parquet and compressed Arrow files are decoded to a scratch file in TMPDIR, which is freed with
    the result. Every row is checked once, and an error names the file and the row, counted from 0.

    Everything but .npy needs pyarrow, which comes with the `files` extra.

    Args:
        source: a file, a folder, a glob or a list of those; a pyarrow table or dataset; or a
            Hugging Face dataset. Files are sorted by path, in a list too, with numbers compared by
            value: part-2 comes before part-10. A folder includes its subfolders. Names that start
            with "." or "_" are skipped, and so are files of other kinds.
        column: the column of vectors. It may be left out if only one column holds vectors.
        id_column: a column of distinct ids, which become the labels of the rows.
    """
    for name, value in (("column", column), ("id_column", id_column)):
        if value is not None and not isinstance(value, str):
            raise TypeError(f"{name} must be the name of a column, but got {value!r}.")
    with public_call("reading vectors") as progress, closing(Scratch()) as scratch:
        readers = []
        if not (files := _files(source)):
            whole = _object_reader(source, column, id_column)
            readers, files, column = [whole], whole.plain_files(), whole.column
        readers = [_file_reader(file, column, id_column) for file in files] or readers
        readers = [reader for reader in readers if reader.size != 0]
        if not readers:
            raise ValueError("source has no rows.")
        with closing(blocks_in_order(readers)) as blocks:
            vectors = assembled(readers, blocks, scratch, progress)
    vectors.files = files
    if getattr(source, "cache_files", None) and not vectors.scratch_bytes:
        vectors.is_mapped = True  # a Hugging Face dataset maps its own files
    _log.info("Opened %s.", repr(vectors))  # A stored record must not keep the files mapped.
    return vectors


def _files(source: Any) -> list[Path]:
    """Return the files of `source`, or none if it is not made of paths."""
    if isinstance(source, str | os.PathLike):
        return paths.files_of([source])
    if not (isinstance(source, list | tuple | set) or hasattr(source, "__next__")):
        return []
    if not (items := list(source)):
        raise FileNotFoundError("source is an empty list of files.")
    for item in items:
        if not isinstance(item, str | os.PathLike):
            raise TypeError(
                f"A list given as source must hold paths, but it holds a {type(item).__name__}. "
                "A list of arrays can be passed directly to from_points or from_embeddings."
            )
    return paths.files_of(items)


def _file_reader(path: Path, column: str | None, id_column: str | None) -> Reader:
    if (kind := paths.format_of(path)) != "NumPy":
        arrow = _arrow_readers()
        reader = arrow.ParquetReader if kind == "Parquet" else arrow.IpcReader
        return reader(path, column, id_column)
    if column is not None or id_column is not None:
        raise ValueError(f"{path} is a .npy file, without columns. Leave out column and id_column.")
    return NpyReader(path)


def _object_reader(source: Any, column: str | None, id_column: str | None) -> Reader:
    """Return the reader of a table or a dataset, which is recognised by its attributes."""
    if hasattr(source, "with_format"):
        if isinstance(source, dict):
            raise TypeError(
                f"source has the splits {list(source)}. Choose a split, as in "
                f"source[{next(iter(source), 'train')!r}]."
            )
        if not hasattr(source, "data"):
            raise TypeError("source is a streaming dataset. Load it without streaming=True.")
        return _arrow_readers().HuggingFaceReader(source, column, id_column)
    if hasattr(source, "scanner") and hasattr(source, "schema"):
        return _arrow_readers().DatasetReader(source, column, id_column)
    if hasattr(source, "schema") and hasattr(source, "num_rows"):
        return _arrow_readers().TableReader(source, column, id_column)
    raise TypeError(
        "source must be a file, a folder, a glob, a list of those, a pyarrow table or dataset, or "
        f"a Hugging Face dataset, but got a {type(source).__name__}. Arrays and data frames can be "
        "passed directly to from_points or from_embeddings."
    )


def _arrow_readers() -> ModuleType:
    try:
        import pyarrow  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "Parquet and Arrow need pyarrow, from the `files` extra: pip install 'torchsub[files]'."
        ) from error
    from . import arrow

    return arrow
