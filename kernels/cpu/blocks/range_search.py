"""Range search: the pairs whose entry is above a threshold of their row.

A block's pairs are found row by row, and buffered. A counting sort then stores them by column.
"""

from typing import Any

import numpy as np
import torch

from ...blocks import Blocks, Thresholds
from ...matrices import Columns
from ..compiler import compiled, kernel
from ..intrinsics import (
    atomic_add,
    lowest_bit,
    minimum,
    prefetch,
    shifted,
    typed,
    use_no_vectors,
    use_wide_vectors,
)
from ..products import mask_at_least, panel_width
from . import scan as scans
from .state import Scan

# Placeholders, which `compiled` replaces in each variant of a kernel.
NUMBER: Any = None  # the dtype of a tile
link: Any = None
distance: Any = None
CONFIRMS = False  # whether entries are upper bounds, which `distance` must confirm
WIDTH = 0  # of a panel


def range_search(
    source: scans.Searchable, blocks: Blocks, thresholds: Thresholds, capacity: int
) -> Columns | None:
    """Return the pairs that pass `thresholds`, or None if there are more than `capacity`.

    A column may be in only one block. The result keeps its spare capacity, for `symmetrize`.
    """
    dtype, table, width = scans.tile_dtype(source), blocks.table, len(blocks.columns)
    variant: dict[str, Any] = {
        "NUMBER": dtype,
        "WIDTH": panel_width(dtype.itemsize),
        "link": thresholds.link,
    }
    variant |= {
        "CONFIRMS": scans.gives_upper_bounds(source),
        "distance": scans.exact_distance(source),
    }
    capacity = min(capacity, blocks.products)
    largest = int(((table[:, 1] - table[:, 0]) * (table[:, 3] - table[:, 2])).max(initial=0))
    shared = {
        "search": compiled(_search, exact=True, **variant).address,
        "end": _store_block.address,
        "used": np.zeros(1, np.int64),
        "starts": np.zeros(width, np.int64),
        "stops": np.zeros(width, np.int64),
        "pair_rows": np.empty(capacity, np.int32),  # pages that are never written take no memory
        "pair_values": np.empty(capacity, np.float32),
    }

    def prepare(scan: Scan) -> None:
        scan.update(capacity=capacity, link_param=thresholds.link_param, **shared)
        scan.threshold, scan.low, scan.high, scan.skipped = thresholds[:4]
        scan.buffer_rows, scan.buffer_columns = np.empty((2, largest + 1), np.int32)
        scan.buffer_values = np.empty(largest + 1, np.float32)

    scans.scan_blocks(source, blocks, prepare, reproducible=False)
    if int(shared["used"][0]) > capacity:
        return None
    starts, stops = torch.from_numpy(shared["starts"]), torch.from_numpy(shared["stops"])
    rows, values = torch.from_numpy(shared["pair_rows"]), torch.from_numpy(shared["pair_values"])
    return Columns(starts, stops, rows, values, len(blocks.ids))


def _search(scan: Scan) -> None:
    """Append the current tile's pairs that pass their row's threshold to the buffers."""
    use_wide_vectors()
    if scan.used[0] > scan.capacity:  # the search has failed already
        return
    width, count, first = scan.tile.width, scan.buffered, scan.left
    rows = scan.buffer_rows
    columns = scan.buffer_columns
    values = typed(scan.buffer_values, np.float32)
    candidates, link_param = shifted(scan.columns, first), scan.link_param
    for i in range(scan.size):
        entries = shifted(typed(scan.entries, NUMBER), i * scan.tile.stride)
        row = scan.rows[scan.top + i]
        later = scan.rows[
            minimum(scan.top + i + scan.height, scan.stop_row - 1)
        ]  # of the next tile
        prefetch(scan.threshold, later)
        prefetch(scan.low, later)
        prefetch(scan.high, later)
        prefetch(scan.skipped, later)
        threshold = scan.threshold[row]
        low = scan.low[row]
        high = scan.high[row]
        skipped = scan.skipped[row]
        scale = 1 / (high - low)
        for left in range(0, width, WIDTH):
            bits = mask_at_least(shifted(entries, left), threshold, width - left)
            while bits:
                j = left + lowest_bit(bits)
                bits &= bits - 1
                x = np.float64(entries[j])
                if CONFIRMS:
                    x = -distance(scan.pairs, scan.ids[row], candidates[j])
                    if x < threshold:
                        continue
                value = (minimum(link(x, link_param, 0.0), high) - low) * scale
                # To avoid a branch, the pair is always written, and counted only if wanted.
                rows[count], columns[count], values[count] = row, first + j, value
                count += (value > 0) & (candidates[j] != skipped)
    scan.buffered = count


@kernel
def _store_block(scan: Scan) -> None:
    """Reserve space in the result for the buffered pairs, and write them there by column.

    If they do not fit, they are only counted, which tells `range_search` that it has failed.
    """
    use_no_vectors()
    count, columns, starts, stops = scan.buffered, scan.buffer_columns, scan.starts, scan.stops
    position, scan.buffered = atomic_add(scan.used, count), 0
    if position + count > scan.capacity or not count:
        return
    for slot in range(count):
        stops[columns[slot]] += 1
    for column in range(scan.first_column, scan.left + scan.tile.width):
        starts[column], position = position, position + stops[column]
        stops[column] = starts[column]
    rows = scan.pair_rows
    old = typed(scan.buffer_values, np.float32)
    new = typed(scan.pair_values, np.float32)
    for slot in range(count):
        position = stops[columns[slot]]
        rows[position], new[position] = scan.buffer_rows[slot], old[slot]
        stops[columns[slot]] = position + 1
