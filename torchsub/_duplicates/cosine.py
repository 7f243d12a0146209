"""Cosine similarity, with the cells of an inverted-file index and an exact range search in them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from .._entries.balls import pairs_within
from .._entries.points import distance_source
from .._entries.sparse_points import as_scipy
from .._index.ivf import nearest_centroids
from .._input import matrices
from .._input.matrices import Matrix
from .._input.memory import MemoryBudget
from .._oracle.transfer import host, upload
from .._process.progress import Progress
from ..kernels.blocks import Blocks, list_pairs
from ..kernels.choice import choose
from ..kernels.sources import Source
from .cells import CellLists
from .measure import Measure
from .tuning import RECALL
from .visit import visit

# A float64 cosine may be this much below the threshold and still count as reaching it. Otherwise
# rounding would decide the pairs that are exactly at it.
_ROUNDING = 2.0**-48
_MAX_LISTED_SPARSE_PAIRS = 256  # a sparse block takes as long to set up as so many pairs. Guessed.


class Cosine(Measure):
    """The cosine similarity of dense or sparse rows, none of which is a zero vector.

    Attributes:
        distances: the negated cosine distances, whose `pair_entries` are exact.
        searched: the same for block searches. On the CPU, those use integer codes and their bounds.
        radius: the distance within which a search must find every pair, allowing for its error.
    """

    def __init__(self, matrix: Matrix, threshold: float, device: torch.device) -> None:
        self.matrix, self.threshold = matrix, threshold
        self.budget, self.kernels = MemoryBudget(device), choose(device)
        self.distances, self.radius = self._source(matrix, matrix), 1 - threshold + 2 * _ROUNDING
        searched: Source | None = self.kernels.for_exact_search(self.distances, None)
        if searched is None:
            searched = self.distances.geometry(None).rows
            # This bounds the error of a float32 distance between two directions.
            self.radius += 0 if matrix.is_sparse else 8 * (matrix.shape[1] + 64) * 2.0**-24
        self.searched, self.pair_time = searched, searched.entry_time
        self.max_listed_pairs = _MAX_LISTED_SPARSE_PAIRS * matrix.is_sparse

    def similarities(self, rows: ndarray, others: ndarray) -> ndarray:
        if not len(rows):
            return np.empty(0)
        pairs = upload(rows, self.budget.device), upload(others, self.budget.device)
        found = 1 + host(self.kernels.pair_entries(self.distances, *pairs))
        is_close = (found >= self.threshold - _ROUNDING) & (found > _ROUNDING)
        return np.where(is_close, found.clip(self.threshold), found)

    def search(self, blocks: Blocks, max_pairs: int) -> tuple[ndarray, ndarray] | None:
        radii = np.full(len(blocks.ids), self.radius)
        pairs = pairs_within(self.kernels, self.searched, blocks, radii, max_pairs, is_exact=False)
        if pairs is None:
            return None
        columns, rows, _ = list_pairs(pairs)
        return rows, columns

    def cells(
        self, ids: ndarray, recall: float, least: int, max_time: float, rng: np.random.Generator
    ) -> ndarray | None:
        centroid_count = math.ceil(RECALL.centroids_per_root * math.sqrt(len(ids)))
        if len(ids) * centroid_count * self.pair_time > max_time:
            return None
        centroids = self._distinct_sample(ids, centroid_count, rng)
        sample = self._distinct_sample(ids, RECALL.planted_pairs, rng)
        own, planted = self._cells_of_planted_pairs(sample, centroids, rng)
        count = max(least, _cells_needed(own, planted, recall))
        if count > own.shape[1]:
            return None
        # A cell with the share p of all rows has (p · rows)² / 2 pairs. Counting the ordered pairs
        # of distinct sampled rows estimates p² without bias.
        members = np.bincount(own[:, :count].ravel())
        pairs = (members * (members - 1)).sum() * max(1, len(ids) / RECALL.planted_pairs) ** 2 / 2
        if (len(ids) * len(centroids) + pairs) * self.pair_time > max_time:
            return None
        # Rows are read in the order in which they are stored, which suits a file.
        places, cells = ids.argsort(), np.empty((len(ids), count), np.int32)
        cells[places] = self._nearest(self.searched, ids[places], centroids, count)
        return cells

    def _distinct_sample(self, ids: ndarray, count: int, rng: np.random.Generator) -> ndarray:
        """Draw up to `count` of the rows `ids`, and return them sorted and deduplicated.

        Copies of one row could be all of a row's nearest centroids. They would also inflate the
        estimated work, although they soon leave the search.
        """
        ids = np.sort(rng.choice(ids, min(len(ids), count), replace=False))
        lists = CellLists(self, ids, np.zeros((len(ids), 1), np.int64), None)
        return ids[visit(lists, 0, Progress("sampling")).is_kept]

    def _cells_of_planted_pairs(
        self, chosen: ndarray, centroids: ndarray, rng: np.random.Generator
    ) -> tuple[ndarray, ndarray]:
        """Return the nearest centroids of some rows, and of vectors at the threshold from them.

        Each row is turned towards another row, since real differences lie within the data's span.
        """
        own = _unit(self._on_host(chosen))
        others = own[rng.permutation(len(chosen))]
        across = _unit(others - _scaled(own, _row_products(own, others)))
        planted = self.threshold * own + math.sqrt(1 - self.threshold**2) * across
        sites = matrices.parse("x", self._on_host(centroids))
        count, every = min(RECALL.max_cells, len(centroids)), np.arange(len(centroids))
        sources = (self._source(matrices.parse("x", each), sites) for each in (own, planted))
        first, second = (
            self._nearest(source.geometry(None).rows, np.arange(len(chosen)), every, count)
            for source in sources
        )
        return first, second

    def _nearest(self, source: Source, ids: ndarray, centroids: ndarray, count: int) -> ndarray:
        approximate = self.kernels.for_approximate_search(source)
        return nearest_centroids(self.kernels, approximate, ids, centroids, count)

    def _on_host(self, ids: ndarray) -> Any:
        """Return these rows in float64, as a NumPy or SciPy array."""
        rows: Any = matrices.with_rows(self.matrix, ids).data
        if self.matrix.is_sparse:
            return as_scipy(rows)
        return matrices.as_tensor("x", rows).cpu().double().numpy()

    def _source(self, rows: Matrix, sites: Matrix) -> Source:
        source, bad_entry = distance_source(rows, sites, "cosine", None, self.budget)
        if bad_entry is not None:
            raise bad_entry
        return source


def _cells_needed(own: ndarray, planted: ndarray, recall: float) -> int:
    """Return how many nearest centroids give enough of the planted pairs one in common."""
    most = own.shape[1]
    is_same = own[:, :, None] == planted[:, None, :]
    needed = np.maximum.outer(np.arange(most), np.arange(most)) + 1
    by_pair = np.where(is_same, needed.astype(np.int16), most + 1).min((1, 2))
    share = max(recall**RECALL.planted_miss_factor, 0.5)
    return int(np.quantile(by_pair, share, method="higher"))


def _row_products(x: Any, y: Any) -> ndarray:
    return np.asarray((x * y).sum(1)).ravel()


def _scaled(x: Any, factors: ndarray) -> Any:
    scaled = x * factors[:, None]
    return scaled.tocsr() if matrices.is_sparse(scaled) else scaled


def _unit(x: Any) -> Any:
    lengths = np.sqrt(_row_products(x, x))
    return _scaled(x, 1 / np.where(lengths > 0, lengths, 1))
