"""The assembly of the readers' blocks into one matrix of shards."""

from __future__ import annotations

import bisect
import mmap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._input import checks
from ..._input.candidates import Candidates
from ..._input.matrices import LabelledShards
from ..._input.memory import readable_size
from ..._process.progress import Progress
from ...kernels.shards import Shards
from .blocks import Block, Reader, as_rows, require_finite
from .scratch import Scratch


class Vectors(LabelledShards):
    """The rows that `open_vectors` found. Indexing returns them as a tensor.

    Attributes:
        files: the files in the order of their rows, if the source was files.
        scratch_bytes: the size of the rows that had to be copied.
        scratch_folder: where the copy is, or None if it is in memory.
    """

    files: Sequence[Path] = ()
    scratch_bytes = 0
    scratch_folder: str | None = None

    def ids(self, indices: Any) -> list[Any]:
        """Return the ids of the rows at `indices`. Without `id_column`, they are the positions."""
        positions = Candidates(len(self)).positions("indices", indices).tolist()
        return Candidates(len(self), self.row_labels).named(positions)

    def shard(self, count: int, index: int) -> Shards:
        """Return the `index`-th of `count` equal ranges of rows, without ids and without a copy."""
        count = checks.integer("count", count, 1)
        if checks.integer("index", index, 0) >= count:
            raise ValueError(f"index={index} must be below count={count}.")
        return self.row_range(index * len(self) // count, (index + 1) * len(self) // count)

    def __repr__(self) -> str:
        facts = [f"{len(self):,} × {self.shape[1]} {str(self.dtype).removeprefix('torch.')}"]
        if self.files:
            facts.append(f"from {len(self.files):,} file{'s' * (len(self.files) > 1)}")
        if self.row_labels is not None:
            facts.append("with ids")
        if self.nbytes > self.scratch_bytes:
            facts.append(f"{readable_size(self.nbytes - self.scratch_bytes)} read in place")
        if self.scratch_bytes:
            place = f"a scratch file in {self.scratch_folder}" if self.scratch_folder else "memory"
            facts.append(f"{readable_size(self.scratch_bytes)} copied to {place}")
        return f"Vectors({', '.join(facts)})"

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "scratch_bytes": self.nbytes, "scratch_folder": None}


def assembled(
    readers: list[Reader], blocks: Iterable[Iterable[Block]], scratch: Scratch, progress: Progress
) -> Vectors:
    """Check each reader's `blocks`, copy those that are not views to `scratch`, and join them."""
    _require_alike(readers)
    sizes = [reader.size or 0 for reader in readers]
    progress.total = sum(sizes) if all(sizes) else None
    decoded_rows = sum(size for size, reader in zip(sizes, readers) if reader.is_decoded)
    parts: list[Tensor | slice] = []  # A slice stands for those bytes of the scratch.
    mappings: list[mmap.mmap] = []
    ids, starts, total, width, dtype = [], [], 0, 0, torch.float32
    for reader, own_blocks in zip(readers, blocks):
        starts.append(total)
        for rows, is_view, names in own_blocks:
            if not total:
                width, dtype = rows.shape[1], rows.dtype
                scratch.reserve(decoded_rows * width * dtype.itemsize)
            if rows.shape[1] != width:
                raise ValueError(
                    f"Row {total - starts[-1]} of {reader.name} has length {rows.shape[1]}, but "
                    f"the rows of {readers[0].name} have length {width}."
                )
            require_finite(reader.name, rows, total - starts[-1])
            if is_view:
                parts.append(rows)
                if reader.mapping is not None and reader.mapping not in mappings[-1:]:
                    mappings.append(reader.mapping)
            else:
                start = scratch.size
                if parts and isinstance(last := parts[-1], slice):
                    start, _ = last.start, parts.pop()
                scratch.append(rows)
                parts.append(slice(start, scratch.size))
            if names is not None:
                ids.append(names)
            total += len(rows)
            progress.advance(len(rows))

    copied, scratch_mappings = scratch.contents()
    vectors = Vectors(
        [_typed(copied[part], dtype, width) if isinstance(part, slice) else part for part in parts],
        mappings + scratch_mappings,
    )
    vectors.scratch_bytes, vectors.scratch_folder = scratch.size, scratch.folder

    def locate(row: int) -> str:
        place = bisect.bisect_right(starts, row) - 1
        return f"row {row - starts[place]} of {readers[place].name}"

    if ids:
        from .ids import as_labels

        with Progress("checking ids"):
            vectors.row_labels = as_labels(ids, locate)
    return vectors


def _require_alike(readers: list[Reader]) -> None:
    """Raise unless the headers agree. Widths are not in every header, so they are checked later."""
    first = readers[0]
    for reader in readers[1:]:
        for what, own, expected in (
            ("its vectors in the column", reader.column, first.column or reader.column),
            ("vectors of type", reader.dtype, first.dtype),
            ("ids of type", reader.id_type, first.id_type),
        ):
            if own is not None and own != expected:
                raise ValueError(
                    f"{reader.name} has {what} {own}, but {first.name} has {what} {expected}. "
                    "All files must agree."
                )


def _typed(data: np.ndarray, dtype: torch.dtype, width: int) -> Tensor:
    """Return a view of some bytes as rows."""
    return as_rows("the scratch file", data.reshape(-1, width * dtype.itemsize)).view(dtype)
