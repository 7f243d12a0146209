"""Nearest-neighbour search, range search and assignment, on blocks of pairs.

A *block* is a group of rows and a group of candidates. A search compares the pairs within each
block and no others, which is how an inverted index avoids a whole pass.

The searches here work for any source and backend, on many blocks at a time. Index lists come in
and go out as NumPy arrays, and only the entries are computed on the device. `cpu/blocks/` has fused
forms for points, and `Backend` documents the results.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from . import status
from .formulas import Formula, identity
from .matrices import Columns
from .points import Points
from .sources import Rows, Source, accumulator_dtype, to_device


@dataclass(frozen=True)
class BlockSearchTuning:
    """The constants of the searches in this file."""

    # Blocks of points are split into tiles of at most this shape, and many tiles are computed in
    # one call. Larger tiles reuse the coordinates more, but waste more on padding. Guessed.
    tile_height: int = 128
    tile_width: int = 128
    # The rows of a tile of `pair_entries`, for scattered pairs and for pairs in blocks. More need
    # fewer calls, but waste more entries. Guessed.
    paired_rows: int = 512
    paired_block_rows: int = 256
    # The rows of a block of `Backend.farthest`. More pack the candidates less often, but Ctrl-C
    # waits for a block. Guessed.
    farthest_rows: int = 960


BLOCK_SEARCH = BlockSearchTuning()


class EntryReader(Protocol):
    """The part of `Backend` that these searches call."""

    def entries(self, source: Source, rows: Rows, candidates: Tensor | None) -> Tensor: ...

    def block_entries(self, source: Source, rows: Tensor, columns: Tensor) -> Tensor: ...


class Blocks(NamedTuple):
    """The pairs that a search compares.

    Block j is `table[j] = (top, bottom, left, right, centre)`. It pairs the rows
    `ids[rows[top:bottom]]` with the candidates `columns[left:right]`. `centre` is a candidate near
    them, or −1. A kernel may subtract it from the points, which only reduces rounding error.
    """

    table: ndarray  # (B, 5) int64
    ids: ndarray  # (R,) int64: the rows of the source that take part
    rows: ndarray  # int32 positions in `ids`
    columns: ndarray  # int64 candidates

    @staticmethod
    def by_rows(ids: ndarray, columns: ndarray, height: int) -> Blocks:
        """Return all pairs, in blocks of `height` rows. `nearest` needs a row in only one block."""
        _, tops, bottoms = split_ranges(np.array([0, len(ids)]), np.array([height]))
        table = np.stack([tops, bottoms, *np.tile([[0], [len(columns)], [-1]], len(tops))], 1)
        rows = np.arange(len(ids), dtype=np.int32)
        return Blocks(table, ids, rows, np.ascontiguousarray(columns))

    @staticmethod
    def by_columns(ids: ndarray, columns: ndarray, width: int) -> Blocks:
        """Return all pairs, in blocks of `width` columns, as `range_search` needs them."""
        _, lefts, rights = split_ranges(np.array([0, len(columns)]), np.array([width]))
        zeros = np.zeros_like(lefts)
        table = np.stack([zeros, zeros + len(ids), lefts, rights, zeros - 1], 1)
        rows = np.arange(len(ids), dtype=np.int32)
        return Blocks(table, ids, rows, np.ascontiguousarray(columns))

    @property
    def products(self) -> int:
        """The number of pairs in all blocks, each of which takes one distance or inner product."""
        return int((self.table[:, 1] - self.table[:, 0]) @ (self.table[:, 3] - self.table[:, 2]))

    def split(self, pairs: int) -> Iterator[Blocks]:
        """Yield consecutive groups of blocks with about `pairs` pairs each.

        The blocks' ranges of columns must be in increasing order.
        """
        table = self.table
        sizes = (table[:, 1] - table[:, 0]) * (table[:, 3] - table[:, 2])
        for group in split_by_size(table, sizes, pairs):
            left, right = group[0, 2], group[-1, 3]
            shift = np.array([0, 0, left, left, 0])
            yield self._replace(table=group - shift, columns=self.columns[left:right])


def group_by_label(labels: ndarray, count: int) -> tuple[ndarray, ndarray]:
    """Return the stable order that sorts `labels`, and the `count` + 1 boundaries of its groups."""
    keys = labels.astype(np.uint16) if count <= 1 << 16 else labels  # NumPy radix-sorts 16 bits
    starts = np.append(0, np.bincount(labels, minlength=count).cumsum())
    return keys.argsort(kind="stable").astype(np.int32), starts


def split_by_size(items: ndarray, sizes: ndarray, total: int) -> list[ndarray]:
    """Split `items` into consecutive pieces, in each of which `sizes` add up to about `total`."""
    labels = sizes.cumsum() // total
    return np.split(items, np.flatnonzero(np.diff(labels)) + 1) if len(items) else []


def places_in_group(labels: ndarray) -> ndarray:
    """Return for each element how many earlier ones have the same label."""
    order, starts = group_by_label(labels, int(labels.max(initial=0)) + 1)
    places = np.empty(len(labels), np.int64)
    places[order] = np.arange(len(labels)) - starts[labels[order]]
    return places


def split_ranges(starts: ndarray, max_sizes: ndarray) -> tuple[ndarray, ndarray, ndarray]:
    """Split each range j, from `starts[j]` to `starts[j + 1]`, into pieces of `max_sizes[j]`.

    Return the j, the start and the stop of every piece. A range's last piece may be shorter.
    """
    counts = -(-np.diff(starts) // max_sizes)
    ranges = np.arange(len(counts)).repeat(counts)
    piece_in_range = np.arange(len(ranges)) - (counts.cumsum() - counts)[ranges]
    first = starts[ranges] + piece_in_range * max_sizes[ranges]
    return ranges, first, np.minimum(first + max_sizes[ranges], starts[ranges + 1])


def concatenated_ranges(starts: ndarray, counts: ndarray) -> ndarray:
    """Return `counts[0]` consecutive integers from `starts[0]`, then likewise for the others."""
    return np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)


def list_pairs(pairs: Columns, some: slice = slice(None)) -> tuple[ndarray, ndarray, ndarray]:
    """Return the column, row and value of each pair in `some` columns, numbering those from 0."""
    starts = pairs.starts.numpy()[some]
    counts = pairs.stops.numpy()[some] - starts
    columns = np.arange(len(counts), dtype=np.int32).repeat(counts)
    positions = concatenated_ranges(starts, counts)
    return columns, pairs.rows.numpy()[positions], pairs.values.numpy()[positions]


class Thresholds(NamedTuple):
    """Which pairs a range search keeps, and the values that it gives them. The arrays are (R,).

    A pair with the entry x has the value (min(link(x), high) − low) / (high − low), which is a
    fraction of its row's largest possible gain. It is kept if x > `floor` and that value is
    positive.
    """

    floor: ndarray
    low: ndarray
    high: ndarray
    skipped: ndarray  # one candidate that the row is not paired with, or −1
    link: Formula = identity
    link_param: float = 0.0


class NearestPicks(NamedTuple):
    """The assignment of rows to picks, which `Backend.assign` returns."""

    best: Tensor  # (N,): each row's highest entry among the picks, in float64
    nearest: Tensor  # (N,): the pick with that entry; of tied picks, the lowest index
    # (k,): what each pick, in order, adds to the weighted sum of `best`. For the first pick, it is
    # the weighted sum of its entries.
    gains: Tensor


def nearest(
    kernels: EntryReader,
    source: Source,
    blocks: Blocks,
    names: ndarray,
    count: int,
    kept: int,
    floor: ndarray | None,
) -> tuple[ndarray, ndarray]:
    """Do `Backend.nearest`, by `topk` on tiles that span their blocks' whole width."""
    found = np.full((len(blocks.ids), count), -1, np.int32)
    values = np.full((len(blocks.ids), kept), -np.inf)
    for rows, columns, tiles in _entry_tiles(kernels, source, blocks, splits_columns=False):
        top, indices = tiles.topk(min(count, tiles.shape[2]))
        both = torch.stack([top, indices.to(top.dtype)]).cpu().numpy()  # one copy, so one wait
        tile, i = (rows >= 0).nonzero()
        best, j = both[0, tile, i], both[1, tile, i].astype(np.int64)
        if floor is not None:
            best = np.where(best > floor[rows[tile, i], None], best, -np.inf)
        best_names = np.where(best > -np.inf, names[columns[tile[:, None], j]], -1)
        found[rows[tile, i], : best.shape[1]] = best_names
        values[rows[tile, i], : best.shape[1]] = best[:, :kept]
    return found, values


def range_search(
    kernels: EntryReader, source: Source, blocks: Blocks, thresholds: Thresholds, max_pairs: int
) -> Columns | None:
    """Do `Backend.range_search`. Only the pairs above their floor are copied to the host."""
    device, dtype = source.device, accumulator_dtype(source.device)
    floor, low, high = (
        to_device(torch.from_numpy(vector).to(dtype), device)
        for vector in (thresholds.floor, thresholds.low, thresholds.high)
    )
    link_param = floor.new_full((), thresholds.link_param)
    parts = [(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0, np.float32))]
    for host_rows, columns, tiles in _entry_tiles(kernels, source, blocks, splits_columns=True):
        rows = to_device(torch.from_numpy(host_rows).long(), device)
        tile, i, j = (tiles > floor[rows][..., None]).nonzero().unbind(1)
        x = thresholds.link(tiles[tile, i, j].to(dtype), link_param, link_param).to(dtype)
        row = rows[tile, i]
        value = ((x.minimum(high[row]) - low[row]) / (high[row] - low[row])).float()
        flat_column = (tile * tiles.shape[2] + j).int()
        # The values travel as int32 bit patterns, so that one copy and one wait are enough.
        packed = torch.stack([flat_column, row.int(), value.view(torch.int32)])
        flat_columns, pair_rows, bits = packed.cpu().numpy()
        pair_columns, values = columns.ravel()[flat_columns], bits.view(np.float32)
        kept = (values > 0) & (blocks.columns[pair_columns] != thresholds.skipped[pair_rows])
        parts.append((pair_columns[kept].astype(np.int32), pair_rows[kept], values[kept]))
        max_pairs -= len(parts[-1][0])
        if max_pairs < 0:
            return None
    pair_columns, pair_rows, values = map(np.concatenate, zip(*parts))
    return Columns.of(pair_columns, pair_rows, values, (len(blocks.ids), len(blocks.columns)))


def assign(kernels: EntryReader, source: Source, rows: Rows, picks: Tensor) -> NearestPicks:
    """Do `Backend.assign`, by computing every row's entry for every pick in float64."""
    dtype = accumulator_dtype(source.device)
    order = picks.argsort()  # `max` returns the first of tied entries
    best, gains = picks.new_empty(rows.size, dtype=dtype), picks.new_zeros(len(picks), dtype=dtype)
    nearest_pick = picks.new_empty(rows.size)
    for place, ids, piece in rows.pieces(source.tile_rows(len(picks)), source.device):
        status.fraction_done = place.start / rows.size or None
        tile = kernels.entries(source.as_float64(), Rows(piece.size, ids), picks).to(dtype)
        best[place], indices = tile[:, order].max(1)
        nearest_pick[place] = picks[order[indices]]
        row_gains = tile.cummax(1).values
        row_gains[:, 1:] = row_gains.diff(dim=1)
        gains += row_gains.sum(0) if piece.weight is None else piece.weight @ row_gains
    status.fraction_done = None
    return NearestPicks(best, nearest_pick, gains)


def pair_entries(
    kernels: EntryReader, source: Source, ids: Tensor, candidates: Tensor, are_blocks: bool
) -> Tensor:
    """Do `Backend.pair_entries`, on tiles of rows that have few candidates between them."""
    exact, out = source.as_float64(), ids.new_empty(len(ids), dtype=accumulator_dtype(ids.device))
    if not len(ids):
        return out
    if are_blocks:
        row_starts = np.flatnonzero(np.diff(ids.cpu().numpy(), prepend=-1))
        cuts = row_starts[:: BLOCK_SEARCH.paired_block_rows][1:].tolist()
        tiles = torch.arange(len(ids), device=ids.device).tensor_split(cuts)
    else:
        tiles = candidates.argsort().split(BLOCK_SEARCH.paired_rows)
    for places in tiles:
        row_ids, rows = ids[places].unique_consecutive(return_inverse=True)
        distinct, columns = candidates[places].unique(return_inverse=True)
        tile = kernels.entries(exact, Rows(len(row_ids), row_ids), distinct)
        out[places] = tile[rows, columns].to(out.dtype)
    return out


def _entry_tiles(
    kernels: EntryReader, source: Source, blocks: Blocks, splits_columns: bool
) -> Iterator[tuple[ndarray, ndarray, Tensor]]:
    """Split the blocks into tiles, and yield T tiles at a time.

    Each item holds their (T, h) positions in `blocks.ids`, their (T, w) positions in
    `blocks.columns`, and their (T, h, w) entries. T is 1 unless the source is `Points`. Tiles are
    padded to one shape, with positions of −1 and entries of −∞.
    """
    height, is_batched = BLOCK_SEARCH.tile_height, isinstance(source, Points)
    table = blocks.table[:, :4]
    table = table[(table[:, 1] > table[:, 0]) & (table[:, 3] > table[:, 2])]
    widest = int((table[:, 3] - table[:, 2]).max(initial=1))
    if is_batched and splits_columns:
        table = _split_blocks(table, 2, BLOCK_SEARCH.tile_width)
        widest = min(widest, BLOCK_SEARCH.tile_width)
    tallest = max(1, 4 * source.tile_rows(widest))
    table = _split_blocks(table, 0, min(height, tallest) if is_batched else tallest)
    # The widest come first, so that tiles which are padded together have similar widths.
    table = table[np.argsort(table[:, 2] - table[:, 3], kind="stable")]
    dimensions = source.coordinates.dimensions if source.coordinates else 0
    done = 0
    while done < len(table):
        status.fraction_done = done / len(table) or None
        width = int(table[done, 3] - table[done, 2])
        bytes_each = 8 * (height * width + (height + width) * dimensions // 2)
        count = max(1, source.tile_bytes // bytes_each) if is_batched else 1
        group = table[done : done + count]
        done += len(group)
        rows = _padded_ranges(group[:, 0], group[:, 1])
        columns = _padded_ranges(group[:, 2], group[:, 3])
        positions = np.where(rows < 0, -1, blocks.rows[rows])
        arrays = blocks.ids[positions], blocks.columns[columns], rows < 0, columns < 0
        ids, candidates, no_row, no_column = (
            to_device(torch.from_numpy(array), source.device) for array in arrays
        )
        tiles = kernels.block_entries(source, ids, candidates)
        tiles.masked_fill_(no_row[..., None] | no_column[:, None], -torch.inf)
        yield positions, columns, tiles
    status.fraction_done = None


def _split_blocks(table: ndarray, axis: int, size: int) -> ndarray:
    """Return the blocks split into at most `size` rows if `axis` is 0, or columns if it is 2."""
    counts = -((table[:, axis] - table[:, axis + 1]) // size)
    pieces = table.repeat(counts, 0)
    pieces[:, axis] += size * (np.arange(len(pieces)) - (counts.cumsum() - counts).repeat(counts))
    pieces[:, axis + 1] = np.minimum(pieces[:, axis + 1], pieces[:, axis] + size)
    return pieces


def _padded_ranges(starts: ndarray, stops: ndarray) -> ndarray:
    """Return a matrix whose row j is `range(starts[j], stops[j])`, padded with −1."""
    positions = starts[:, None] + np.arange((stops - starts).max())
    return np.where(positions < stops[:, None], positions, -1)
