"""The lists of the cells, and the search for close pairs among rows that have a cell in common.

In this file and in `visit.py`, a row goes by its *rank*: its position in the order of the visits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy import ndarray

from ..kernels.blocks import Blocks, concatenated_ranges, split_by_size, split_ranges
from .measure import Measure
from .tuning import VISIT


class ClosePairs(NamedTuple):
    """Distinct pairs of ranks, sorted by `later` and then by `earlier`."""

    later: ndarray
    earlier: ndarray
    similarities: ndarray


class CellLists:
    """The rows of each cell, in order of rank.

    Args:
        order: the row of each rank.
        cells: (ranks, m), any integers. A row's cells are distinct.
        groups: the group of each rank, or None. Each group has cells of its own.

    Attributes:
        keys: cell · `size` + rank for each row of each cell, sorted. So the rows of one cell within
            a range of ranks are a slice, which a binary search finds.
    """

    def __init__(
        self, measure: Measure, order: ndarray, cells: ndarray, groups: ndarray | None
    ) -> None:
        self.measure, self.order, self.size = measure, order, len(order)
        cells = _renumbered(cells)
        if groups is not None:
            cells = _renumbered(cells * (groups.max(initial=0) + 1) + groups[:, None])
        self.cells, self.keys = cells, self._keys_of(cells, np.arange(self.size))
        self.max_pairs = max(VISIT.max_pairs, VISIT.max_pairs_per_member * len(self.keys))

    def have_common_cell(self, pairs: ClosePairs) -> ndarray:
        common = np.zeros(len(pairs.later), bool)
        for column in self.cells.T:
            common |= (self.cells[pairs.later] == column[pairs.earlier, None]).any(1)
        return common

    def close_pairs(self, earlier: ndarray, later: range, is_wanted: ndarray) -> ClosePairs | None:
        """Pair the ranks `earlier` with the higher ones in `later` for which `is_wanted` holds.

        Return None if the search finds more than `max_pairs`, which it cannot for one earlier rank.
        """
        column_keys = self._keys_of(self.cells[earlier], earlier)
        cell_starts = np.flatnonzero(np.diff(column_keys // self.size, prepend=-1))
        bases = column_keys[cell_starts] // self.size * self.size
        firsts, stops = (self.keys.searchsorted(bases + end) for end in (later.start, later.stop))
        row_keys = self.keys[concatenated_ranges(firsts, stops - firsts)]
        row_keys = row_keys[is_wanted[row_keys % self.size]]

        # Cut each cell's columns into blocks. A block's rows are those after its first column.
        widths = np.full(len(bases), VISIT.block_columns)
        cell, lefts, rights = split_ranges(np.append(cell_starts, len(column_keys)), widths)
        tops = row_keys.searchsorted(column_keys[lefts], "right")
        bottoms = row_keys.searchsorted(bases + self.size)[cell]
        table = _with_short_blocks(np.stack([tops, bottoms, lefts, rights], 1))

        rows, columns, found, room = (
            row_keys % self.size,
            column_keys % self.size,
            [],
            self.max_pairs,
        )
        heights, widths = _shapes(table)
        is_small = heights * widths <= self.measure.max_listed_pairs
        for is_listed in (True, False):
            for piece in _pieces(table[is_small == is_listed], is_listed):
                if (keys := self._search(piece, rows, columns, is_listed, room)) is None:
                    return None
                found.append(keys)
                if (room := room - len(keys)) < 0:
                    return None
        keys = np.sort(np.concatenate([np.empty(0, np.int64), *found]))
        pairs = np.divmod(keys[np.diff(keys, prepend=-1) > 0], self.size)
        similarities = self.measure.similarities(self.order[pairs[0]], self.order[pairs[1]])
        is_close = similarities >= self.measure.threshold
        return ClosePairs(pairs[0][is_close], pairs[1][is_close], similarities[is_close])

    def _keys_of(self, cells: ndarray, ranks: ndarray) -> ndarray:
        keys = (cells * self.size + ranks[:, None]).ravel()
        keys.sort()
        return keys

    def _search(
        self, table: ndarray, rows: ndarray, columns: ndarray, is_listed: bool, room: int
    ) -> ndarray | None:
        """Return later · `size` + earlier for the blocks' pairs that may be close."""
        tops, lefts, (heights, widths) = table[:, 0], table[:, 2], _shapes(table)
        later = rows[concatenated_ranges(tops, heights)]
        if is_listed:
            lengths = widths.repeat(heights)
            earlier = columns[concatenated_ranges(lefts.repeat(heights), lengths)]
            later = later.repeat(lengths)
            later, earlier = later[later > earlier], earlier[later > earlier]
            similarities = self.measure.similarities(self.order[later], self.order[earlier])
            return (later * self.size + earlier)[similarities >= self.measure.threshold]
        earlier = columns[concatenated_ranges(lefts, widths)]
        bottoms, rights, no_centre = heights.cumsum(), widths.cumsum(), np.full(len(table), -1)
        packed = np.stack([bottoms - heights, bottoms, rights - widths, rights, no_centre], 1)
        positions = np.arange(len(later), dtype=np.int32)
        blocks = Blocks(packed, self.order[later], positions, self.order[earlier])
        # A search also finds each row itself, and some pairs in both orders.
        if (pairs := self.measure.search(blocks, 2 * room + len(later))) is None:
            return None
        later, earlier = later[pairs[0]], earlier[pairs[1]]
        return (later * self.size + earlier)[later > earlier]


def _renumbered(cells: ndarray) -> ndarray:
    """Return the same cells as int64 numbers that are below the matrix's size."""
    if cells.min(initial=0) >= 0 and cells.max(initial=0) < cells.size:
        return cells.astype(np.int64, copy=False)
    return np.unique(cells, return_inverse=True)[1].reshape(cells.shape)


def _shapes(table: ndarray) -> tuple[ndarray, ndarray]:
    """Return the heights and the widths of the blocks (top, bottom, left, right)."""
    return table[:, 1] - table[:, 0], table[:, 3] - table[:, 2]


def _with_short_blocks(table: ndarray) -> ndarray:
    """Return the blocks (top, bottom, left, right) with tall ones split, and empty ones removed."""
    heights = table[:, 1] - table[:, 0]
    starts = np.append(0, heights.cumsum())
    block, firsts, stops = split_ranges(starts, np.full(len(table), VISIT.block_rows))
    shift = table[block, 0] - starts[block]
    return np.column_stack([firsts + shift, stops + shift, table[block, 2:]])


def _pieces(table: ndarray, is_listed: bool) -> list[ndarray]:
    """Return the blocks in pieces, each of which is searched in one call."""
    heights, widths = _shapes(table)
    # A listed pair takes as much memory as a searched row.
    sizes = heights * (widths * VISIT.pairs_per_row if is_listed else widths + VISIT.pairs_per_row)
    return split_by_size(table, sizes, VISIT.pairs_at_once)
