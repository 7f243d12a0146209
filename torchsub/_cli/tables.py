"""The command's output tables, in Parquet and CSV, and the reading of such tables as options."""

from __future__ import annotations

import codecs
import csv
import json
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from .. import __version__
from ..datasets._vectors.arrow import naming_damage
from ..datasets._vectors.columns import number_type
from .arguments import PARQUET_SUFFIXES
from .main import say
from .outputs import written_whole

FORMAT = 1  # the version of the tables. A change of their columns or of their meaning raises it.
_METADATA_KEY = b"torchsub"
# A spreadsheet runs text with such a start as a formula, unless an apostrophe comes first. Text
# with apostrophes before it gets one more too, so that removing one always restores the original.
_FORMULA = r"('*[=+\-@\t\r])"


def check_output(path: Path, id_type: Any, sources: list[str]) -> None:
    """Raise if the table cannot hold such ids, or would replace data. `sources` are FILES."""
    if (schema := _parquet_schema(path)) is not None and _has_vectors(schema):
        raise ValueError(f"{path} holds vectors, so it is not replaced. Name another output.")
    folders = (Path(source).resolve() for source in sources if Path(source).is_dir())
    if not _is_csv(path) and any(path.resolve().is_relative_to(each) for each in folders):
        say(
            f"warning: {path} is inside an input folder. torchsub will skip it, but other readers "
            "of that folder will take it for data."
        )
    kind = getattr(id_type, "storage_type", id_type)
    if _is_csv(path) and "binary" in str(kind):
        raise ValueError(f"A CSV file cannot hold ids of type {id_type}. Write a .parquet file.")


def write(path: Path, columns: dict[str, Any], facts: dict[str, Any]) -> None:
    """Write a table. In Parquet, its metadata holds the versions and `facts`."""
    table = pa.table(columns)
    with written_whole(path) as file:
        if _is_csv(path):
            pyarrow.csv.write_csv(pa.table(list(map(_escaped, table.columns)), list(columns)), file)
        else:
            facts = {"format": FORMAT, "version": __version__, **facts}
            metadata = {_METADATA_KEY: json.dumps(facts, default=str)}
            pq.write_table(table.replace_schema_metadata(metadata), file)


def is_own_output(path: Path) -> bool:
    """Return whether `path` is a Parquet file that `write` has made."""
    schema = _parquet_schema(path)
    # A table that was made from an output, by adding vectors to it, may still have its metadata.
    return schema is not None and bool(facts_of(schema)) and not _has_vectors(schema)


def facts_of(schema: Any) -> dict[str, Any]:
    """Return what `write` stored in a table's metadata, or nothing."""
    return json.loads((schema.metadata or {}).get(_METADATA_KEY, "{}"))


def _parquet_schema(path: Path) -> Any:
    """Return the schema if `path` is a readable Parquet file, and otherwise None."""
    if path.suffix.lower() not in PARQUET_SUFFIXES:
        return None
    try:
        return pq.read_schema(path)
    except (pa.ArrowException, OSError):
        return None


def _has_vectors(schema: Any) -> bool:
    return any(number_type(field.type) for field in schema)


def read(path: Path) -> Any:
    """Return a Parquet table, or a CSV table whose columns are all text."""
    with path.open("rb") as file:
        start = file.read(1 << 16)
    with naming_damage(str(path)):
        if not start.startswith(b"PAR1"):
            return _read_csv(path, start)
        with pq.ParquetFile(path) as parquet:
            table = parquet.read()
    if (version := facts_of(table.schema).get("format", 1)) > FORMAT:
        raise ValueError(f"{path} has format {version}, which needs a later version of torchsub.")
    return table


def _read_csv(path: Path, start: bytes) -> Any:
    """Read a CSV file, which a spreadsheet may have saved again in its own dialect."""
    is_wide = start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = start.decode("utf-16" if is_wide else "utf-8-sig", errors="replace").splitlines()
    if not (header := next(filter(None, lines), "")) or "\0" in header:
        raise ValueError(f"{path} is neither a Parquet file nor a CSV file with a header.")
    delimiter = max(",;\t", key=lambda each: len(next(csv.reader([header], delimiter=each))))
    names = next(csv.reader([header], delimiter=delimiter))
    table = pyarrow.csv.read_csv(
        path,
        pyarrow.csv.ReadOptions(encoding="utf-16" if is_wide else "utf8"),
        pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
    )
    is_filled = pc.not_equal(pc.binary_join_element_wise(*table.columns, ""), "")
    columns = [pc.replace_substring_regex(each, f"^'{_FORMULA}", r"\1") for each in table.columns]
    return pa.table(columns, [name.strip() for name in table.column_names]).filter(is_filled)


def _escaped(column: Any) -> Any:
    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    if "string" not in str(column.type):
        return column
    return pc.replace_substring_regex(column.cast(pa.large_string()), f"^{_FORMULA}", r"'\1")


def _is_csv(path: Path) -> bool:
    return path.suffix.lower() == ".csv"
