"""An exact range search that lists all pairs of a row and a candidate within a radius.

If the balls are small, coverage then becomes a sparse problem.

Rows are grouped by their nearest pivot, which is a random candidate. By the triangle inequality, a
group only needs to be compared with the candidates near its pivot. The inequality is applied to the
square roots of distances, for which it holds under every built-in metric, squared ones included. In
many dimensions it rules out few pairs.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray

from ..kernels import status
from ..kernels.backend import Backend
from ..kernels.blocks import Blocks, Thresholds, group_by_label, list_pairs, split_ranges
from ..kernels.links import within
from ..kernels.matrices import Columns, Sparse
from ..kernels.sources import Source, to_device

PAIR_BYTES = 48  # the memory for each pair at its peak, while the pairs are sorted


@dataclass(frozen=True)
class BallTuning:
    """The constants of the range search."""

    # The rows from which the size of the balls is estimated. More are slower, but safer. Guessed.
    pilot_rows: int = 128
    # Pairs are listed if a row has at most this many candidates within the radius on average, and
    # at most this fraction of all. Denser entries are as cheap to store whole. Guessed.
    max_mean_pairs: int = 256
    max_density: float = 1 / 32
    # The estimated pairs may fill this fraction of the memory for them. A higher one lists more
    # problems, but more searches run out of memory and are wasted. Guessed.
    max_memory_fraction: float = 0.8
    # There are this many pivots times √N, but few enough that a group has this many rows on
    # average. More pivots rule out more pairs, but small groups make slow matrix products. Guessed.
    pivots_per_root: float = 2
    min_group_rows: int = 512
    # The most candidates in a block, and the rows in a block of the search for the nearest pivot.
    # Larger blocks have less overhead, but divide less evenly among the workers. Guessed.
    block_columns: int = 512
    block_rows: int = 960
    # A group's search radius is enlarged by this factor, so that rounding loses no pair. A larger
    # one compares more pairs. Guessed.
    radius_margin: float = 1.01


BALLS = BallTuning()


def are_small(source: Source, kernels: Backend, max_pairs: int) -> bool:
    """Estimate from a pilot whether the balls are small, and hold at most `max_pairs` in all."""
    size, width = source.shape
    pilot_size = min(size, BALLS.pilot_rows)
    ids = np.sort(np.random.default_rng(0).choice(size, pilot_size, replace=False))
    rows, _, _, radius = source.geometry(to_device(torch.from_numpy(ids), source.device))
    blocks = Blocks.by_columns(np.arange(pilot_size), np.arange(width), BALLS.block_columns)
    pairs_per_row = min(
        BALLS.max_mean_pairs,
        BALLS.max_density * width,
        BALLS.max_memory_fraction * max_pairs / size,
    )
    radii = np.full(pilot_size, radius)
    return pairs_within(kernels, rows, blocks, radii, int(pilot_size * pairs_per_row)) is not None


def incidence(source: Source, kernels: Backend, max_pairs: int) -> Sparse | None:
    """Return the entries of `source` that are 1, or None if there are more than `max_pairs`."""
    size, width = source.shape
    rows, sites, _, radius = source.geometry(None)
    radii = np.full(size, radius)
    keys = [np.empty(0, np.int64)]  # row · width + candidate, so that sorting gives CSR order
    for blocks in _blocks(kernels, rows, sites, radius):
        if (pairs := pairs_within(kernels, rows, blocks, radii, max_pairs)) is None:
            return None
        places, row_ids, _ = list_pairs(pairs)
        keys.append(row_ids * np.int64(width) + blocks.columns[places])
        max_pairs -= len(places)
    sorted_keys = np.sort(np.concatenate(keys))
    starts = torch.from_numpy(sorted_keys.searchsorted(np.arange(size + 1) * width))
    columns = torch.from_numpy((sorted_keys % width).astype(np.int32))
    ones = torch.from_numpy(np.ones(len(sorted_keys), np.float32))
    return Sparse(starts, columns, ones, width).to(source.device)


def _blocks(kernels: Backend, rows: Source, sites: Source, radius: float) -> Iterator[Blocks]:
    """Yield blocks that together contain every pair within the radius, a few groups at a time.

    `rows` holds the negated distances from rows to candidates, and `sites` those among candidates.
    """
    size, width = rows.shape
    tile_entries = rows.tile_bytes // 16
    by_size = min(size / BALLS.min_group_rows, BALLS.pivots_per_root * math.sqrt(size))
    count = int(max(1, min(by_size, width)))
    pivots = np.random.default_rng(0).choice(width, count, replace=False)
    row_ids, group_ids = np.arange(size), np.arange(count, dtype=np.int32)

    # Assign each row to its nearest pivot, and find how far from the pivot its pairs can be.
    to_pivots = Blocks.by_rows(row_ids, pivots, BALLS.block_rows)
    group, neg_distance = kernels.nearest(rows, to_pivots, group_ids, 1)
    row_order, row_starts = group_by_label(group[:, 0], count)
    group_radii = np.zeros(count)
    np.maximum.at(group_radii, group[:, 0], -neg_distance[:, 0])
    search_radii = BALLS.radius_margin * (np.sqrt(group_radii) + math.sqrt(radius)) ** 2

    for chunk in np.array_split(group_ids, min(count, 1 + count * width // tile_entries)):
        status.fraction_done = row_starts[chunk[0]] / size or None
        # List the candidates within the search radius of each of these pivots.
        blocks = Blocks.by_columns(pivots[chunk], np.arange(width), BALLS.block_columns)
        radii = search_radii[chunk]
        near = pairs_within(kernels, sites, blocks, radii, blocks.products, is_exact=False)
        assert near is not None
        candidates, places, _ = list_pairs(near)
        by_group, column_starts = group_by_label(places, len(chunk))

        # Pair each group's rows with its candidates, in blocks that fit into half a tile.
        heights = np.diff(row_starts)[chunk].clip(1)
        widths = (tile_entries // 2 // heights).clip(1, BALLS.block_columns)
        place, lefts, rights = split_ranges(column_starts, widths)
        block_groups = chunk[place]
        tops, bottoms = row_starts[block_groups], row_starts[block_groups + 1]
        table = np.stack([tops, bottoms, lefts, rights, pivots[block_groups]], 1)
        yield Blocks(table, row_ids, row_order, candidates[by_group].astype(np.int64))
    status.fraction_done = None


def pairs_within(
    kernels: Backend,
    rows: Source,
    blocks: Blocks,
    radii: ndarray,
    max_pairs: int,
    is_exact: bool = True,
) -> Columns | None:
    """Return the pairs within each row's radius, or None if there are more than `max_pairs`.

    With `is_exact`, all radii must be equal, and the link `within` decides each pair as the
    objective does. Without it, pairs slightly beyond their radius may be included.
    """
    size, link_param = len(radii), float(radii[0]) if is_exact else math.inf
    # The search keeps entries strictly above the floor, so widen it to include the boundary.
    floor = -radii * (1 + 2.0**-20) - 1e-300
    thresholds = Thresholds(
        floor, np.zeros(size), np.ones(size), np.full(size, -1), within, link_param
    )
    return kernels.range_search(rows, blocks, thresholds, max_pairs)
