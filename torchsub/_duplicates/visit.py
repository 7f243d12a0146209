"""The visit of all rows in order, which decides which are kept.

Listing all close pairs first would be quadratic in the number of copies of one row. So rows are
decided a batch at a time:

1. Find the close pairs within the batch, and visit its rows in order.
2. Drop every later row that is close to one that the batch has kept.

The first copy of a row thus removes all the others before they are compared with each other. A
batch grows while it has few close pairs, so data without many copies takes only a few batches.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from .._process.progress import Progress
from ..kernels import graphs
from .cells import CellLists, ClosePairs
from .tuning import VISIT


class Matches(NamedTuple):
    """For each rank, the first kept rank that is close to it, or itself, and their similarity."""

    ranks: ndarray
    similarities: ndarray

    @property
    def is_kept(self) -> ndarray:
        return self.ranks == np.arange(len(self.ranks))


def visit(lists: CellLists, fixed: int, progress: Progress) -> Matches:
    """Decide all rows. The first `fixed` ranks are kept in any case."""
    size = lists.size
    matches, is_alive = Matches(np.arange(size), np.ones(size)), np.ones(size, bool)
    start, batch_size = 0, VISIT.first_batch
    while start < size:
        is_fixed = start < fixed
        batch, stop = _next_batch(is_alive[: fixed if is_fixed else size], start, batch_size)
        within = lists.close_pairs(batch[:0] if is_fixed else batch, range(start, stop), is_alive)
        if within is not None:
            dropped = _dropped_in_order(within, start, stop)
            kept = np.setdiff1d(batch, dropped.later, assume_unique=True)
            beyond = lists.close_pairs(kept, range(max(stop, fixed), size), is_alive)
        if within is None or beyond is None:
            batch_size = max(1, len(batch) // VISIT.max_growth)
            continue
        for later, earlier, similarities in (dropped, _first_of_each_row(beyond)):
            matches.ranks[later], matches.similarities[later] = earlier, similarities
            is_alive[later] = False
        # The close pairs of a batch may grow with the square of its size.
        wanted = max(VISIT.wanted_pairs, VISIT.wanted_pairs_per_row * len(batch))
        wanted = min(wanted, lists.max_pairs // (4 * lists.cells.shape[1]))
        growth = min(VISIT.max_growth, math.sqrt(max(1, wanted) / max(1, len(within.later))))
        progress.advance(stop - start)
        start, batch_size = stop, max(1, math.ceil(growth * len(batch)))
    return matches


def _next_batch(is_alive: ndarray, start: int, count: int) -> tuple[ndarray, int]:
    """Return the next `count` live ranks from `start`, or all, and the rank that follows them."""
    length = count
    while len(live := np.flatnonzero(is_alive[start : start + length])) < count:
        if start + length >= len(is_alive):
            return start + live, len(is_alive)
        length *= 2
    return start + live[:count], start + int(live[count - 1]) + 1


def _dropped_in_order(pairs: ClosePairs, start: int, stop: int) -> ClosePairs:
    """Visit the ranks `start` to `stop`, and return the pair by which each dropped one goes."""
    reasons = graphs.first_kept_matches(pairs.later - start, pairs.earlier - start, stop - start)
    return ClosePairs(*(array[reasons[reasons >= 0]] for array in pairs))


def _first_of_each_row(pairs: ClosePairs) -> ClosePairs:
    is_first = np.diff(pairs.later, prepend=-1) > 0
    return ClosePairs(*(array[is_first] for array in pairs))
