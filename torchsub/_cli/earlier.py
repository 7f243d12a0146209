"""The tables of `--initial` and `--keep`, whose ids are matched with the input's rows."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy import ndarray

from ..datasets._vectors.columns import first_null
from . import tables
from .inputs import Input

_TRUTHS = {"true": True, "1": True, "false": False, "0": False}


def initial_rows(source: Input, paths: list[Path]) -> ndarray:
    """Return the distinct rows that these tables list, in their order."""
    found = [np.empty(0, np.int64)]
    for path in paths:
        table = tables.read(path)
        if {"keep", "duplicate_of"} <= set(table.column_names):
            raise ValueError(f"{path} is from `torchsub dedup`. Pass it as --keep, not --initial.")
        found.append(_positions(source, path, table))
    rows = np.concatenate(found)
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def kept_rows(source: Input, paths: list[Path]) -> ndarray:
    """Return the mask of the rows that none of these outputs of `torchsub dedup` drops."""
    is_kept, is_listed = np.ones(len(source.ids), bool), np.zeros(len(source.ids), bool)
    for path in paths:
        table = tables.read(path)
        if table.column_names.count("keep") != 1:
            raise ValueError(f"{path} has no column 'keep', as the output of `torchsub dedup` has.")
        rows = _positions(source, path, table)
        words = pc.utf8_lower(pc.utf8_trim_whitespace(table["keep"].cast(pa.string())))
        places = pc.index_in(words, pa.array(list(_TRUTHS)))
        if places.null_count:
            row = first_null(places)
            raise ValueError(f"Row {row} of {path} has keep={words[row]}, not true or false.")
        is_kept[rows[~np.array(list(_TRUTHS.values()))[places.to_numpy()]]] = False
        is_listed[rows] = True
    for row in np.flatnonzero(~is_listed)[:1]:
        raise ValueError(
            f"{' or '.join(map(str, paths))} has no row for {source.id_name}="
            f"{source.ids[row].as_py()!r}. Give a --keep for each output of `torchsub dedup` on "
            "these files."
        )
    return is_kept


def _positions(source: Input, path: Path, table: Any) -> ndarray:
    """Return the input's row for each row of a table."""
    name, facts = source.id_name, tables.facts_of(table.schema)
    if table.column_names.count(name) != 1:
        raise ValueError(
            f"{path} must have one column {name!r}, but has {table.column_names}. Use the same "
            "--id as the command that wrote it."
        )
    is_by_position = source.id_column is None and "fingerprint" in facts
    if is_by_position and facts["fingerprint"] != source.fingerprint(facts["rows"]):
        raise ValueError(
            f"{path} was made from other rows, or from another order of them. Without --id, rows "
            "are matched by position."
        )
    try:
        wanted = table[name].cast(source.ids.type).combine_chunks()
    except pa.ArrowException as error:
        raise ValueError(
            f"{path} seems to be from other data, since its column {name!r} does not hold ids of "
            f"type {source.id_type}. {error}"
        ) from error
    positions = pc.index_in(*(getattr(each, "storage", each) for each in (wanted, source.ids)))
    if positions.null_count:
        row = first_null(positions)
        raise ValueError(
            f"Row {row} of {path} has {name}={wanted[row].as_py()!r}, which is not in the input. "
            "FILES must include every row that it lists."
        )
    return positions.to_numpy().astype(np.int64)
