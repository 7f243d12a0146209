"""`torchsub dedup`: write for each row whether to keep it, and which kept row replaces it."""

from __future__ import annotations

import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from .._duplicates.deduplicate import deduplicate
from .._input import checks
from . import tables
from .inputs import Input, group_numbers
from .main import say
from .outputs import require_writable

_COLUMNS = "keep", "duplicate_of", "similarity"


def run(options: Namespace) -> None:
    start = time.monotonic()
    source, known = _checked_inputs(options)
    groups: Any = None
    if options.group is not None:
        numbers = group_numbers(*(each.labels(options.group) for each in (source, known) if each))
        groups = tuple(numbers) if known else numbers[0]
    priority = options.priority and source.numbers(options.priority, is_weight=False)
    size, width = source.vectors.shape
    if known and known.vectors.shape[1] != width:
        raise ValueError(
            f"The vectors of {source.files[0]} have length {width}, but those of {known.files[0]} "
            f"have length {known.vectors.shape[1]}."
        )
    ids = _all_ids(source, known)

    say(f"finding duplicates among {size:,} rows")
    found = deduplicate(
        source.vectors,
        options.threshold,
        priority=priority,
        against=known and known.vectors,
        groups=groups,
        recall=options.recall,
        seed=options.seed,
    )
    matches = found.duplicate_of.cpu().numpy()
    values = matches == np.arange(size), ids.take(matches), found.similarity.cpu().double().numpy()
    columns = {source.id_name: source.ids.cast(source.id_type), **dict(zip(_COLUMNS, values))}
    try:
        columns["duplicate_of"] = columns["duplicate_of"].cast(source.id_type)
    except pa.ArrowInvalid:
        say(f"some ids of --against do not fit {source.id_type}, so duplicate_of is {ids.type}")
    names = "files", "column", "id", "threshold", "priority", "group", "against", "recall", "seed"
    settings = {name: getattr(options, name) for name in names}
    facts = {"command": "dedup", "settings": settings, **source.facts, "recall": found.recall}
    tables.write(options.output, columns, facts)

    kept, seconds = len(found.keep), time.monotonic() - start
    print(f"Kept {kept:,} of {size:,} rows, and dropped {size - kept:,}, in {seconds:.1f} s.")
    if known:
        print(f"{int((matches >= size).sum()):,} of the dropped rows match a row of --against.")
    print(f"The search finds {found.recall:.2%} of the pairs at {options.threshold:g} or above.")
    print(f"Wrote {options.output}.")


def _checked_inputs(options: Namespace) -> tuple[Input, Input | None]:
    """Check all that can be checked without reading the vectors. Return FILES and --against."""
    checks.integer("seed", options.seed, 0)
    if options.id in _COLUMNS:
        raise ValueError(f"The ids cannot be named {options.id!r}, which the output uses too.")
    source, known = Input(options.files, options.column, options.id), None
    if options.against:
        # The other files may lack the columns that the input has, as .npy files do.
        other = Input(options.against, None, None)
        column, id_column = (
            name if name and other.has_column(name) else None
            for name in (options.column, options.id)
        )
        known = Input(options.against, column, id_column)
        for file in {each.resolve() for each in source.files} & set(map(Path.resolve, known.files)):
            raise ValueError(f"{file} is in both FILES and --against, so all its rows would go.")
    require_writable([options.output], source.files + (known.files if known else []))
    tables.check_output(options.output, source.id_type, options.files)
    return source, known


def _all_ids(source: Input, known: Input | None) -> Any:
    """Return the ids of the input's rows, and then those of the rows of --against."""
    if known is None:
        return source.ids
    if source.id_column is None:
        return pa.array(np.arange(len(source.ids) + len(known.ids)))
    if known.id_column is None or known.ids.type != source.ids.type:
        say(
            f"{known.files[0]} has no column {source.id_column!r} of type {source.id_type}, so "
            "duplicate_of is empty for rows that match one of --against"
        )
        return pa.concat_arrays([source.ids, pa.nulls(len(known.ids), source.ids.type)])
    return pa.concat_arrays([source.ids, known.ids])
