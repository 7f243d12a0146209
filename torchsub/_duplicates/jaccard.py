"""Jaccard similarity between the sets of the rows' nonzero columns, with MinHash bands as cells.

Two sets have the same MinHash value with a probability equal to their similarity J (Broder, 1997).
A *band* combines r such values, so they collide in it with probability Jʳ, and in at least one of b
bands with probability 1 − (1 − Jʳ)ᵇ. Longer bands have fewer false collisions, but need more bands.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from .._input.memory import require_free
from ..kernels import graphs
from ..kernels.blocks import Blocks
from .measure import Measure
from .tuning import RECALL

_MAX_BAND_LENGTH = 16  # the most that the kernel computes at once
# Times in nanoseconds of one core. They decide between bands and all pairs. Guessed.
_HASH_TIME = 4  # of one element, for one band
_BAND_TIME = 200  # of one row, for sorting one band's buckets
_MERGE_TIME = 3  # of one element of a listed pair
_PRODUCT_TIME = 10  # of one common element of a pair, in a sparse product
_BLOCK_TIME = 1e6  # of setting up a sparse product


class Jaccard(Measure):
    """The Jaccard similarity of the rows of a SciPy CSR array of ones, none of which is empty."""

    def __init__(self, sets: Any, threshold: float) -> None:
        sets.sort_indices()
        if sets.shape[1] > sets.nnz:  # `search` has an array with an element for each column
            used, columns = np.unique(sets.indices, return_inverse=True)
            sets = type(sets)((sets.data, columns, sets.indptr), (sets.shape[0], len(used) + 1))
        self.sets, self.threshold, self.sizes = sets, threshold, np.diff(sets.indptr)
        self.starts, self.columns = sets.indptr.astype(np.int64), sets.indices.astype(np.int32)
        self.mean_size = sets.nnz / max(1, sets.shape[0])
        frequencies = np.bincount(self.columns) / max(1, sets.shape[0])
        self.pair_time = 1 + _PRODUCT_TIME * float(frequencies @ frequencies)
        self.listed_pair_time = 30 + _MERGE_TIME * 2 * self.mean_size
        self.max_listed_pairs = int(_BLOCK_TIME / self.listed_pair_time)
        self.local_columns = np.zeros(sets.shape[1], np.int32)  # all 0 between uses

    def similarities(self, rows: ndarray, others: ndarray) -> ndarray:
        common = graphs.intersection_sizes(self.starts, self.columns, rows, others)
        return common / (self.sizes[rows] + self.sizes[others] - common)

    def search(self, blocks: Blocks, max_pairs: int) -> tuple[ndarray, ndarray] | None:
        found = []
        for top, bottom, left, right, _ in blocks.table:
            rows, columns = blocks.ids[top:bottom], blocks.columns[left:right]
            common = self._intersections(rows, columns)
            unions = self.sizes[rows][common.row] + self.sizes[columns][common.col] - common.data
            is_close = common.data / unions >= self.threshold
            found.append(np.stack([top + common.row[is_close], left + common.col[is_close]]))
            if (max_pairs := max_pairs - found[-1].shape[1]) < 0:
                return None
        rows, columns = np.concatenate(found, 1)
        return rows, columns

    def _intersections(self, rows: ndarray, columns: ndarray) -> Any:
        """Return the sizes of the intersections that are not empty, as a COO array.

        SciPy's product takes time for every column of the matrix, so the elements of `columns` are
        numbered from 1, and all others are merged into an element 0.
        """
        x, y, local = self.sets[rows], self.sets[columns], self.local_columns
        used = np.unique(y.indices)
        local[used] = np.arange(1, len(used) + 1)
        x, y = (
            type(m)((m.data, local[m.indices], m.indptr), (m.shape[0], len(used) + 1))
            for m in (x, y)
        )
        local[used] = 0
        return (x @ y.T).tocoo()

    def cells(
        self, ids: ndarray, recall: float, least: int, max_time: float, rng: np.random.Generator
    ) -> ndarray | None:
        similarities = self.similarities(*rng.choice(ids, (2, RECALL.random_pairs)))
        similarities[similarities >= self.threshold] = 0  # close rows soon leave the search
        plans = []
        for length in range(1, _MAX_BAND_LENGTH + 1):
            miss = 1 - self.threshold**length  # of one band, for a pair at the threshold
            if miss < 1:
                bands = max(least, math.ceil(math.log(1 - recall) / math.log(miss)) if miss else 1)
                collisions = len(ids) / 2 * float((similarities**length).mean())
                row_time = _HASH_TIME * self.mean_size + _BAND_TIME
                row_time += collisions * self.listed_pair_time
                plans.append((len(ids) * bands * row_time, length, bands))
        time, length, bands = min(plans, default=(math.inf, 0, 0))
        if time > max_time:
            return None
        require_free(48 * len(ids) * bands, torch.device("cpu"), f"Indexing {bands} MinHash bands")
        seeds = rng.integers(-(2**31), 2**31, (bands, length), np.int32)
        hashes = [graphs.band_hashes(self.starts, self.columns, each)[ids] for each in seeds]
        return np.stack(hashes, 1)
