"""An inverted-file (IVF) index on some of a source's candidates."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ..kernels import graphs
from ..kernels.backend import Backend
from ..kernels.blocks import Blocks, group_by_label, split_ranges
from ..kernels.sources import Source
from .tuning import IVF

_BLOCK_ROWS = 1920  # enough that packing a block's columns takes little of its time


class SearchPlan(NamedTuple):
    """A number of probes, what it finds, and what it takes for each query."""

    nprobe: int
    recall: float
    comparisons: float
    time: float  # in comparisons, with the overhead of the probes


def nearest_centroids(
    kernels: Backend, rows: Source, ids: ndarray, centroids: ndarray, count: int
) -> ndarray:
    """Return the positions of the `count` nearest of the candidates `centroids`, for each row."""
    blocks = Blocks.by_rows(ids, centroids, min(_BLOCK_ROWS, 1 + len(ids) // 4))
    return kernels.nearest(rows, blocks, np.arange(len(centroids), dtype=np.int32), count, 0)[0]


class IVFIndex:
    """An index on the candidates `items`. Queries are rows of any source with those candidates.

    Args:
        sites: the negated distances between candidates.
        items: the first ones become the centroids, so they should be a fair or a greedy sample.

    Attributes:
        cells: (items, copies), the centroids whose lists hold each item.
        members: the lists, concatenated, as positions in `items`. They start at `list_starts`.
    """

    def __init__(self, kernels: Backend, sites: Source, items: ndarray) -> None:
        self.kernels, self.items = kernels, items
        self.centroids = items[: math.ceil(IVF.centroids_per_root * math.sqrt(len(items)))]
        self.cells = self.probe(sites, items, min(IVF.lists_per_item, len(self.centroids)))
        order, self.list_starts = group_by_label(self.cells.ravel(), len(self.centroids))
        self.members = order // np.int32(self.cells.shape[1])

    def probe(self, rows: Source, ids: ndarray, nprobe: int) -> ndarray:
        """Return the `nprobe` nearest centroids of each of the rows `ids`, nearest first."""
        return nearest_centroids(self.kernels, rows, ids, self.centroids, nprobe)

    def plan(
        self, rows: Source, ids: ndarray, wanted: ndarray, recall: float, max_time: float
    ) -> SearchPlan:
        """Return the search that finds the share `recall` of the items that some queries want.

        If that would exceed `max_time`, return the best one within it. `wanted` has a row of
        positions in `items` for each of `ids`, in which a negative one counts as found.
        """
        most = math.ceil(IVF.max_probed_fraction * len(self.centroids))
        probed = self.probe(rows, ids, most)
        is_met = (probed[:, None, :, None] == self.cells[wanted.clip(0), None, :]).any(3)
        first_met = np.where(is_met.any(2), is_met.argmax(2), most) * (wanted >= 0)

        # Element j of each of these is for j + 1 probes.
        recalls = np.bincount(first_met.ravel(), minlength=most)[:most].cumsum() / first_met.size
        comparisons = len(self.centroids) + np.diff(self.list_starts)[probed].mean(0).cumsum()
        times = comparisons + IVF.probe_time * np.arange(1, most + 1)
        j = int(
            min(recalls.searchsorted(recall), max(0, times.searchsorted(max_time, "right") - 1))
        )
        return SearchPlan(j + 1, float(recalls[j]), float(comparisons[j]), float(times[j]))

    def blocks(self, ids: ndarray, probed: ndarray) -> Blocks:
        """Return blocks that pair the rows `ids` with the lists that they probe.

        A row is listed in the blocks' `ids` once for each of its probes.
        """
        order, starts = group_by_label(probed.ravel(), len(self.centroids))
        cell, tops, bottoms = split_ranges(starts, np.full(len(self.centroids), _BLOCK_ROWS))
        lefts, rights = self.list_starts[cell], self.list_starts[cell + 1]
        table = np.stack([tops, bottoms, lefts, rights, self.centroids[cell]], 1)
        return Blocks(table, ids.repeat(probed.shape[1]), order, self.items[self.members])

    def nearest(
        self,
        rows: Source,
        ids: ndarray,
        nprobe: int,
        count: int = 1,
        kept: int = 1,
        floor: ndarray | None = None,
    ) -> tuple[ndarray, ndarray]:
        """Search the lists of each row's `nprobe` nearest centroids, as `Backend.nearest` does.

        The items are reported by their positions in `items`.
        """
        found, values = np.empty((len(ids), count), np.int32), np.empty((len(ids), kept))
        chunks = math.ceil(len(ids) / self.chunk_rows(nprobe))
        for start in range(0, len(ids), step := math.ceil(len(ids) / max(1, chunks)) or 1):
            place = slice(start, start + step)
            lowest = np.full(len(ids[place]), -np.inf) if floor is None else floor[place]
            items, neg_distances = self._search(rows, ids[place], nprobe, count, lowest)
            if rows.is_approximate:  # the estimates may be in the wrong order, so one more counts
                self._rescore(rows, ids[place], items[:, : kept + 1], neg_distances[:, : kept + 1])
            found[place], values[place] = items[:, :count], neg_distances[:, :kept]
        return found, values

    def chunk_rows(self, nprobe: int) -> int:
        """Return how many rows are searched together.

        Each chunk reads all the lists again, so a larger index has larger chunks.
        """
        growth = max(1, len(self.members) / IVF.members_per_chunk)
        return max(1, int(growth * min(IVF.max_chunk_rows, IVF.max_chunk_probes // nprobe)))

    def _search(
        self, rows: Source, ids: ndarray, nprobe: int, count: int, floor: ndarray
    ) -> tuple[ndarray, ndarray]:
        """Return at least two items for each row, and their estimated negated distances.

        The nearest cell is searched first. Later ones then need only look for something nearer.
        """
        probed, count = self.probe(rows, ids, nprobe), max(2, count)
        items, values = np.full((len(ids), count), -1, np.int32), floor[:, None].repeat(count, 1)
        step = max(1, IVF.max_results_at_once // (count * len(ids)))
        for start in (0, *range(1, nprobe, step)):
            cells = probed[:, start : start + step if start else 1]
            blocks, floors = self.blocks(ids, cells), values[:, -1].repeat(cells.shape[1])
            new = self.kernels.nearest(
                rows.without_rescoring(), blocks, self.members, count, count, floors
            )
            graphs.merge_neighbors(items, values, *new)
        values[items < 0] = -np.inf
        return items, values

    def _rescore(self, rows: Source, ids: ndarray, items: ndarray, values: ndarray) -> None:
        """Replace the estimates by exact values, and sort each row's by those, in place."""
        places, ranks = (items >= 0).nonzero()
        pairs = torch.from_numpy(ids[places]), torch.from_numpy(self.items[items[places, ranks]])
        values[places, ranks] = self.kernels.pair_entries(rows, *pairs).numpy()
        misplaced = np.flatnonzero((values[:, 1:] > values[:, :-1]).any(1))
        order = (-values[misplaced]).argsort(1, kind="stable")
        for array in (items, values):
            array[misplaced] = np.take_along_axis(array[misplaced], order, 1)
