"""Assignment through an index on the picks, with a recall that is chosen and then measured."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator

import numpy as np
from numpy import ndarray
from torch import Tensor

from .._index.ivf import IVFIndex
from .._index.tuning import ASSIGNMENT
from .._oracle.transfer import host, upload
from ..kernels.backend import Backend
from ..kernels.sources import Rows, Source

_log = logging.getLogger("torchsub")
_TIE = 1e-12  # two float64 computations of one entry may differ by this fraction
Chunk = tuple[slice | Tensor, Tensor, Tensor]  # some rows, their best entries and those columns


class IndexedSearch:
    """The search of some `rows` of `source` among its columns `picks`, through an index."""

    def __init__(
        self, kernels: Backend, source: Source, rows: Rows, picks: ndarray, rng: np.random.Generator
    ) -> None:
        self.kernels, self.source, self.rows, self.rng, self.nprobe = kernels, source, rows, rng, 0
        sites = source.geometry(upload(np.zeros(1, np.int64), source.device)).sites
        self.index = IVFIndex(kernels, kernels.for_approximate_search(sites), picks)

    @staticmethod
    def worthwhile(
        kernels: Backend,
        source: Source,
        rows: Rows,
        picks: ndarray,
        recall: float,
        rng: np.random.Generator,
        is_greedy: bool,
    ) -> IndexedSearch | None:
        """Return a search that should reach `recall`, or None if an exact one is about as fast."""
        error = math.sqrt(recall * (1 - recall) / ASSIGNMENT.sample_rows)
        wanted = recall + ASSIGNMENT.standard_errors * error
        is_large = len(picks) >= ASSIGNMENT.min_picks and rows.size >= ASSIGNMENT.min_rows
        if wanted >= 1 or not is_large or not source.has_geometry:
            return None
        picks = picks if is_greedy else rng.permutation(picks)
        search = IndexedSearch(kernels, source, rows, picks, rng)
        return search if search._choose_nprobe(wanted) else None

    def chunks(self) -> Iterator[Chunk]:
        """Yield the rows in order, with the picks that the index finds and their exact entries."""
        source, index, size = self.source, self.index, self.rows.size
        step = math.ceil(size / math.ceil(size / index.chunk_rows(self.nprobe)))
        for _, ids, _ in self.rows.pieces(step, source.device):
            found, _ = index.nearest(self._distances_from(ids), np.arange(len(ids)), self.nprobe)
            # A row whose lists were all empty has −1, and gets the last pick.
            nearest = upload(index.items[found[:, 0]], source.device)
            yield ids, self.kernels.pair_entries(source, ids, nearest), nearest

    def measured_recall(self, best: Tensor, found: Tensor) -> float:
        """Return the share of a fresh sample of rows whose `found` pick is a nearest one.

        `best` holds the entries of those picks. A pick that ties with the nearest counts too.
        """
        ids, nearest = self._solved_sample()
        highest = self.kernels.pair_entries(self.source, ids, nearest)
        is_tied = best[ids] >= highest - _TIE * highest.abs()
        return float((is_tied | (found[ids] == nearest)).double().mean())

    def _choose_nprobe(self, recall: float) -> bool:
        """Set the nprobe that reaches `recall` on a sample, and return whether that saves time."""
        items, (ids, nearest) = self.index.items, self._solved_sample()
        order = items.argsort()
        wanted = order[items.searchsorted(host(nearest), sorter=order)]
        rows, max_time = self._distances_from(ids), ASSIGNMENT.max_time_fraction * len(items)
        plan = self.index.plan(rows, np.arange(len(ids)), wanted[:, None], recall, max_time)
        _log.debug("%d probes have a recall of %.3f, with %.0f distances a row.", *plan[:3])
        self.nprobe = plan.nprobe
        return plan.recall >= recall

    def _solved_sample(self) -> tuple[Tensor, Tensor]:
        """Return a uniform sample of rows, and their true nearest picks."""
        size, device = self.rows.size, self.source.device
        ids = upload(np.sort(self.rng.choice(size, ASSIGNMENT.sample_rows, replace=False)), device)
        ids = ids if self.rows.ids is None else self.rows.ids[ids]
        picks = upload(self.index.items, device)
        return ids, self.kernels.assign(self.source, Rows(len(ids), ids), picks).nearest

    def _distances_from(self, ids: Tensor) -> Source:
        return self.kernels.for_approximate_search(self.source.geometry(ids).rows)
